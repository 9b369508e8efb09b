package parport_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/engine"
	"scardgw/internal/memcard"
	"scardgw/internal/reader/parport"
	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/sim/chip"
	simport "scardgw/internal/sim/parport"
	"scardgw/internal/testutil/hextest"
)

func TestEveryCardOnAQuietAndABusySystem(t *testing.T) {
	for name := range sessions {
		for seed := range uint64(3) {
			run(t, fmt.Sprint(name, " seed ", seed), func(t *testing.T) {
				r := newRig(t, named(name), setup{})
				if seed > 0 {
					r.port.rng = rand.New(rand.NewPCG(seed, 16))
				}
				r.runSession(name)
			})
		}
	}
}

func withStart(card sim.Card, start string) sim.Card {
	copy(eepromOf(card).Memory, hextest.Bytes(start))
	return card
}

// Whatever the card and whatever it is taken for, a reset and a read write nothing,
// and give the card's own bytes or fail.
func TestNothingThatDetectsOrReadsWrites(t *testing.T) {
	cards := map[string]func() sim.Card{
		"health card on I2C": func() sim.Card { return chip.NewI2C(chip.HealthCard(0x82)) },
		"blank 24c02":        func() sim.Card { return chip.NewI2C(chip.Blank(256)) },
	}
	for name := range sessions {
		cards[name] = func() sim.Card { return named(name) }
	}
	for _, start := range []string{"01020304", "FFFFFFFF", "00000000", "82131091", "37E409EC"} {
		for _, name := range []string{"sle4442", "sle4428", "phonecard"} {
			cards[name+" "+start] = func() sim.Card { return withStart(named(name), start) }
		}
	}
	for name, build := range cards {
		for i, cardType := range []memcard.Type{"", memcard.SLE4442, memcard.SLE4428, memcard.PhoneCard, "24c02", "24c64"} {
			run(t, fmt.Sprintf("%s as %q", name, cardType), func(t *testing.T) {
				c := build()
				before := slices.Clone(eepromOf(c).Memory)
				r := newRig(t, c, setup{cardType: cardType})
				r.port.rng = rand.New(rand.NewPCG(uint64(i), 1))
				_, err := r.tryReset()
				if err == nil {
					got, err := r.try("00 B0 0000 04")
					require.NoError(t, err)
					if _, isI2C := c.(*chip.I2C); !isI2C || cardType == "" { // nothing shows a wrong I2C size
						require.Equal(t, before[:4], got[:4])
					}
				} else {
					require.ErrorIs(t, err, engine.ErrNoATR)
				}
				require.NoError(t, r.slot.PowerOff(t.Context()))
				require.Zero(t, eepromOf(c).Writes)
				require.Equal(t, before, eepromOf(c).Memory)
			})
		}
	}
}

func TestCardsWithOddHeaders(t *testing.T) {
	for _, start := range []string{"01020304", "FFFFFFFF", "00000000"} {
		for name, verify := range map[memcard.Type]string{memcard.SLE4442: verify4442, memcard.SLE4428: verify4428} {
			run(t, fmt.Sprint(name, " ", start), func(t *testing.T) {
				_, err := newRig(t, withStart(named(string(name)), start), setup{}).tryReset()
				require.ErrorIs(t, err, engine.ErrNoATR)
				require.ErrorContains(t, err, start)
				require.ErrorContains(t, err, "--card-type "+string(name))

				r := newRig(t, withStart(named(string(name)), start), setup{cardType: name})
				require.Equal(t, start, r.reset())
				r.expect(verify, "9000", write, "9000")
			})
		}
	}
	for _, start := range []string{"37E409EC", "A1B2C3D4", "92020304", "81020304"} {
		run(t, "phone card "+start, func(t *testing.T) {
			c := withStart(named("phonecard"), start)
			r := newRig(t, c, setup{})
			require.Equal(t, start, r.reset())
			r.expect("00 B0 0000 00", fmt.Sprintf("%X 6282", eepromOf(c).Memory))
		})
	}
}

func TestNoMemoryCard(t *testing.T) {
	run(t, "none, then a processor card", func(t *testing.T) {
		r := newRig(t, nil, setup{})
		require.Equal(t, engine.NoCard, r.presence())
		_, err := r.tryReset()
		require.ErrorIs(t, err, engine.ErrNoCard)
		r.port.Insert(0, card.New(card.Config{ATR: card.ZebraATR()}))
		require.Equal(t, engine.NewCard, r.presence())
		require.Equal(t, engine.SameCard, r.presence())
		_, err = r.tryReset()
		require.ErrorIs(t, err, engine.ErrNoATR)
		require.NotContains(t, err.Error(), "card-type")
	})
}

func (r *rig) swap(out time.Duration, next sim.Card) {
	r.port.Insert(0, nil)
	time.Sleep(out)
	r.port.Insert(0, next)
}

func TestSwapWhileIdle(t *testing.T) {
	for _, c := range []struct {
		simport.Config
		out time.Duration
	}{
		{simport.Config{}, 51 * time.Millisecond},
		{simport.Config{Interrupt: true}, 0},
		{simport.Config{CardClosesSwitch: true}, 51 * time.Millisecond},
		{simport.Config{CardClosesSwitch: true, Interrupt: true}, 0},
	} {
		run(t, fmt.Sprint(c), func(t *testing.T) {
			r := newRig(t, named("24c16"), setup{Config: c.Config})
			r.reset()
			time.Sleep(time.Minute)
			require.Equal(t, engine.SameCard, r.presence())
			next := named("24c16")
			r.swap(c.out, next)
			_, err := r.try(write)
			require.ErrorIs(t, err, engine.ErrNotSent)
			require.Zero(t, eepromOf(next).Writes)
			require.Equal(t, engine.NewCard, r.presence())
			r.runSession("24c16")
		})
	}
}

func TestSharedInterruptLine(t *testing.T) {
	run(t, "a rare interrupt costs one session at most", func(t *testing.T) {
		r := newRig(t, named("24c16"), setup{Config: simport.Config{Interrupt: true}})
		r.reset()
		r.port.ForeignInterrupt()
		require.Equal(t, engine.NewCard, r.presence())
		r.reset()
		for range 10 {
			r.port.ForeignInterrupt()
			time.Sleep(time.Second)
			r.port.ForeignInterrupt()
			r.expect(write, "9000")
		}
		require.NoError(t, r.slot.PowerOff(r.Context()))
		r.port.ForeignInterrupt()
		time.Sleep(time.Second)
		require.Equal(t, engine.SameCard, r.presence())
	})
	run(t, "a swap during a stall still shows", func(t *testing.T) {
		r, next := newRig(t, named("24c16"), setup{Config: simport.Config{Interrupt: true}}), named("24c16")
		r.presence()
		r.port.ForeignInterrupt()
		r.reset()
		r.port.stall.Store(int64(500 * time.Millisecond))
		time.AfterFunc(100*time.Millisecond, func() { r.swap(200*time.Millisecond, next) })
		_, err := r.try(write)
		require.ErrorIs(t, err, engine.ErrNotSent)
		require.Zero(t, eepromOf(next).Writes)
	})
	run(t, "a card that stays open is still refused", func(t *testing.T) {
		r := newRig(t, named("sle4442"), setup{Config: simport.Config{NoPowerSwitch: true, Interrupt: true}})
		r.reset()
		r.expect(verify4442, "9000")
		time.Sleep(time.Second)
		r.port.ForeignInterrupt()
		_, err := r.tryReset()
		require.ErrorContains(t, err, "power transistor")
	})
}

func TestSwapAtAnyTimeInACommand(t *testing.T) {
	for _, c := range [][2]string{{"sle4442", verify4442}, {"sle4428", verify4428}, {"kvk", write}, {"24c64", write}, {"sle4442", "00 B0 0000 40"}} {
		for _, successor := range []string{c[0], "phonecard"} {
			run(t, fmt.Sprint(c, successor), func(t *testing.T) {
				for delay, failed := time.Nanosecond, true; failed; delay += 1013 * time.Microsecond {
					r, next := newRig(t, named(c[0]), setup{}), named(successor)
					r.reset()
					swapped := make(chan struct{})
					time.AfterFunc(delay, func() {
						r.swap(60*time.Millisecond, next)
						close(swapped)
					})
					start := time.Now()
					_, err := r.try(c[1])
					failed = err != nil
					if failed {
						require.ErrorIs(t, err, engine.ErrNoCard)
						require.NotErrorIs(t, err, engine.ErrNotSent)
					} else {
						require.LessOrEqual(t, time.Since(start), delay, "only a swap after the command lets it succeed")
					}
					<-swapped
					require.Zero(t, eepromOf(next).Writes)
					require.Equal(t, engine.NewCard, r.presence())
				}
			})
		}
	}
}

// stallingPort stops the whole driver once.
type stallingPort struct {
	*simport.Reader
	stall func()
}

func (p *stallingPort) Status() (byte, error) {
	if stall := p.stall; stall != nil {
		p.stall = nil
		stall()
	}
	return p.Reader.Status()
}

func TestUnwatchedCardCountsAsSwapped(t *testing.T) {
	run(t, "a stall hides a swap", func(t *testing.T) {
		port, next := &stallingPort{Reader: simport.New(simport.Config{})}, named("kvk")
		port.Insert(0, named("kvk"))
		slot, err := parport.Open(port, parport.Options{Wait: time.Sleep})
		require.NoError(t, err)
		defer slot.Close()
		_, err = slot.Reset(t.Context(), time.Time{})
		require.NoError(t, err)
		port.stall = func() {
			time.Sleep(2 * time.Second)
			port.Insert(0, next)
		}
		_, err = slot.Transmit(t.Context(), hextest.Bytes(write))
		require.ErrorIs(t, err, engine.ErrNotSent)
		require.Zero(t, eepromOf(next).Writes)
	})
}

func TestIdleReaderLeavesThePortAlone(t *testing.T) {
	run(t, "calls in a minute", func(t *testing.T) {
		r := newRig(t, named("sle4442"), setup{})
		callsInAMinute := func() int {
			before := r.port.calls.Load()
			time.Sleep(time.Minute + time.Millisecond)
			r.presence()
			return int(r.port.calls.Load()-before) - 1
		}
		require.Zero(t, callsInAMinute())
		r.reset()
		require.Equal(t, 60*20, callsInAMinute(), "a powered card is watched")
		require.NoError(t, r.slot.PowerOff(t.Context()))
		require.Zero(t, callsInAMinute())
	})
}

func TestReaderWithoutPowerSwitchRefusesAnOpenCard(t *testing.T) {
	for name, verify := range map[string]string{"sle4442": verify4442, "sle4428": verify4428} {
		run(t, name, func(t *testing.T) {
			c := named(name)
			r := newRig(t, c, setup{Config: simport.Config{NoPowerSwitch: true}})
			r.reset()
			r.expect(verify, "9000", write, "9000")
			writes := eepromOf(c).Writes
			_, err := r.try(verify)
			require.ErrorContains(t, err, "power transistor")
			require.Equal(t, writes, eepromOf(c).Writes)
			require.NoError(t, r.slot.PowerOff(t.Context()))
			_, err = r.tryReset()
			require.ErrorIs(t, err, engine.ErrNoATR, "the next session does not get the open card")

			r.swap(time.Second, c)
			r.reset()
			r.expect(write, "6982")
		})
	}
}

func TestLostPort(t *testing.T) {
	run(t, "in a command", func(t *testing.T) {
		port := simport.New(simport.Config{})
		port.Insert(0, named("sle4442"))
		slot, err := parport.Open(port, parport.Options{Wait: time.Sleep})
		require.NoError(t, err)
		_, err = slot.Reset(t.Context(), time.Time{})
		require.NoError(t, err)
		time.AfterFunc(time.Millisecond, port.Unplug)
		_, err = slot.Transmit(t.Context(), hextest.Bytes("00 B0 0000 00"))
		require.ErrorIs(t, err, engine.ErrUnreachable)
		require.NotErrorIs(t, err, engine.ErrNotSent)
		_, err = slot.Status(t.Context())
		require.ErrorIs(t, err, engine.ErrUnreachable)
		require.Error(t, slot.Close())
		_, err = parport.Open(port, parport.Options{})
		require.ErrorIs(t, err, engine.ErrUnreachable)
	})
}

// A small I2C chip takes a second address byte for data, which a STOP would store.
func TestAMisreadBitNeverTurnsAReadIntoAWrite(t *testing.T) {
	for look := range int64(60) {
		synctest.Test(t, func(t *testing.T) {
			card := named("24c16")
			want := string(eepromOf(card).Memory)
			r := newRig(t, card, setup{cardType: "24c64"})
			r.reset()
			r.port.misreadIn.Store(look + 1)
			_, _ = r.try("00 B0 0040 01") // may fail
			time.Sleep(time.Second / 10)
			require.True(t, want == string(eepromOf(card).Memory), "written after look %d", look)
		})
	}
}

// looseSwitchPort reports an empty slot once, while the card still has contact.
type looseSwitchPort struct {
	*simport.Reader
	looksLeft int
}

func (p *looseSwitchPort) Status() (byte, error) {
	status, err := p.Reader.Status()
	p.looksLeft--
	if p.looksLeft == 0 {
		status &^= 0x40
	}
	return status, err
}

// Without the power transistor, a card outlives the failure that lowers RST.
func TestAFailureNeverArmsAPhoneCard(t *testing.T) {
	for _, cardType := range []memcard.Type{"", memcard.SLE4442, memcard.SLE4428} {
		run(t, fmt.Sprintf("as %q", cardType), func(t *testing.T) {
			for look, failed := 1, true; failed; look++ {
				port := &looseSwitchPort{simport.New(simport.Config{NoPowerSwitch: true}), look}
				port.Insert(0, named("phonecard"))
				slot, err := parport.Open(port, parport.Options{CardType: cardType, Wait: time.Sleep})
				require.NoError(t, err)
				_, _ = slot.Reset(t.Context(), time.Time{}) // fails, but for the last time
				require.NoError(t, slot.Close())
				// The cut comes at once, so it may break the chip's timing.
				require.NotContains(t, fmt.Sprint(port.Complaint()), "write", "look %d", look)
				failed = port.looksLeft <= 0
			}
		})
	}
}
