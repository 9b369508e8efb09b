package reader_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"scardgw/config"
	"scardgw/internal/sim"
	"scardgw/internal/sim/chip"
	"scardgw/internal/sim/gemcore"
)

// rawAPDU wraps one of the firmware's commands, which starts with its code.
func rawAPDU(command string) string {
	return fmt.Sprintf("FF00%s00%02X%s", command[:2], len(command)/2-1, command[2:])
}

var (
	readCounter = rawAPDU("1300B2050802")
	setCounter  = rawAPDU("1400D205080202BC")
)

func withRaw(name config.CardType) config.Reader {
	return config.Reader{CardType: name, RawCommands: true}
}

func TestVendorsExampleProgramOnTheWire(t *testing.T) {
	const example = "1600B00002" + "00" + "04" + "0C" + "81716191EF7382F608DBFB42"
	gpm := chip.NewGemplus(chip.GPM256)
	onGemCore(t, withRaw("gpm256"), gemcore.Config{}, gpm, func(t *testing.T, r *rig) {
		c := r.serve(1)
		c.line("CT_ATR")
		commands := r.gbpCommands()
		require.Equal(t, "06044D3101029000", c.data(rawAPDU(example)))
		r.Inspect(func() {
			require.Contains(t, strings.Join(*commands, " "), "11 1701 12 ")
			require.Equal(t, example, (*commands)[len(*commands)-1])
			require.Zero(t, gpm.Writes)
		})
		require.Equal(t, "06044D3101029000", c.data("00B0000204"), "the card's own type is back")
	})
}

func TestRawCommandsAreForTheirOwnSlotOnly(t *testing.T) {
	first, second := chip.NewGemplus(chip.GPM103), chip.NewGemplus(chip.GAM144)
	onGemCore(t, config.Reader{CardType: "gpm103"}, gemcore.Config{}, first, func(t *testing.T, r *rig) {
		r.Insert(1, second)
		plain := r.serve(1)
		r.cfg.CardType, r.cfg.RawCommands = "gam144", true
		raw := r.serve(2)
		require.Equal(t, "06006E00", plain.data(setCounter), "they are off by default")
		for _, step := range [][2]string{
			{readCounter, "060202DA9000"},
			{setCounter, ok},
			{readCounter, "060202BC9000"},
			{rawAPDU("1400D20508020300"), "06006581"},
			{rawAPDU("1B00B2050802"), "06006A86"}, // the codes of the other interface
			{rawAPDU("0A0200000000"), "06006A86"},
			{"FF0013010500B2050802", "06006A86"},
			{rawAPDU("1300B2"), "06006700"},
			{rawAPDU("1300B0000000"), "1516"},
			{rawAPDU("14FFFFFFFF0100"), "1516"},
			{rawAPDU("1400D0000002AA"), "1516"},
			{rawAPDU("1600000000000001A5"), "1516"}, // no such instruction
			{rawAPDU("16000000000000057407F60822"), "0601079000"},
			{rawAPDU("16000000000000025201"), "06009201"},
			{readCounter, "060202BC9000"},
		} {
			require.Equal(t, step[1], raw.data(step[0]), step[0])
		}
		r.Inspect(func() { require.Zero(t, first.Writes) })
	})
}

func TestRawProgramClosesAVerifiedCard(t *testing.T) {
	onGemCore(t, withRaw(""), gemcore.Config{}, chip.NewSLE4442(), func(t *testing.T, r *rig) {
		c := r.serve(1)
		require.Equal(t, ok, c.data("0020000003123456"))
		require.Equal(t, "0604071234569000", c.data(rawAPDU("1300B0C00004")))
		require.Equal(t, ok, c.data(isVerified))
		require.Equal(t, "0604A21310919000", c.data(rawAPDU("160000000000000112")))
		require.Equal(t, notVerified, c.data(isVerified))
	})
}

func TestRawCommandsToAProcessorCard(t *testing.T) {
	onGemCore(t, withRaw(""), gemcore.Config{}, processor(t0ATR), func(t *testing.T, r *rig) {
		c := r.serve(1)
		require.Equal(t, serialReply, c.data(rawAPDU("13"+getSerial)))
		require.Equal(t, refused, c.data(rawAPDU("160000000000000142")))
		require.Equal(t, serialReply, c.data(getSerial))
	})
}

func TestRawCommandsAreNeverLogged(t *testing.T) {
	onGemCore(t, withRaw("gpm103"), gemcore.Config{}, chip.NewGemplus(chip.GPM103), func(t *testing.T, r *rig) {
		c, log := r.serveTraced()
		c.data("00B0000004")
		require.Contains(t, log.take(), "data=47504D30", "other commands are")
		c.data(readCounter)
		c.data(setCounter)
		c.data(rawAPDU("1600B000000000067447F608F442"))
		text := strings.ReplaceAll(log.take(), "data=060700000000", "") // the slot's status, from before each command
		require.Contains(t, text, "header=14 ")
		require.NotRegexp(t, "data=|B20508|D20508|02DA|02BC|7447", text)
	})
}

func TestRawCommandsAreNeverRepeated(t *testing.T) {
	forEach(t, isGemCore, func(t *testing.T, r *rig) {
		r.cfg.CardType, r.cfg.RawCommands = "gpm256", true
		gpm := chip.NewGemplus(chip.GPM256)
		r.Insert(0, gpm)
		c, answered := r.serve(1), 0
		r.hardware.(*serialHardware).SetMishaps(sim.RandomMishaps(1, 0.15, sim.Corrupt, sim.Lose, sim.Truncate))
		for range 60 {
			reply := c.data(rawAPDU("1400D000100100"))
			r.Inspect(func() {
				require.LessOrEqual(t, gpm.Writes, 1)
				if reply != "1522" {
					require.Equal(t, reply == ok, gpm.Writes == 1, reply)
				}
				answered, gpm.Writes = answered+gpm.Writes, 0
			})
		}
		require.Greater(t, answered, 10)
	})
}

func TestRejectedRawCommandIsNotTheCardsFirst(t *testing.T) {
	onGemCore(t, config.Reader{RawCommands: true}, gemcore.Config{}, processor(t0ATR), func(t *testing.T, r *rig) {
		c := r.serve(1)
		require.Equal(t, "1516", c.data("FF001400050060000000"))
		require.Equal(t, "06006D00", c.data("FF440000"), "class FF must not pass for PTS")
	})
}

func TestPersonalisationMode(t *testing.T) {
	const personalise, standard = "FF0017000114", "FF0017000104"
	writeIssuer := rawAPDU("1400D000040100")
	for name, present := range map[config.CardType]string{"gpm416": rawAPDU("1400200408021234"), "gpm896": rawAPDU("140020040A021234")} {
		for slot, define := range []string{"11 1714 12", "19 1F1401 1A"} {
			inserted, eeprom := namedChip(string(name))
			onGemCore(t, withRaw(name), gemcore.Config{}, nil, func(t *testing.T, r *rig) {
				r.Insert(slot, inserted)
				c, commands := r.serve(slot+1), r.gbpCommands()
				expect := func(issuer byte, why string, apdus ...string) {
					for _, apdu := range apdus {
						require.Equal(t, ok, c.data(apdu), apdu)
					}
					r.Inspect(func() { require.Equal(t, issuer, eeprom.Memory[4], why) })
				}
				expect(1, "the mode has been left", personalise, standard, present, writeIssuer)
				r.Inspect(func() { require.Contains(t, strings.Join(*commands, " "), define) })
				expect(1, "", personalise, gpmCode)
				require.Equal(t, "06006581", c.data("00D600040100"), "the gateway's own commands stay in standard mode")
				c.line("CT_ATR")
				expect(1, "a reset leaves the mode", present, writeIssuer)
				expect(0, "", personalise, present, writeIssuer)
				require.Equal(t, "06006A80", c.data("FF0017000107"))
				require.Equal(t, "06006700", c.data("FF001700021401"))
			})
		}
	}
	for want, cfg := range map[string]config.Reader{"06006E00": {CardType: "gpm416"}, refused: withRaw("gpm103")} {
		inserted, _ := namedChip(string(cfg.CardType))
		onGemCore(t, cfg, gemcore.Config{}, inserted, func(t *testing.T, r *rig) {
			require.Equal(t, want, r.serve(1).data(personalise))
		})
	}
}
