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
}
