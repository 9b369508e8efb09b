package reader_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/config"
	"scardgw/internal/sim"
	"scardgw/internal/sim/chip"
	"scardgw/internal/sim/chipdrive"
)

func init() {
	usb := sim.Options{Paced: true, Burst: sim.USBBurst}
	fast := config.Reader{MaxBaud: 115200}
	allow := func(model string) config.Reader { return config.Reader{AllowModels: []string{model}} }

	addChipdrive("micro", config.Reader{}, chipdrive.Config{}, usb)
	addChipdrive("micro, fast", fast, chipdrive.Config{}, usb)
	addChipdrive("micro, PL2303", fast, chipdrive.Config{}, sim.Options{Paced: true, Burst: sim.USBBurst, DamagesPacket: true})
	addChipdrive("extern", allow("extern"), chipdrive.Config{Model: chipdrive.Extern}, usb)
	addChipdrive("intern", allow("intern"), chipdrive.Config{Model: chipdrive.Intern}, usb)
	addChipdrive("twin", allow("twin"), chipdrive.Config{Model: chipdrive.Twin}, usb)
	addChipdrive("KartenZwerg", allow("kartenzwerg"), chipdrive.Config{Model: chipdrive.KartenZwerg}, usb)
	addChipdrive("KartenZwerg II, 8N1", allow("kartenzwerg2"), chipdrive.Config{Model: chipdrive.KartenZwerg2}, usb)
	addChipdrive("KartenZwerg II, 8E2", allow("kartenzwerg2"), chipdrive.Config{Model: chipdrive.KartenZwerg2, Zwerg2At8E2: true}, usb)

	for name, device := range chipdrive.Readings() {
		if !device.Zwerg2At8E2 {
			// A built-in port is quick enough to meet a chip that is still busy.
			addChipdrive("micro, "+name+", built-in port", fast, device, sim.Options{Paced: true})
			addChipdrive("micro, "+name, config.Reader{}, device, usb)
		}
	}
	addChipdrive("micro, many readings at once", config.Reader{}, chipdrive.Config{
		Rate: chipdrive.RateIgnores, ParityAck: chipdrive.AckAtNew, NeedsSecondReset: true, ResetTime: 300 * time.Millisecond,
		LosesFirstWrite: true, SplitsAtPage: true, AcksBeforeWritten: true, HeaderOnly: true,
	}, usb)
}

func addChipdrive(name string, cfg config.Reader, device chipdrive.Config, line sim.Options) {
	cfg.Driver = "towitoko"
	kinds = append(kinds, kind{
		name: name, cfg: cfg, attach: onLine(func() sim.Reader { return chipdrive.New(device) }, line),
		takesProcessor: device.Model != chipdrive.KartenZwerg, takesMemory: true, twoSlots: device.Model == chipdrive.Twin,
		hasNoT0Check: device.Model == chipdrive.KartenZwerg2 && !device.Zwerg2At8E2,
	})
}

func isChipdrive(k kind) bool { return k.cfg.Driver == "towitoko" }

func TestChipdriveWritesI2CAcrossPages(t *testing.T) {
	forEach(t, isChipdrive, func(t *testing.T, r *rig) {
		c := r.serve(1)
		for _, size := range []int{256, 2048, 8192} {
			eeprom, want := chip.NewI2C(chip.Pattern(size)), chip.Pattern(size)
			r.swap(0, eeprom)
			require.True(t, strings.HasPrefix(c.inTime(t, "CT_ATR"), "060482"))
			require.Equal(t, ok, c.data("00D6001D50"+counting(0x50)), size)
			require.Equal(t, "0650"+counting(0x50)+"9000", c.data("00B0001D50"))
			for i := range 0x50 {
				want[0x1D+i] = byte(i)
			}
			r.Inspect(func() { require.Equal(t, want, eeprom.Memory) })
		}
	})
}

func TestChipdriveReadsPhoneCards(t *testing.T) {
	forEach(t, isChipdrive, func(t *testing.T, r *rig) {
		card, _ := chip.Named("phonecard")
		r.Insert(0, card)
		require.Equal(t, fmt.Sprintf("0610%X9000", card.(*chip.Phone).Memory), r.serve(1).data("00B0000010"))
	})
}

func TestChipdriveOpensAnOverwrittenHeaderByType(t *testing.T) {
	forEach(t, isChipdrive, func(t *testing.T, r *rig) {
		sle := chip.NewSLE4442()
		copy(sle.Memory, []byte{1, 2, 3, 4})
		r.Insert(0, sle)
		untyped := r.serve(1)
		require.Equal(t, "1503", untyped.inTime(t, "CT_ATR"))
		require.NoError(t, untyped.engine.Close())

		r.cfg.CardType = "sle4442"
		c := r.serve(1)
		require.Equal(t, "060401020304", c.line("CT_ATR"))
		require.Equal(t, ok, c.data("0020000003123456"))
		require.Equal(t, ok, c.data("00D6004001AA"))

		other := processor(t0ATR)
		r.swap(0, other)
		require.Equal(t, "1503", c.inTime(t, "CT_ATR"))
		r.Inspect(func() { require.Zero(t, other.Resets()) })
	})
}

func TestTwinSlotsHaveTheirOwnCardTypes(t *testing.T) {
	forEach(t, func(k kind) bool { return isChipdrive(k) && k.twoSlots }, func(t *testing.T, r *rig) {
		r.Insert(0, processor(atrs[2]))
		r.Insert(1, chip.NewSLE4428())
		r.cfg.MaxBaud = 115200
		first := r.serve(1)
		r.cfg.CardType = "sle4428"
		second := r.serve(2)
		for range 2 {
			require.Equal(t, serialReply, first.data(getSerial))
			require.Equal(t, "0604922310919000", second.data("00B0000004"))
			first.line("CT_CLOSE")
		}
		r.swap(1, processor(t0ATR))
		require.Equal(t, "1503", second.line("CT_ATR"))
	})
}
