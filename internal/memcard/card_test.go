package memcard_test

import (
	"bytes"
	"fmt"
	"log/slog"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/internal/fault"
	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/sim/chip"
	simdrive "scardgw/internal/sim/chipdrive"
	"scardgw/internal/testutil/hextest"
	"scardgw/internal/trace"
)

func run(t *testing.T, name string, test func(*testing.T)) {
	t.Helper()
	t.Run(name, func(t *testing.T) { synctest.Test(t, test) })
}

var usbLine = sim.Options{Paced: true, Burst: sim.USBBurst}

func TestResetRecognisesWithoutWriting(t *testing.T) {
	for name, c := range map[string]struct {
		card   sim.Card
		header string
	}{
		"sle4442": {named("sle4442"), "A2 13 10 91"}, "sle4428": {named("sle4428"), "92 23 10 91"},
		"24c16": {named("24c16"), "82 2B 10 84"}, "24c64": {named("24c64"), "82 3B 10 84"},
		"kvk": {named("kvk"), "A2 13 10 91"}, "phonecard": {named("phonecard"), "2F F4 FF 53"},
		"kvk on I2C":   {chip.NewI2C(chip.HealthCard(0x82)), "82 13 10 84"},
		"blank 24c16":  {chip.NewI2C(chip.Blank(2048)), "82 2B 10 84"},
		"blank 24c64":  {chip.NewI2C(chip.Blank(8192)), "82 13 10 84"},
		"late data":    {chip.NewI2C(filled(0xFF, 0xFE, 0)(4096)), "82 33 10 84"},
		"slowest fill": {chip.NewI2C(filled(0x01, 0)(4096)), "82 13 10 84"},
		"phone card that starts like a header": {
			&chip.Phone{EEPROM: chip.EEPROM{Memory: hextest.Bytes("A2F4FF512599942400C0C0FC00FFFFFF")}}, "A2 F4 FF 51",
		},
	} {
		run(t, name, func(t *testing.T) {
			r := newRigOn(t, c.card, simdrive.Micro, usbLine)
			start := time.Now()
			require.Equal(t, c.header, r.reset())
			require.Less(t, time.Since(start), 3500*time.Millisecond, "on the simulated clock")
			require.Zero(t, eepromOf(c.card).Writes)
		})
	}
}

func TestNeitherKindOfCard(t *testing.T) {
	for name, c := range map[string]sim.Card{
		"dead": card.New(card.Config{}), "line stuck low": withHeader(named("sle4442"), "00000000"), "wrong bus": withHeader(named("sle4442"), "92231091"),
	} {
		run(t, name, func(t *testing.T) {
			r := newRigOn(t, c, simdrive.Micro, usbLine)
			start := time.Now()
			_, err := r.tryReset()
			require.ErrorIs(t, err, fault.ErrNoATR)
			require.Less(t, time.Since(start), 4*time.Second, "on the simulated clock")
		})
	}
}

func TestCommands(t *testing.T) {
	zeroed := chip.NewSLE4418()
	clear(zeroed.Memory[0x3FD:])
	protected := chip.NewI2C(chip.Pattern(2048))
	protected.Protected = true
	for name, c := range map[string]struct {
		card     sim.Card
		dialogue []string
	}{
		"SLE4442": {named("sle4442"), []string{
			"00 B0 0000 08", "A2 13 10 91 1C 23 2A 31 9000",
			"00 B0 00FE 02", "F2 F9 9000",
			"00 B0 00FE 03", "F2 F9 6282",
			"00 B0 0100 01", "6B00",
			"00 D6 0040 01 C0", "6982", // even though C0 is there
			triesLeft, "63C3",
			"00 20 00 00 02 1234", "6700",
			"00 20 00 00 00", "63C3",
			"00 20 00 00 03 000000", "63C2",
			verify4442, "9000",
			triesLeft, "9000",
			"00 D6 0040 04 DEADBEEF", "9000",
			"00 B0 0040 04", "DEADBEEF 9000",
			"00 D6 0003 01 00", "6581", // locked
			"00 D6 00FF 02 0000", "6B00",
			"00 B0 00FF 01", "F9 9000",
			"FF A4 00 00 01 06", "9000",
			"FF A4 00 00 01 05", "6A81",
		}},
		"SLE4428": {named("sle4428"), []string{
			"00 B0 03FD 04", "FF 00 00 6282",
			"00 D6 0140 01 00", "6982",
			"00 20 00 00 03 1234FF", "6700",
			"00 20 00 00 02 3412", "63C7",
			"00 B0 03FD 01", "FE 9000",
			verify4428, "9000",
			"00 B0 03FD 03", "FF 12 34 9000",
			"00 D6 00FE 04 DEADBEEF", "9000",
			"00 B0 00FE 04", "DEADBEEF 9000",
			"00 D6 03FC 02 0000", "6985",
			"00 D6 03FF 01 00", "6985",
			"00 B0 03FC 04", "E7 FF 12 34 9000",
			"FF A4 00 00 01 05", "9000",
			setSmall, "6A81",
		}},
		"SLE4432": {chip.NewSLE4432(chip.NewSLE4442().Memory), []string{
			triesLeft, "9000", verify4442, "6A81", "00 24 00 00 06 123456 000000", "6A81", "00 D6 0040 01 00", "9000",
		}},
		"SLE4418": {chip.NewSLE4418(), []string{triesLeft, "9000", verify4428, "6A81", "00 D6 03FD 03 000000", "9000"}},
		"SLE4418 that ends in zeros": {zeroed, []string{
			"00 D6 0040 02 C001", "9000", triesLeft, "9000", "00 D6 03FE 02 0102", "9000",
		}},
		"24C16": {named("24c16"), []string{
			"00 B0 0100 04", "01 08 0F 16 9000", triesLeft, "9000", verify4442, "6A81",
			setSmall, "9000", setLarge, "6A81", "FF A4 00 00 01 06", "6A81", "FF A4 00 00 01 03", "6A81",
		}},
		"24C64":           {named("24c64"), []string{"00 B0 1100 04", "11 18 1F 26 9000", setSmall, "6A81", setLarge, "9000"}},
		"write-protected": {protected, []string{"00 B0 07FF 02", "00 6282", "00 D6 0040 01 00", "6581"}},
		"phone card": {named("phonecard"), []string{
			"00 B0 0000 00", "2FF4FF5365543412 0080E0E0C0FFFFFF 6282",
			"00 B0 0009 02", "80E0 9000", "00 B0 0010 01", "6B00", "00 D6 000C 01 00", "6581", "FF A4 00 00 01 06", "6A81",
		}},
		"wrong commands": {named("sle4442"), []string{
			"80 B0 0000 01", "6E00", "00 CA 0000 01", "6D00", "00 B0 0000", "6700", "00 D6 0040", "6700",
			"00 20 00 01 03 123456", "6A86", "00 A4 08 00 02 3F00", "6A86", "FF A4 01 00 01 06", "6A86",
			"FF A4 00 00 02 0606", "6700", "00 24 00 00 03 123456", "6700", triesLeft, "63C3",
		}},
	} {
		run(t, name, func(t *testing.T) {
			r := newRig(t, c.card)
			r.reset()
			r.expect(c.dialogue...)
		})
	}
}

func TestMalformedAPDUKeepsTheSession(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, named("sle4442"))
		r.reset()
		_, err := r.slot.Transmit(r.ctx, hextest.Bytes("00 20 00 00 03 1234"))
		require.ErrorIs(t, err, fault.ErrBadAPDU)
		r.expect(triesLeft, "63C3")
	})
}

func TestTries(t *testing.T) {
	two, three := chip.NewSLE4442(), chip.NewSLE4428()
	for _, c := range []struct {
		card  sim.Card
		guard *chip.Guard
		tries int
	}{{two, two.Guard, 3}, {three, three.Guard, 8}} {
		run(t, fmt.Sprint(c.tries, " tries"), func(t *testing.T) {
			old, other := slices.Clone(c.guard.Code), make([]byte, len(c.guard.Code))
			verify := func(code []byte) string { return fmt.Sprintf("00200000 %02X %X", len(code), code) }
			change := func(from, to []byte) string { return fmt.Sprintf("00240000 %02X %X %X", 2*len(to), from, to) }
			left := func(n int) string { return fmt.Sprintf("63C%X", n) }
			r := newRig(t, c.card)
			r.reset()

			r.expect(verify(old), "9000", verify(other), left(c.tries-1), "00 D6 0040 01 00", "6982")
			require.Equal(t, 2, c.guard.Tries, "a wrong code counts on an open chip too")
			require.False(t, c.guard.Verified())

			r.expect(change(other, other), left(c.tries-2))
			require.Equal(t, old, c.guard.Code)
			r.expect(change(old, other), "9000", triesLeft, "9000")
			require.Equal(t, other, c.guard.Code)

			r.reset()
			r.expect(triesLeft, left(c.tries), verify(other), "9000")
			for n := c.tries - 1; n >= 0; n-- {
				spent := c.guard.Tries
				r.expect(verify(old), left(n), triesLeft, left(n))
				require.Equal(t, spent+1, c.guard.Tries)
			}
			writes := eepromOf(c.card).Writes
			r.expect(verify(other), "6983", change(other, old), "6983")
			require.Equal(t, writes, eepromOf(c.card).Writes)
		})
	}
}

func TestSelect(t *testing.T) {
	const health, older = "00 A4 04 00 06 D27600000101", "00 A4 04 0C 06 D28000000101"
	for name, c := range map[string]sim.Card{"2-wire": named("kvk"), "I2C": chip.NewI2C(chip.HealthCard(0x82))} {
		run(t, name, func(t *testing.T) {
			memory := eepromOf(c).Memory
			template := memory[0x1E : 0x21+int(memory[0x20])]
			r := newRig(t, c)
			r.reset()
			r.expect(
				health, "9000", "00 B0 0000 00", fmt.Sprintf("%X 6282", template),
				"00 A4 04 00 06 D27600000102", "6A82", "00 A4 00 00 02 2F00", "6A82", "00 B0 0000 02", "6081 9000",
				fmt.Sprintf("00 B0 %04X 01", len(template)), "6B00",
				"00 D6 0005 01 58", "9000",
				"00 A4 00 00 02 3F00", "9000", "00 B0 0023 01", "58 9000",
				older, "9000", "00 B0 0000 01", "60 9000",
			)
			r.reset()
			r.expect("00 B0 001E 01", "60 9000")
		})
	}
	run(t, "another application", func(t *testing.T) {
		c := chip.NewSLE4442()
		copy(c.Memory[0x11:], hextest.Bytes("4F 03 A1A2A3  40 02 CAFE"))
		r := newRig(t, c)
		r.reset()
		r.expect(health, "6A82", "00 A4 04 00 03 A1A2A3", "9000", "00 B0 0000 00", "40 02 CAFE 6282")
	})
}

func TestEveryModel(t *testing.T) {
	data := bytes.Repeat([]byte{0x0F, 0x5A, 0xC3}, 20)
	for _, model := range []byte{simdrive.Micro, simdrive.Extern, simdrive.Twin, simdrive.Intern, simdrive.KartenZwerg, simdrive.KartenZwerg2} {
		for name, prepare := range map[string]string{"sle4442": verify4442, "sle4428": verify4428, "24c16": setSmall, "24c64": setLarge} {
			run(t, fmt.Sprintf("%02X %s", model, name), func(t *testing.T) {
				c := named(name)
				r := newRigOn(t, c, model, usbLine)
				r.reset()
				r.expect(prepare, "9000")
				for _, n := range []int{14, 15, 16, 60} {
					require.Equal(t, hextest.Bytes("9000"), r.send(writeAPDU(0x40, data[:n])))
					require.Equal(t, data[:n], eepromOf(c).Memory[0x40:0x40+n])
				}
			})
		}
	}
}

func TestCodeNeverReachesTheLog(t *testing.T) {
	for name, commands := range map[string][]string{
		"sle4442": {verify4442, "00 24 00 00 06 123456 123456", "FF D2 00 01 03 123456", "FF 20 00 00 03 123456", "FF B1 00 00 04", "00 20 00 00 04 123456"},
		"sle4428": {verify4428, "00 B0 03FE 02", "00 B0 0300 00", "FF B0 03FE 02", "FF B1 00 00 03", "FF D0 03FD 03 FF1234", "00 D6 03FE 02 1234", "00 D6 03FE 03 1234FF", "00 24 00 00 04 1234 1234"},
	} {
		run(t, name, func(t *testing.T) {
			r := newRig(t, named(name))
			r.reset()
			logOf := func(command string) string {
				var log bytes.Buffer
				ctx := trace.With(r.ctx, slog.New(slog.NewTextHandler(&log, nil)), trace.Options{Force: true, ShowData: true})
				apdu := hextest.Bytes(command)
				response, _ := r.slot.Transmit(ctx, apdu)
				trace.Bytes(ctx, "as the engine does", nil, slices.Concat(apdu, response))
				return log.String()
			}
			for _, command := range commands {
				require.NotContains(t, logOf(command), "data=", command)
			}
			require.Contains(t, logOf("00 B0 0004 04"), "data=1C232A31", "plain data is logged on request")
		})
	}
}

func TestOtherReadingsOfTheChips(t *testing.T) {
	data := bytes.Repeat([]byte{0x0F, 0x5A, 0xC3}, 20)
	for _, paced := range []bool{false, true} {
		for name, open := range writable {
			run(t, fmt.Sprintf("%s, paced %t", name, paced), func(t *testing.T) {
				c := named(name)
				switch c := c.(type) {
				case *chip.I2C:
					c.WriteTime = 5 * time.Millisecond
				case *chip.TwoWire:
					c.HeaderOnly = true
				}
				r := newRigOn(t, c, simdrive.Micro, sim.Options{Paced: paced})
				r.reset()
				r.expect(open, "9000")
				require.Equal(t, hextest.Bytes("9000"), r.send(writeAPDU(0x45, data)))
				require.Equal(t, data, eepromOf(c).Memory[0x45:][:len(data)])
			})
		}
	}
}
