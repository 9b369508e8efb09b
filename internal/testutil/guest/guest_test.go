//go:build kernel && linux

package guest

import "testing"

// TestKernel runs every case in one boot, one after the other.
func TestKernel(t *testing.T) {
	if !*isGuest {
		runInGuest(t)
		return
	}
	m := startMachine(t)
	t.Run("SerialReader", m.serialReader)
	t.Run("CCIDReaders", m.ccidReaders)
	t.Run("AdaptersKeepTheirNames", m.adaptersKeepTheirNames)
	t.Run("Printing", m.printing)
	t.Run("HeldLabels", m.heldLabels)
	t.Run("PausedGateway", m.pausedGateway)
	t.Run("SpooledLabels", m.spooledLabels)
	t.Run("USBPrinter", func(t *testing.T) {
		t.Run("OneWay", m.oneWayPrinter)
		t.Run("PaperOut", m.paperOut)
		t.Run("EmptyPackets", m.emptyPackets)
		t.Run("Halted", m.haltedPrinter)
		t.Run("SlowAtAClose", m.slowPrinter)
		t.Run("StableName", m.stableName)
		t.Run("Doctor", m.doctor)
	})
}
