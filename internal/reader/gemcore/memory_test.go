package gemcore

import (
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"scardgw/engine"
	"scardgw/internal/memcard"
	"scardgw/internal/sim"
	"scardgw/internal/sim/chip"
	simulated "scardgw/internal/sim/gemcore"
	"scardgw/internal/testutil/hextest"
)

// guarded is a chip with a code, and what it takes to use it.
type guarded struct {
	card                 sim.Card
	eeprom               *chip.EEPROM
	guard                *chip.Guard
	header, right, wrong string
	afterWrong           string
}

func guardedChips() []guarded {
	two, three := chip.NewSLE4442(), chip.NewSLE4428()
	return []guarded{
		{two, &two.EEPROM, two.Guard, "A2 13 10 91", "03 12 34 56", "03 00 00 01", "63 C2"},
		{three, &three.EEPROM, three.Guard, "92 23 10 91", "02 12 34", "02 00 01", "63 C7"},
	}
}

func TestMemoryCardsWithACode(t *testing.T) {
	withRig(t, Options{}, func(r *rig) {
		for _, c := range guardedChips() {
			r.line.Insert(0, c.card)
			require.Equal(r, c.header, r.reset())
			require.Equal(r, engine.SameCard, r.presence())
			r.expect("00 B0 00 00 00", spaced(c.eeprom.Memory[:256])+"90 00")
			require.Zero(r, c.eeprom.Writes, "detection never writes")

			r.expect("00 D6 00 20 01 AA", "69 82")
			r.expect("00 20 00 00 01 12", "67 00")
			r.expect("00 20 00 00"+c.wrong, c.afterWrong)
			require.Equal(r, 1, c.guard.Tries)
			r.expect("00 20 00 00"+c.right, "90 00")
			r.expect("00 D6 00 20 E0"+ramp(224), "90 00")
			require.Equal(r, spaced(c.eeprom.Memory[0x20:0x100]), spaced(hextest.Bytes(ramp(224))))
			r.expect("00 D6 00 00 01 00", "65 81")

			r.expect("00 20 00 00"+c.wrong, c.afterWrong)
			require.False(r, c.guard.Verified(), "an open chip must not pass a wrong code")
			r.expect("00 24 00 00"+spaced([]byte{byte(2 * len(c.guard.Code))})+c.right[2:]+c.wrong[2:], "90 00")
			r.reset()
			require.False(r, c.guard.Verified())
			r.expect("00 20 00 00"+c.wrong, "90 00")
		}
	})
}

func TestMemoryCardsWithoutACode(t *testing.T) {
	withRig(t, Options{}, func(r *rig) {
		large := chip.NewSLE4418()
		r.line.Insert(0, large)
		r.reset()
		r.expect("00 D6 02 F0 FF"+ramp(255), "90 00")
		require.Equal(r, hextest.Bytes(ramp(255)), large.Memory[0x2F0:0x3EF])
		r.expect("00 B0 03 F0 20", spaced(large.Memory[0x3F0:])+"62 82")

		r.line.Insert(0, chip.NewSLE4432(chip.HealthCard(0xA2)))
		r.reset()
		r.expect("00 A4 04 00 06 D2 76 00 00 01 01", "90 00")
		r.expect("00 B0 00 00 01", "60 90 00")
	})
}

func TestCardsWithoutAHeaderNeedTheirType(t *testing.T) {
	withRig(t, Options{}, func(r *rig) {
		for _, c := range []sim.Card{chip.NewI2C(chip.Pattern(2048)), chip.NewGemplus(chip.GPM256)} {
			r.line.Insert(0, c)
			_, err := r.tryReset()
			require.Equal(r, []error{engine.ErrNoATR}, causes(err))
		}
	})
}

func TestCodeNeverReachesTheNextCard(t *testing.T) {
	withRig(t, Options{}, func(r *rig) {
		for _, verified := range []bool{false, true} {
			r.line.Insert(0, chip.NewSLE4442())
			r.reset()
			if verified {
				r.expect("00 20 00 00 03 12 34 56", "90 00")
			}
			next := chip.NewSLE4442()
			r.line.Insert(0, next)
			_, err := r.try("00 20 00 00 03 00 00 01")
			require.Error(r, err)
			require.Zero(r, next.Writes)
		}
	})
}

func TestWrongCodeCostsAtMostOneTryUnderMishaps(t *testing.T) {
	withRig(t, Options{}, func(r *rig) {
		answered := 0
		for seed := range uint64(60) {
			c := guardedChips()[seed%2]
			r.line.SetMishaps(nil)
			r.line.Insert(0, c.card)
			r.reset()
			r.line.SetMishaps(sim.RandomMishaps(seed, 0.2, sim.Corrupt, sim.Lose, sim.Truncate, sim.Repeat))
			if response, err := r.try("00 20 00 00" + c.wrong); err == nil {
				answered++
				require.Equal(r, c.afterWrong, spaced(response))
				require.Equal(r, 1, c.guard.Tries)
			}
			require.LessOrEqual(r, c.guard.Tries, 1)
		}
		require.Greater(r, answered, 20)
	})
}

// withCard runs f on one reading of the firmware, with c in the slot.
func withCard(t *testing.T, reading simulated.Config, opts SlotOptions, c sim.Card, f func(r *rig)) {
	synctest.Test(t, func(t *testing.T) {
		device := simulated.New(reading)
		r := &rig{T: t, device: device, line: sim.NewLine(device, lifelike)}
		require.NoError(t, r.open(Options{}))
		var err error
		r.slot, err = r.reader.SlotWith(0, opts)
		require.NoError(t, err)
		r.line.Insert(0, c)
		f(r)
	})
}

// A phone card answers a 2-wire read with some of its bits, which may look like a header.
func TestPhoneCardNeverGetsASecondTwoWireRead(t *testing.T) {
	for _, reading := range []simulated.Config{{}, {NoInterpreter: true}} {
		for _, named := range []memcard.Type{"", memcard.SLE4442, memcard.SLE4432} {
			for _, start := range []string{"2FF4FF53", "A1B2C3D4", "010203A2", "A10203A2"} {
				phone := chip.NewPhone()
				copy(phone.Memory, hextest.Bytes(start))
				withCard(t, reading, SlotOptions{CardType: named}, phone, func(r *rig) {
					header, err := r.tryReset()
					require.Zero(r, phone.Writes, "%s as %q under %+v", start, named, reading)
					if named != "" || reading.NoInterpreter {
						require.ErrorIs(r, err, engine.ErrNoATR)
						return
					}
					require.NoError(r, err)
					require.Equal(r, phone.Memory[:4], header)
				})
			}
		}
	}
}

func TestPhoneCardIsReadOnlyUnderAGemplusType(t *testing.T) {
	for _, named := range []memcard.Type{memcard.GPM103, memcard.GAM144} {
		phone := chip.NewPhone()
		withCard(t, simulated.Config{}, SlotOptions{CardType: named}, phone, func(r *rig) {
			require.Equal(r, "2F F4 FF 53", r.reset())
			r.expect("00 D6 00 09 01 00", "65 81")
			r.expect("FF D0 00 09 01 00", "65 81")
			r.expect("00 B0 00 08 05", "00 80 E0 E0 C0 90 00")
			require.Zero(r, phone.Writes)
		})
	}
}

// An SLE4428 that takes a write unverified would pass for an SLE4418, whose last
// bytes are plain data.
func TestRawVerifyLeavesTheCounterAndCodeGuarded(t *testing.T) {
	for _, code := range []string{"12 34", "00 00"} {
		c := chip.NewSLE4428()
		c.Guard.Code = hextest.Bytes(code)
		withCard(t, simulated.Config{}, SlotOptions{RawCommands: true}, c, func(r *rig) {
			r.reset()
			r.expect("FF 00 14 00 07 00 20 00 00 02 43 21", "63 00")
			r.expect("00 20 00 00", "63 C7")
			r.expect("FF 00 14 00 07 00 20 00 00 02"+code, "90 00")
			r.expect("00 D6 00 40 01 AA", "90 00")
			r.expect("00 D6 03 FD 03 00 00 00", "69 85")
			r.expect("00 20 00 00 02 43 21", "63 C7")
		})
	}
}

func TestRawVerifyOpensACardWhoseCounterIsOutOfReach(t *testing.T) {
	withCard(t, simulated.Config{IgnoresA1: true}, SlotOptions{RawCommands: true}, chip.NewSLE4428(), func(r *rig) {
		r.reset()
		r.expect("FF 00 14 00 07 00 20 00 00 02 12 34", "90 00")
		r.expect("00 D6 00 40 01 AA", "90 00")
		r.expect("00 20 00 00", "90 00")
	})
}
