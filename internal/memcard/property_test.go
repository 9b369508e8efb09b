package memcard_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"scardgw/internal/fault"
	"scardgw/internal/sim"
	"scardgw/internal/sim/chip"
	simdrive "scardgw/internal/sim/chipdrive"
	"scardgw/internal/testutil/hextest"
)

// kind is a card, and the command that opens it for writes.
type kind struct {
	name     string
	build    func() sim.Card
	open     string
	from, to int // the bytes that take writes; to is 0 if that is all the rest
}

func kinds() []kind {
	all := []kind{
		{"sle4442", func() sim.Card { return chip.NewSLE4442() }, verify4442, 4, 0},
		{"sle4432", func() sim.Card { return named("kvk") }, triesLeft, 4, 0},
		{"sle4428", func() sim.Card { return chip.NewSLE4428() }, verify4428, 4, 0x3FD},
		{"sle4418", func() sim.Card { return chip.NewSLE4418() }, triesLeft, 4, 0},
	}
	for size := 128; size <= 65536; size *= 2 {
		all = append(all, kind{fmt.Sprint("i2c ", size), func() sim.Card { return chip.NewI2C(chip.Pattern(size)) }, typeFor(size), 0, 0})
	}
	return all
}

// somewhere favours the boundaries of blocks, and the card's end.
func somewhere(rng *rand.Rand, size int) (addr, n int) {
	addr = []int{rng.IntN(size), size - rng.IntN(40), 256*rng.IntN(size/256+1) - rng.IntN(20), size + rng.IntN(size)}[rng.IntN(4)]
	return min(max(addr, 0), 0xFFFF), 1 + rng.IntN([]int{4, 40, 40, 300}[rng.IntN(4)])
}

func TestCardIsAByteArray(t *testing.T) {
	for seed, k := range kinds() {
		run(t, k.name, func(t *testing.T) {
			rng, card := rand.New(rand.NewPCG(uint64(seed), 6)), k.build()
			model := slices.Clone(eepromOf(card).Memory)
			shown := func(addr, end int) []byte { return slices.Clone(model[addr:end]) }
			if k.to != 0 {
				copy(model[k.to:], hextest.Bytes("FF 12 34"))
				copy(eepromOf(card).Memory, model)
			}
			r := newRig(t, card)
			r.reset()
			r.expect(k.open, "9000")
			for range 200 {
				addr, n := somewhere(rng, len(model))
				end, want := addr+n, hextest.Bytes("6B00")
				if rng.IntN(2) == 0 {
					if end <= len(model) {
						want = append(shown(addr, end), 0x90, 0x00)
					} else if addr < len(model) {
						want = append(shown(addr, len(model)), 0x62, 0x82)
					}
					require.Equal(t, want, r.send(readAPDU(addr, n)), "%d bytes at %X", n, addr)
					continue
				}
				data := random(rng, n)
				switch {
				case addr < k.from:
					continue
				case end > len(model):
				case k.to != 0 && end > k.to:
					want = hextest.Bytes("6985")
				default:
					want = hextest.Bytes("9000")
					copy(model[addr:], data)
				}
				require.Equal(t, want, r.send(writeAPDU(addr, data)), "%d bytes at %X", n, addr)
				require.Equal(t, model, eepromOf(card).Memory)
			}
		})
	}
}

// atEachMessage runs a command once for each message that it takes, on a fresh
// card, with inject called at that message. Then check gets the outcome.
func atEachMessage(t *testing.T, build func() sim.Card, open, command string, opts sim.Options,
	inject func(dir sim.Direction, message []byte) sim.Mishap, check func(r *rig, card sim.Card, response []byte, err error),
) {
	for target, hit := 0, true; hit; target++ {
		card, count := build(), 0
		r := newRigOn(t, card, simdrive.Micro, opts)
		r.reset()
		r.send(hextest.Bytes(open))
		r.line.SetMishaps(func(dir sim.Direction, message []byte) sim.Mishap {
			count++
			if count-1 == target {
				return inject(dir, message)
			}
			return sim.Mishap{}
		})
		response, err := r.slot.Transmit(r.ctx, hextest.Bytes(command))
		r.line.SetMishaps(nil)
		require.NotErrorIs(t, err, fault.ErrNotSent)
		require.NotErrorIs(t, err, fault.ErrUnreachable, "one message is not the reader")
		hit = count > target
		if hit {
			check(r, card, response, err)
		} else {
			require.NoError(t, err)
			require.Greater(t, target, 4)
		}
	}
}

func eachLineFault(t *testing.T, test func(*testing.T, sim.Options, func(sim.Direction, []byte) sim.Mishap)) {
	for name, kind := range map[string]sim.MishapKind{"corrupt": sim.Corrupt, "lose": sim.Lose, "cut": sim.Truncate, "repeat": sim.Repeat} {
		for _, opts := range []sim.Options{{HideParity: true}, {Paced: true}} {
			run(t, fmt.Sprintf("%s, paced %t", name, opts.Paced), func(t *testing.T) {
				test(t, opts, func(dir sim.Direction, message []byte) sim.Mishap {
					if kind == sim.Repeat && dir == sim.ToReader && message[0]>>4 == 4 {
						return sim.Mishap{} // no host can keep a reader from obeying that
					}
					return sim.Mishap{Kind: kind, At: len(message) / 2, Bit: 2}
				})
			})
		}
	}
}

func guardOf(card sim.Card) *chip.Guard {
	if c, ok := card.(*chip.TwoWire); ok {
		return c.Guard
	}
	return card.(*chip.ThreeWire).Guard
}

func TestLineFaultNeverCostsASecondTry(t *testing.T) {
	eachLineFault(t, func(t *testing.T, opts sim.Options, inject func(sim.Direction, []byte) sim.Mishap) {
		for _, c := range [][3]string{
			{"sle4442", verify4442, "9000"}, {"sle4442", "00 20 00 00 03 123457", "63C2"}, {"sle4442", "00 24 00 00 06 123456 123456", "9000"},
			{"sle4442", "FF 20 00 00 03 123456", "9007"}, {"sle4428", "FF 20 00 00 02 1235", "90FE"},
			{"sle4428", verify4428, "9000"}, {"sle4428", "00 20 00 00 02 1235", "63C7"}, {"sle4428", "00 24 00 00 04 1234 1234", "9000"},
		} {
			atEachMessage(t, func() sim.Card { return named(c[0]) }, triesLeft, c[1], opts, inject, func(_ *rig, card sim.Card, response []byte, err error) {
				require.LessOrEqual(t, guardOf(card).Tries, 1)
				require.Equal(t, guardOf(named(c[0])).Code, guardOf(card).Code)
				if err == nil {
					require.Equal(t, hextest.Bytes(c[2]), response)
				}
			})
		}
	})
}

var writable = map[string]string{"sle4442": verify4442, "sle4428": verify4428, "24c16": setSmall, "24c64": setLarge}

const (
	longRead  = "00 B0 0048 31"
	longWrite = "00 D6 0048 12 A5A5A5A5A5A5A5A5A5 A5A5A5A5A5A5A5A5A5"
)

func TestLineFaultNeverGivesWrongDataOrWritesTwice(t *testing.T) {
	eachLineFault(t, func(t *testing.T, opts sim.Options, inject func(sim.Direction, []byte) sim.Mishap) {
		for name, open := range writable {
			build := func() sim.Card { return named(name) }
			before, recovered := eepromOf(build()).Memory, 0
			atEachMessage(t, build, open, longRead, opts, inject, func(_ *rig, _ sim.Card, response []byte, err error) {
				if err == nil {
					require.Equal(t, append(slices.Clone(before[0x48:0x79]), 0x90, 0x00), response)
					recovered++
				}
			})
			require.Greater(t, recovered, 5, "a read starts again")

			atEachMessage(t, build, open, longWrite, opts, inject, func(_ *rig, card sim.Card, response []byte, err error) {
				written := eepromOf(card).Writes
				if name[0] == 's' {
					written -= 2 // the counter, down and up
				}
				want := slices.Clone(before)
				copy(want[0x48:], slices.Repeat([]byte{0xA5}, written))
				require.Equal(t, want, eepromOf(card).Memory)
				if err == nil {
					require.Equal(t, hextest.Bytes("9000"), response)
					require.Equal(t, 0x12, written)
				}
			})
		}
	})
}

func TestPulledCardFailsTheCommand(t *testing.T) {
	for name, open := range writable {
		for _, command := range []string{longRead, longWrite} {
			run(t, name+" "+command[:5], func(t *testing.T) {
				var outcomes []error
				pull := func(sim.Direction, []byte) sim.Mishap { return sim.Mishap{Kind: sim.PullCard} }
				atEachMessage(t, func() sim.Card { return named(name) }, open, command, sim.Options{}, pull,
					func(_ *rig, _ sim.Card, _ []byte, err error) { outcomes = append(outcomes, err) })
				for _, err := range outcomes[:len(outcomes)-2] { // all but the last query and its reply
					require.ErrorIs(t, err, fault.ErrNoCard)
				}
			})
		}
	}
}

func TestDetectionUnderLineFaults(t *testing.T) {
	for seed, k := range kinds() {
		run(t, k.name, func(t *testing.T) {
			card := k.build()
			r := newRig(t, card)
			want, found := r.reset(), 0
			r.line.SetMishaps(sim.RandomMishaps(uint64(seed), 0.01, sim.Corrupt, sim.Lose, sim.Truncate, sim.Repeat))
			for range 30 {
				if header, err := r.tryReset(); err == nil {
					require.Equal(t, want, fmt.Sprintf("% X", header))
					found++
				}
			}
			require.Greater(t, found, 5)
			require.Zero(t, eepromOf(card).Writes)
		})
	}
}
