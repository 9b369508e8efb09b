package reader_test

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"scardgw/config"
	"scardgw/internal/reader"
	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/sim/chip"
	"scardgw/internal/sim/gemcore"
	"scardgw/internal/testutil/hextest"
	"scardgw/scard"
)

const (
	refused  = "06006985"
	gpmCode  = "00200000021234"
	gpmWrong = "00200000024321"
)

var gemplusTypes = []string{"gpm103", "gpm256", "gpm416", "gpm896", "gam144", "gfm2k", "gfm4k"}

func isGemCore(k kind) bool { return k.cfg.Driver == "gemcore" }

// onGemCore runs a test on one reading of the firmware, with a card in slot 1.
func onGemCore(t *testing.T, cfg config.Reader, reading gemcore.Config, inserted sim.Card, test func(*testing.T, *rig)) {
	k := gemcoreKind("", cfg, reading)
	synctest.Test(t, func(t *testing.T) {
		r := &rig{k.attach(t), k, t}
		r.Insert(0, inserted)
		test(t, r)
	})
}

func namedChip(name string) (sim.Card, *chip.EEPROM) {
	c, _ := chip.Named(name)
	return c, c.(interface{ Contents() *chip.EEPROM }).Contents()
}

// gbpCommands records the commands that reach the firmware from now on.
func (r *rig) gbpCommands() *[]string {
	commands := new([]string)
	r.onEachMessage(func(block []byte) { *commands = append(*commands, fmt.Sprintf("%X", block[3:len(block)-1])) })
	return commands
}

func TestGemplusCardsAreRead(t *testing.T) {
	for _, name := range gemplusTypes {
		for slot := range 2 {
			inserted, eeprom := namedChip(name)
			want, header := eeprom.Memory, fmt.Sprintf("%X", eeprom.Memory[:4])
			if gpm, ok := inserted.(*chip.Gemplus); ok {
				want = gpm.Shown()
			} else {
				header = map[string]string{"gfm2k": "82131084", "gfm4k": "821B1084"}[name]
			}
			onGemCore(t, config.Reader{CardType: config.CardType(name)}, gemcore.Config{}, nil, func(t *testing.T, r *rig) {
				r.Insert(slot, inserted)
				c := r.serve(slot + 1)
				require.Equal(t, "0604"+header, c.inTime(t, "CT_ATR"), name)
				for at := 0; at < len(want); at += 200 {
					piece, sw := want[at:min(at+200, len(want))], "9000"
					if len(piece) < 200 {
						sw = "6282"
					}
					require.Equal(t, fmt.Sprintf("06%02X%X%s", len(piece), piece, sw), c.data(fmt.Sprintf("00B0%04XC8", at)), name)
				}
				require.Equal(t, "06006B00", c.data(fmt.Sprintf("00B0%04X01", len(want))))
				for number, confirms := range map[string]bool{
					"01": name[:3] == "gfm", "07": name == "gpm103", "08": name == "gpm416", "09": name == "gpm896", "00": false,
				} {
					require.Equal(t, map[bool]string{true: ok, false: "06006A81"}[confirms], c.data("FFA4000001"+number), name)
				}
			})
		}
	}
}

// Whatever card is in, whatever it is taken for, and whatever the firmware does.
func TestGemCoreNeverWritesWhileDetectingOrReading(t *testing.T) {
	types := append([]string{"", "sle4442", "sle4428", "24c16", "phonecard"}, gemplusTypes...)
	for _, reading := range []gemcore.Config{{}, {NoInterpreter: true}, {ReadLeavesClockHigh: true, IgnoresA1: true}} {
		for _, named := range types {
			onGemCore(t, config.Reader{CardType: config.CardType(named)}, reading, nil, func(t *testing.T, r *rig) {
				c, commands := r.serve(1), r.gbpCommands()
				for _, name := range chip.Names() {
					inserted, eeprom := namedChip(name)
					before := slices.Clone(eeprom.Memory)
					r.swap(0, inserted)
					if reply := c.inTime(t, "CT_ATR"); strings.HasPrefix(reply, "06") {
						for _, apdu := range []string{"00B0000080", "00B0010010", "00200000", "00A4040006D27600000101", "FFA400000107", "00B0000508"} {
							require.Equal(t, "06", c.data(apdu)[:2], "%s to %s as %s", apdu, name, named)
						}
					}
					r.Inspect(func() {
						require.Zero(t, eeprom.Writes, "%s as %s under %+v", name, named, reading)
						require.Equal(t, before, eeprom.Memory)
					})
				}
				r.Inspect(func() {
					require.False(t, slices.ContainsFunc(*commands, func(c string) bool { return strings.HasPrefix(c, "14") }), "an ISO Input")
				})
			})
		}
	}
}

func TestUndetectedCardIsToldOfCardType(t *testing.T) {
	inserted, _ := namedChip("gfm2k")
	onGemCore(t, config.Reader{}, gemcore.Config{}, inserted, func(t *testing.T, r *rig) {
		_, err := r.serve(1).Do(t.Context(), scard.Command{Op: scard.OpATR})
		require.Equal(t, scard.CodeNoATR, scard.CodeOf(err))
		require.ErrorContains(t, err, "needs --card-type")
	})
}

func TestEmptyLineIsNoGPMCard(t *testing.T) {
	for _, name := range gemplusTypes[:5] {
		onGemCore(t, config.Reader{CardType: config.CardType(name)}, gemcore.Config{}, processor(t0ATR), func(t *testing.T, r *rig) {
			require.Equal(t, "1503", r.serve(1).inTime(t, "CT_ATR"))
		})
	}
}

func TestGPMWritesOnlyClearBits(t *testing.T) {
	gpm := chip.NewGemplus(chip.GPM256)
	onGemCore(t, config.Reader{CardType: "gpm256"}, gemcore.Config{}, gpm, func(t *testing.T, r *rig) {
		c := r.serve(1)
		require.Equal(t, ok, c.data("00D6001003F0FF0F"))
		require.Equal(t, refused, c.data("00D60010030000F0"), "its last byte would rise")
		require.Equal(t, "0603F0FF0F9000", c.data("00B0001003"))
		require.Equal(t, "06006581", c.data("00D60007020000"), "its first byte is locked")
		require.Equal(t, "06006B00", c.data("00D6001F020000"))
		require.Equal(t, "06006A81", c.data(gpmCode))
		r.Inspect(func() { require.Equal(t, 2, gpm.Writes) })
	})
}

func TestGPMCardCode(t *testing.T) {
	for name, tc := range map[config.CardType]struct {
		model   chip.GemplusModel
		present string
		secrets []int
	}{
		"gpm416": {chip.GPM416, "1400200408021234", []int{0x08, 0x0B, 0x28, 0x33}},
		"gpm896": {chip.GPM896, "140020040A021234", []int{0x0A, 0x0D, 0x36, 0x3B, 0x5C, 0x6F}},
	} {
		gpm := chip.NewGemplus(tc.model)
		onGemCore(t, config.Reader{CardType: name}, gemcore.Config{}, gpm, func(t *testing.T, r *rig) {
			c, log := r.serveTraced()
			commands := r.gbpCommands()
			for _, step := range [][2]string{
				{isVerified, "060063C4"},
				{"00D6001001AA", "06006982"},
				{"002000000112", "06006700"},
				{gpmWrong, "060063C3"},
				{gpmCode, ok},
				{isVerified, ok},
				{"00D6001001AA", ok},
				{"002400000412344321", "06006A81"},
			} {
				require.Equal(t, step[1], c.data(step[0]), step[0])
			}
			for _, at := range tc.secrets {
				require.Equal(t, refused, c.data(fmt.Sprintf("00D600%02X0100", at)))
			}
			require.NotRegexp(t, "data=[0-9A-F]*(1234|4321)", log.take())
			for _, want := range []string{"63C3", "63C2", "63C1", "63C0", "6983"} {
				require.Equal(t, "0600"+want, c.data(gpmWrong), "an open card passes no wrong code")
			}
			r.Inspect(func() {
				require.Equal(t, 6, gpm.Tries)
				require.Contains(t, *commands, tc.present)
			})
		})
	}
}

func TestGPMCodeCostsAtMostOneTryUnderMishaps(t *testing.T) {
	forEach(t, isGemCore, func(t *testing.T, r *rig) {
		r.cfg.CardType = "gpm896"
		c, answered := r.serve(1), 0
		for seed := range uint64(20) {
			gpm := chip.NewGemplus(chip.GPM896)
			r.swap(0, gpm)
			c.line("CT_ATR")
			r.hardware.(*serialHardware).SetMishaps(sim.RandomMishaps(seed, 0.1, sim.Corrupt, sim.Lose, sim.Truncate))
			reply := c.data(gpmWrong)
			r.Inspect(func() { require.LessOrEqual(t, gpm.Tries, 1) })
			if strings.HasPrefix(reply, "06") {
				require.Equal(t, "060063C3", reply)
				answered++
			}
		}
		require.Greater(t, answered, 5)
	})
}

func TestGemCoreWritesI2CCardsByPage(t *testing.T) {
	for name, size := range map[config.CardType]int{"gfm4k": 512, "24c16": 2048} {
		eeprom := chip.NewGFM(size)
		onGemCore(t, config.Reader{CardType: name}, gemcore.Config{}, eeprom, func(t *testing.T, r *rig) {
			at, want := size-256-19, chip.Pattern(size)
			copy(want[at:], hextest.Bytes(counting(40)))
			require.Equal(t, ok, r.serve(1).data(fmt.Sprintf("00D6%04X28%s", at, counting(40))))
			r.Inspect(func() { require.Equal(t, want, eeprom.Memory) })
		})
	}
}

func TestUpperPagesAreRefusedWhileTheyReadAlike(t *testing.T) {
	for _, reading := range []gemcore.Config{{IgnoresA1: true}, {RefusesA1: true}} {
		for named, name := range map[config.CardType]string{"": "sle4428", "sle4418": "sle4428", "gfm4k": "gfm4k"} {
			inserted, eeprom := namedChip(name)
			if sle, ok := inserted.(*chip.ThreeWire); ok {
				sle.Guard, sle.Locked = nil, [1024]bool{} // nothing else keeps a write from the header
			}
			onGemCore(t, config.Reader{CardType: named}, reading, inserted, func(t *testing.T, r *rig) {
				c, log := r.serveTraced()
				for _, apdu := range []string{"00D6010004DEADBEEF", "00D600FE04DEADBEEF", "00B0010004", "00B000F020"} {
					require.Equal(t, refused, c.data(apdu), apdu)
				}
				require.Contains(t, log.take(), "pages read alike")
				r.Inspect(func() { require.Zero(t, eeprom.Writes) })
				require.Equal(t, ok, c.data("00D600FC04DEADBEEF"))
				require.Equal(t, "0604DEADBEEF9000", c.data("00B000FC04"))
			})
		}
	}
}

func TestChipThatReadsOnProvesNoPages(t *testing.T) {
	onGemCore(t, config.Reader{CardType: "gfm4k"}, gemcore.Config{IgnoresA1: true}, chip.NewI2C(chip.Pattern(8192)), func(t *testing.T, r *rig) {
		c := r.serve(1)
		c.data("00B0010004") // to this chip, one byte is only half an address
		next, eeprom := namedChip("gfm4k")
		r.swap(0, next)
		c.line("CT_ATR")
		require.Equal(t, refused, c.data("00D6010004DEADBEEF"))
		r.Inspect(func() { require.Zero(t, eeprom.Writes) })
	})
}

func TestBlankGFM4KIsWrittenFromItsFirstPage(t *testing.T) {
	for reading, upper := range map[gemcore.Config]string{{}: ok, {IgnoresA1: true}: refused} {
		onGemCore(t, config.Reader{CardType: "gfm4k"}, reading, chip.NewI2C(chip.Blank(512)), func(t *testing.T, r *rig) {
			c := r.serve(1)
			require.Equal(t, "0602FFFF9000", c.data("00B0018002"))
			require.Equal(t, refused, c.data("00D6018001AA"))
			require.Equal(t, ok, c.data("00D6004001BB"))
			require.Equal(t, upper, c.data("00D6018001AA"))
		})
	}
}

func TestGemCoreReadsPhoneCardsOnlyByItsInterpreter(t *testing.T) {
	for _, reading := range []gemcore.Config{{}, {ReadLeavesClockHigh: true}} {
		for named, phone := range map[config.CardType]*chip.Phone{"": chip.NewLargePhone(), "phonecard": chip.NewPhone()} {
			onGemCore(t, config.Reader{CardType: named}, reading, phone, func(t *testing.T, r *rig) {
				commands := r.gbpCommands()
				c := r.serve(1)
				require.Equal(t, fmt.Sprintf("06%02X%X6282", len(phone.Memory), phone.Memory), c.data("00B0000080"))
				require.Equal(t, "06006581", c.data("00D6000C0100"))
				r.Inspect(func() { require.NotContains(t, *commands, "1709") })
			})
		}
	}
}

func TestGemCoreOpensAnOverwrittenHeaderByType(t *testing.T) {
	forEach(t, func(k kind) bool { return isGemCore(k) && !k.reachesOnePage }, func(t *testing.T, r *rig) {
		detecting := r.serve(1)
		headers := []string{"01020304", "FFFFFFFF"}
		if strings.HasSuffix(r.name, "no-interpreter") {
			headers = headers[:1] // there is no telling the other from a phone card
		}
		for _, name := range []string{"sle4442", "sle4428"} {
			r.cfg.CardType = config.CardType(name)
			named := r.serve(2)
			for _, header := range headers {
				for slot := range 2 {
					inserted, eeprom := namedChip(name)
					copy(eeprom.Memory, hextest.Bytes(header))
					r.swap(slot, inserted)
				}
				require.Equal(t, "1503", detecting.inTime(t, "CT_ATR"))
				_, err := detecting.Do(t.Context(), scard.Command{Op: scard.OpATR})
				require.ErrorContains(t, errors.Unwrap(err), "--card-type "+name)
				require.Equal(t, "0604"+header, named.inTime(t, "CT_ATR"))
			}
			require.NoError(t, named.engine.Close())
		}
	})
}

func TestFirmwareWithoutLongFormsIsFoundOutWithoutTheCard(t *testing.T) {
	for _, voltage := range []config.Voltage{"", config.VoltageAuto} {
		for _, atr := range []string{t0ATR, zebraATR} {
			subject := card.New(card.Config{ATR: hextest.Bytes(atr), Ran: func(apdu, _ []byte) {
				require.False(t, bytes.HasPrefix(apdu, []byte{0xFF}), "the card got %X", apdu)
			}})
			onGemCore(t, config.Reader{Voltage: voltage}, gemcore.Config{NoLongForms: true}, subject, func(t *testing.T, r *rig) {
				c := r.serve(1)
				require.Equal(t, ok, c.data(verifyPIN))
				require.Equal(t, "1516", c.data("00D60000F9"+counting(249)))
				require.Equal(t, "1516", c.data("00B00000FD"))
				require.Equal(t, ok, c.data("00D60000F3"+counting(243)), "the session goes on")
				require.Equal(t, "1516", c.data("FFFFFFFF0100"))
			})
		}
	}
}

func TestGemCoreSettingsAreCheckedAtTheStart(t *testing.T) {
	for want, cfg := range map[string]config.Reader{
		"cannot drive a 24c64":           {Driver: "gemcore", CardType: "24c64"},
		`unknown type "gpm1"`:            {Driver: "gemcore", CardType: "gpm1"},
		"cannot go with voltage 3":       {Driver: "gemcore", CardType: "gpm103", Voltage: config.Voltage3},
		"card-type: the tda8006 driver":  {Driver: "tda8006", CardType: "sle4442"},
		"raw-commands: the tda8006 driv": {Driver: "tda8006", RawCommands: true},
	} {
		cfg.Argument = "x"
		_, err := new(reader.Pool).Prepare(cfg)
		require.ErrorContains(t, err, want)
	}
}

func TestPhoneCardKeepsItsCreditUnderEveryTypeAndReading(t *testing.T) {
	readings := gemcore.Readings()
	readings["usual"] = gemcore.Config{}
	for name, reading := range readings {
		for _, named := range append([]string{"", "phonecard", "sle4432", "sle4418", "24c02"}, gemplusTypes...) {
			phone := chip.NewPhone()
			onGemCore(t, config.Reader{CardType: config.CardType(named)}, reading, phone, func(t *testing.T, r *rig) {
				c := r.serve(1)
				if named == "gpm103" {
					require.Equal(t, "06006581", c.data("00D600090100"), name)
				}
				for _, apdu := range []string{"00D600090100", "00D6000C0100", "FFD00009020000", gpmCode} {
					require.NotEqual(t, ok, c.data(apdu), "%s as %s under %s", apdu, named, name)
				}
				r.Inspect(func() { require.Equal(t, chip.NewPhone(), phone, "as %s under %s", named, name) })
			})
		}
	}
}

func TestACSWritesOneByteOfACounter(t *testing.T) {
	for _, reading := range []gemcore.Config{{}, {FirstBitHigh: true}} {
		gpm := chip.NewGemplus(chip.GPM103)
		copy(gpm.Memory[8:], []byte{0x00, 0x01, 0xFF, 0x01, 0x00})
		onGemCore(t, config.Reader{CardType: "gpm103"}, reading, gpm, func(t *testing.T, r *rig) {
			c := r.serve(1)
			for _, step := range [][2]string{
				{"FFA400000107", ok},
				{"FFD0000A0201FE", "06006A81"}, {"FFD0000A0202FE", "06006A81"}, {"FFD0000A0203FE", "06006A81"},
				{"FFD0000A0100", "06006700"}, {"FFD0000A03000000", "06006700"},
				{"FFD0000A0200FE", ok},
			} {
				require.Equal(t, step[1], c.data(step[0]), step[0])
			}
			r.Inspect(func() {
				require.Equal(t, 512+7*64+8, gpm.Units())
				require.Equal(t, 1, gpm.Writes)
			})
		})
	}
}

// acsCommands are those of the ACR38x's manual that change a card, by its type.
var acsCommands = map[string][]string{
	"01": {"FFD0001002AAAA"},
	"02": {"FFD0001002AAAA", "FFD1001002AAAA"},
	"03": {"FF20000003123456", "FFD0001002AAAA", "FFD1001002AAAA", "FFD2000103A1B2C3", "FFD3001002AAAA", "FFD400000100"},
	"04": {"FFD0001002AAAA", "FFD1001002AAAA", "FF2000000400123456", "FF820000080102030405060708"},
	"05": {"FF200000021234", "FFD0001002AAAA", "FFD1001001AA"},
	"06": {"FF20000003123456", "FFD0001002AAAA", "FFD1001001AA", "FFD2000103A1B2C3"},
	"07": {"FFD0000A0200C0", "FFD0000A0201C0", "FF2000000409123456", "FF8400000800A0010203040506"},
	"08": {"FF200408021234", "FF2040280412345678", "FFD0001002AAAA", "FFD2000200", "FFD2000100"},
	"09": {"FF20080A021234", "FF20003606123456789ABC", "FFD0001002AAAA", "FFD2001000", "FF0500000405B00101"},
}

func TestACSScriptChangesOnlyACardOfItsType(t *testing.T) {
	types := map[string]string{
		"gfm2k": "01", "24c16": "01", "sle4428": "05", "sle4442": "06", "gpm103": "07", "gpm416": "08", "gpm896": "09",
		"gpm256": "", "gam144": "", "phonecard": "",
	}
	for name, own := range types {
		onGemCore(t, config.Reader{CardType: config.CardType(name)}, gemcore.Config{}, nil, func(t *testing.T, r *rig) {
			c := r.serve(1)
			for number, script := range acsCommands {
				inserted, eeprom := namedChip(name)
				want := slices.Clone(eeprom.Memory)
				r.swap(0, inserted)
				c.line("CT_ATR")
				if own != "" { // the other cards must do without this protection
					c.data("FFA4000001" + number)
				}
				for _, apdu := range script {
					require.Equal(t, "0600", c.data(apdu)[:4], "%s to %s", apdu, name)
				}
				switch {
				case number != own:
					r.Inspect(func() { require.Zero(t, eeprom.Writes, "type %s on %s", number, name) })
				case own == "07":
					want[0x0A] = 0xC0
				case own < "07": // the gateway does not take ACS's Verify for 08 and 09
					copy(want[0x10:], []byte{0xAA, 0xAA})
				}
				r.Inspect(func() { require.Equal(t, want, eeprom.Memory, "type %s on %s", number, name) })
			}
		})
	}
}

func TestGemCoreDetectsAHealthCardOnI2C(t *testing.T) {
	forEach(t, isGemCore, func(t *testing.T, r *rig) {
		memory := chip.HealthCard(0x82)
		eeprom := chip.NewI2C(slices.Clone(memory))
		r.Insert(0, eeprom)
		c := r.serve(1)
		require.Equal(t, "060482131084", c.inTime(t, "CT_ATR"))
		require.Equal(t, fmt.Sprintf("0680%X6282", memory[128:]), c.data("00B0008081"))
		require.Equal(t, ok, c.data("00A4040006D27600000101"))
		require.Equal(t, "060260819000", c.data("00B0000002"))
		r.Inspect(func() { require.Zero(t, eeprom.Writes) })
	})
}

func TestCopyOfAHealthCardOnALargeChipIsNotDetected(t *testing.T) {
	for _, half := range []chip.HalfAddress{chip.KeepsAddress, chip.KeepsLowByte, chip.ClearsLowByte} {
		large := chip.NewI2C(bytes.Repeat(chip.HealthCard(0x82), 32))
		large.Half = half
		onGemCore(t, config.Reader{}, gemcore.Config{}, large, func(t *testing.T, r *rig) {
			require.Equal(t, "1503", r.serve(1).inTime(t, "CT_ATR"))
		})
	}
}

func TestBlankPartOfTheFirstPageDoesNotPassForTheSecond(t *testing.T) {
	for reading, want := range map[gemcore.Config]string{{}: "0601FF9000", {IgnoresA1: true}: refused} {
		memory := chip.Blank(512)
		memory[0xF0] = 0
		onGemCore(t, config.Reader{CardType: "gfm4k"}, reading, chip.NewI2C(memory), func(t *testing.T, r *rig) {
			require.Equal(t, want, r.serve(1).data("00B0012001"))
		})
	}
}
