package gemcore

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/engine"
	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/testutil/hextest"
)

const (
	stormSeeds    = 12
	stormCommands = 40
	stormTimeout  = 20 * time.Second
)

// storm sends random commands through a faulty line to faulty cards.
type storm struct {
	*rig
	rng      *rand.Rand
	opts     Options
	atr      string
	truth    []byte // the response to the latest command that ran
	answered int
}

// Each reply is the card's true reply or an error, no command runs twice or in
// another form, and every exchange ends.
func TestMishapsNeverCorruptOrRepeat(t *testing.T) {
	for _, transport := range []Transport{GBP, TLP224} {
		for name, line := range map[string]sim.Options{
			"instant": {}, "hurried": {SkipSilence: true}, "paced": {Paced: true}, "bursts": lifelike,
		} {
			t.Run(transport.String()+"/"+name, func(t *testing.T) {
				answered := 0
				for seed := range uint64(stormSeeds) {
					synctest.Test(t, func(t *testing.T) { answered += runStorm(t, seed, transport, line) })
				}
				t.Logf("%d of %d commands answered", answered, stormSeeds*stormCommands)
				require.Greater(t, answered, stormSeeds*stormCommands/2, "recovery works")
			})
		}
	}
}

func runStorm(t *testing.T, seed uint64, transport Transport, line sim.Options) int {
	defer func() {
		if t.Failed() {
			t.Log("seed", seed)
		}
	}()
	s := &storm{
		rig: newRig(t, line), rng: rand.New(rand.NewPCG(seed, 1)),
		opts: Options{Transport: transport, MaxBaud: []int{9600, 115200}[seed/2%2]},
		atr:  []string{"3B 10 95", "3B 90 95 01 04"}[seed%2],
	}
	kinds := []sim.MishapKind{sim.PullCard}
	for range 4 {
		kinds = append(kinds, sim.Corrupt, sim.Corrupt, sim.Lose, sim.Truncate, sim.Repeat)
	}
	s.line.SetMishaps(sim.RandomMishaps(seed, []float64{0.05, 0.15, 0.3}[seed%3], kinds...))
	for ready, n := false, 0; n < stormCommands; n++ {
		for tries := 0; !ready; tries++ {
			require.Less(t, tries, 50, "the card cannot be readied")
			ready = s.prepare()
		}
		ready = s.command(n)
	}
	return s.answered
}

// prepare puts a new card in, and opens the reader if need be, as the engine does.
func (s *storm) prepare() bool {
	if s.reader == nil {
		if err := s.open(s.opts); err != nil {
			return false
		}
	}
	s.line.Insert(0, card.New(card.Config{
		ATR:   hextest.Bytes(s.atr),
		Think: []time.Duration{0, 0, 50 * time.Millisecond, 2020 * time.Millisecond, 5 * time.Second}[s.rng.IntN(5)],
		App:   s.respond,
		Ran:   func(apdu, response []byte) { s.ran, s.truth = append(s.ran, bytes.Clone(apdu)), response },
		Mishap: func([]byte) card.Mishap {
			if s.rng.IntN(25) > 0 {
				return card.NoMishap
			}
			return []card.Mishap{card.MuteBefore, card.MuteAfter, card.PulledBefore, card.PulledAfter}[s.rng.IntN(4)]
		},
	}))
	var atr []byte
	var err error
	require.LessOrEqual(s, timed(func() { atr, err = s.tryReset() }), 5*time.Second)
	if err == nil {
		require.Equal(s, s.atr, spaced(atr))
	} else {
		require.NotEmpty(s, causes(err), "%v", err)
	}
	s.closeIfLost(err)
	return err == nil
}

func (s *storm) closeIfLost(err error) {
	if errors.Is(err, engine.ErrUnreachable) {
		require.NoError(s, s.reader.Close())
		s.reader = nil
	}
}

// noise is random, and rich in the bytes that frames are made of.
func (s *storm) noise(n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = []byte{byte(s.rng.Uint32()), 0x00, 0x90, 0x24, 0x42}[s.rng.IntN(5)]
	}
	return b
}

func (s *storm) respond(apdu []byte) []byte {
	if apdu[1] == 0xB0 {
		n := int(apdu[4]-1) + 1
		if s.atr != "3B 10 95" { // under T=1 it may be shorter than Le
			n -= s.rng.IntN(2) * s.rng.IntN(n)
		}
		return append(s.noise(n), 0x90, 0x00)
	}
	return [][]byte{{0x90, 0x00}, {0x63, 0xC2}}[s.rng.IntN(2)]
}

func (s *storm) command(n int) bool {
	if s.rng.IntN(2) == 0 {
		var presence engine.Presence
		var err error
		require.Less(s, timed(func() { presence, err = s.slot.Status(s.Context()) }), 2*time.Second)
		s.closeIfLost(err)
		if err != nil || presence != engine.SameCard {
			return false
		}
	}
	size := []int{1 + s.rng.IntN(8), 1 + s.rng.IntN(40), 246 + s.rng.IntN(10)}[s.rng.IntN(5)/2]
	apdu := []byte{0x00, 0xB0, 0x00, byte(n), byte(size)}
	if s.rng.IntN(2) == 0 {
		apdu = append(apdu, s.noise(size)...)
		apdu[1] = 0xD6
	}
	s.ran = nil
	ctx, cancel := context.WithTimeout(s.Context(), stormTimeout)
	defer cancel()
	var response []byte
	var err error
	require.LessOrEqual(s, timed(func() { response, err = s.slot.Transmit(ctx, apdu) }), stormTimeout)
	step := fmt.Sprintf("command %d: %v", n, err)
	if err == nil || len(s.ran) > 0 {
		require.Equal(s, [][]byte{apdu}, s.ran, step)
		require.NotErrorIs(s, err, engine.ErrNotSent, step)
	}
	require.NotErrorIs(s, err, engine.ErrBadAPDU, step)
	if err == nil {
		require.Equal(s, s.truth, response, step)
		s.answered++
	}
	s.closeIfLost(err)
	return err == nil
}
