package pcsc

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/fault"
	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/sim/chip"
	"scardgw/internal/testutil/sim/pcscd"
)

const (
	yubiKey = "Yubico YubiKey OTP+FIDO+CCID 00 00"
	picc    = "ACS ACR1281 1S Dual Reader [ACR1281 1S Dual Reader PICC] 00 00"
	icc     = "ACS ACR1281 1S Dual Reader [ACR1281 1S Dual Reader ICC] 01 00"
)

func withReaders(t *testing.T, names []string, f func(*testing.T, *desk)) {
	atDeskWith(t, pcscd.Options{Readers: names}, func() sim.Card { return nil }, f)
}

func TestBestMatch(t *testing.T) {
	for _, tc := range []struct {
		part  string
		names []string // the last is the best
	}{
		{"icc", []string{picc, icc}},
		{"5422", []string{"HID Global OMNIKEY 5422CL Smartcard Reader 0", "HID Global OMNIKEY 5422 Smartcard Reader 0"}},
		{"", []string{yubiKey, "Windows Hello for Business 1", "Microsoft UICC ISO Reader 5e3c 0", "Broadcom Corp 5880 [Contacted SmartCard] 00 00"}},
		{"", []string{"Nitrokey Nitrokey 3 00 00", "Virtual PCD 00 00", "Alcor Micro AU9540 00 00", "HID Global OMNIKEY 3x21 01 00"}},
		{"ccid", []string{yubiKey, "Generic USBCCID Reader 01 00"}},
		{"yubi", []string{icc, yubiKey}},
		{"A17", []string{"Twin (A170) 00 00", "Twin (A17) 01 00"}},
	} {
		assert.Equal(t, tc.names[len(tc.names)-1], matches(tc.names, tc.part)[0], tc.part)
		for _, name := range tc.names {
			assert.Equal(t, []string{name}, matches(tc.names, settingFor(name, tc.names)[len("pcsc:"):]))
		}
	}
}

func TestSlotsOfOneDevice(t *testing.T) {
	for pair, want := range map[[2]string]bool{
		{picc, icc}:                    true,
		{"Twin 00 00", "Twin 00 01"}:   true,
		{"Dual PICC 0", "Dual SAM 0"}:  true,
		{"OK 5422CL 0", "OK 5422 0"}:   true,
		{"Twin 00 00", "Twin 01 00"}:   false,
		{"X (1) 00 00", "X (2) 01 01"}: false,
		{icc, yubiKey}:                 false,
	} {
		assert.Equal(t, want, areSlotsOfOneDevice(pair[0], pair[1]), pair)
	}
}

func TestUnpluggedReaderIsWaitedFor(t *testing.T) {
	for _, tc := range []struct{ own, other, ownAgain string }{
		{"Till 01 00", yubiKey, "Till 02 00"},
		{"Till (A) 00 00", "Till (B) 01 00", "Till (A) 02 00"},
		{"Till 00 00", "Till 00 01", "Till 01 00"},
		{"Till 00 00", "Till 01 00", "Till 00 00"},
		{"Till 00 00", "Till 01 00", "Till 02 00"},
		{"Till 0", "Till 1", "Till 0"},
		{"Till", "Till 01", "Till"},
	} {
		withReaders(t, []string{tc.own, tc.other}, func(t *testing.T, d *desk) {
			d.Insert(0, card.New(t0Card))
			d.Insert(1, card.New(t1Card))
			d.Unplug(1)
			c := serve(t, d.options())
			require.Equal(t, "3B021450", c.atr())
			d.Plug(1)
			time.Sleep(time.Second)

			d.Unplug(0)
			for range 2 {
				time.Sleep(5 * time.Second)
				assert.Equal(t, "NAK 23", c.send(verifyPIN), tc)
				d.Restart()
			}
			d.Rename(0, tc.ownAgain)
			d.Plug(0)
			time.Sleep(5 * time.Second)
			assert.Equal(t, "3B021450", c.atr(), tc)
		})
	}
}

func TestTwinThatTakesTheReadersNumberIsNotUsed(t *testing.T) {
	withReaders(t, []string{"Till 00 00", "Till 01 00"}, func(t *testing.T, d *desk) {
		opts := d.options()
		open(t, opts)
		d.Unplug(0)
		d.Rename(1, "Till 00 00")
		d.Restart()
		assert.ErrorContains(t, errorOf(Open(t.Context(), opts)), "cannot be told from a like reader")
	})
}

func TestTwinThatLeftFirstIsNotUsed(t *testing.T) {
	withReaders(t, []string{"Till 00 00", "Till 01 00"}, func(t *testing.T, d *desk) {
		d.Insert(0, card.New(t0Card))
		d.Insert(1, card.New(t1Card))
		c := serve(t, d.options())
		require.Equal(t, "3B021450", c.atr())
		d.Unplug(1)
		time.Sleep(5 * time.Second)
		assert.Equal(t, "3B021450", c.atr())

		d.Unplug(0)
		time.Sleep(5 * time.Second)
		d.Rename(1, "Till 00 00")
		d.Plug(1)
		time.Sleep(5 * time.Second)
		assert.Equal(t, "NAK 23", c.atr())
	})
}

func TestTwoEntriesNeverGetOneReader(t *testing.T) {
	withReaders(t, []string{"Till 01 00", "Back 1"}, func(t *testing.T, d *desk) {
		var both Desk
		front, back := d.options(), d.options()
		front.Choice = both.Add("front", "0")
		back.Choice = both.Add("back", "1")
		d.Unplug(1)
		for _, opts := range []Options{front, back} {
			err := errorOf(Open(t.Context(), opts))
			assert.ErrorIs(t, err, fault.ErrUnreachable)
			assert.ErrorContains(t, err, `"front" (pcsc:0)`)
			assert.ErrorContains(t, err, `"back" (pcsc:1)`)
		}
		d.Plug(1)
		assert.Contains(t, open(t, front).reader.String(), "Till")

		d.Unplug(1)
		assert.ErrorIs(t, errorOf(Open(t.Context(), back)), ErrSameReader)
		assert.Contains(t, open(t, front).reader.String(), "Till", "it had the reader first")
	})
}

func TestAdvice(t *testing.T) {
	withReaders(t, []string{picc, icc}, func(t *testing.T, d *desk) {
		var advice []Advice
		d.reader.(Adviser).AdviseTo(func(a Advice) { advice = append(advice, a) })
		d.status()
		d.Insert(1, card.New(t0Card))
		d.status()
		d.status()
		const (
			toPICC = `--reader "pcsc:ACS ACR1281 1S Dual Reader [ACR1281 1S Dual Reader PICC]"`
			toICC  = `--reader "pcsc:ACS ACR1281 1S Dual Reader [ACR1281 1S Dual Reader ICC]"`
		)
		assert.Equal(t, []Advice{
			{VagueName, `the name matches 2 readers, ["` + picc + `" "` + icc + `"], and the gateway uses "` + picc + `"`, "name one, with " + toPICC + " or " + toICC},
			{CardInOtherSlot, `a card lies in "` + icc + `", another slot of this device`, "to serve that slot, give " + toICC},
		}, advice)
	})
}

func TestAdviceOnAKeyThatWasNotNamed(t *testing.T) {
	withReaders(t, []string{yubiKey}, func(t *testing.T, d *desk) {
		for part, want := range map[string]int{"": 1, "yubi": 0} {
			var advice []Advice
			p := open(t, named(d.backEnd.reach(d.Daemon), part))
			p.reader.(Adviser).AdviseTo(func(a Advice) { advice = append(advice, a) })
			p.status()
			p.status()
			require.Len(t, advice, want)
			for _, a := range advice {
				assert.Contains(t, a.Problem, "looks like a security key")
				assert.Contains(t, a.Remedy, `--reader "pcsc:Yubico YubiKey OTP+FIDO+CCID"`)
			}
		}
	})
}

func TestDialectOfARebrandedReader(t *testing.T) {
	for _, tc := range []struct {
		name, dialect string
		firmware      model
	}{
		{"Till 00 00", "acs", acs}, {"ACS lookalike 00 00", "omnikey", omnikey}, {"Cherry SmartTerminal ST-1144 00 00", "", omnikey},
	} {
		readers := pcscd.Options{Readers: []string{tc.name}, Firmware: tc.firmware.firmware}
		atDeskWith(t, readers, func() sim.Card { return chip.NewSLE4442() }, func(t *testing.T, d *desk) {
			opts := d.options()
			opts.MemoryDialect = tc.dialect
			p := open(t, opts)
			p.reset()
			p.expect("0020000003 000000", "63C2", "0020000003 123456", "9000", "00D6004001 AA", "9000", "00B0004001", "AA9000")
		})
	}
}
