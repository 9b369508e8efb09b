package engine_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/engine"
	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
)

var exchanges = flag.Int("exchanges", 4000, "how many APDUs TestRandomFaults sends")

const perSeed = 100

// witness is a card's own record of the current exchange.
type witness struct {
	rng       *rand.Rand
	responses []string
	apdus     []string
}

// app answers with random bytes, few enough to fit one reply. Under T=0 only a
// read brings data with it.
func (w *witness) app(apdu []byte) []byte {
	n := 0
	if apdu[1] == 0xB0 {
		n = int(apdu[4])
	}
	response := append(randomBytes(w.rng, n), 0x90, byte(w.rng.Uint32()))
	w.apdus, w.responses = append(w.apdus, fmt.Sprintf("%X", apdu)), append(w.responses, fmt.Sprintf("%X", response))
	return response
}

func randomBytes(rng *rand.Rand, n int) []byte {
	b := make([]byte, n)
	for i := range b {
		// Bytes that mean something to a protocol are the likeliest to mislead it.
		b[i] = byte(rng.Uint32())
		if rng.IntN(4) == 0 {
			b[i] = []byte{0x00, 0x01, 0x20, 0x40, 0x60, 0x90, 0xC0}[rng.IntN(7)]
		}
	}
	return b
}

func randomAPDU(rng *rand.Rand) string {
	params, n := randomBytes(rng, 2), 1+rng.IntN(1+rng.IntN(255))
	switch rng.IntN(8) {
	case 0:
		return fmt.Sprintf("0044%X", params)
	case 1, 2, 3:
		return fmt.Sprintf("00B0%X%02X", params, n)
	case 4:
		return fmt.Sprintf("00D6%X00%04X%X", params, n+255, randomBytes(rng, n+255))
	}
	return fmt.Sprintf("00D6%X%02X%X", params, n, randomBytes(rng, n))
}

func pick[T any](rng *rand.Rand, choices ...T) T { return choices[rng.IntN(len(choices))] }

// randomSetup returns a card and a line, and the mishaps that the protocol can
// be expected to notice.
func randomSetup(rng *rand.Rand) (setup, []sim.MishapKind) {
	s := setup{maxBaud: pick(rng, 9600, 38400, 115200), instant: rng.IntN(4) == 0}
	s.line.Burst = pick(rng, 0, sim.USBBurst)
	s.card.Think = pick(rng, 0, 0, 0, 3*time.Second)
	kinds := []sim.MishapKind{sim.Corrupt, sim.Lose, sim.Truncate}
	if rng.IntN(4) == 0 {
		// T=0 has only parity. A card takes a repeated header for a new command and
		// runs it, which no host can prevent.
		s.atr = pick(rng, t0ATR, inverseATR, "3B12130102")
		return s, kinds
	}
	s.atr = pick(rng, t1ATR, zebraATR, fastATR, "3F"+fastATR[2:], "3B8081410141", "3B808131081028")
	s.card.RefuseIFSD, s.line.HideParity = rng.IntN(4) == 0, rng.IntN(4) == 0
	return s, append(kinds, sim.Repeat)
}

// A card answers a repeated block twice. When the first answer is cut short after
// SW1 90, the second completes it as 9000 with a good LRC.
func TestTwoAnswersRunTogetherGiveTheTrueStatus(t *testing.T) {
	for _, burst := range []time.Duration{0, sim.USBBurst} {
		s := setup{atr: zebraATR, line: sim.Options{Burst: burst}}
		s.card.App = func([]byte) []byte { return []byte{0x90, 0x44} }
		run(t, s, func(t *testing.T, r *rig, c client) {
			const commands = 64
			c.atr()
			r.line.SetMishaps(spliceEachAnswer())
			for i := range commands {
				time.Sleep(time.Duration(i) * 250 * time.Microsecond) // so that a burst ends at every place
				require.Equal(t, "9044", c.data("00440000"))
			}
			require.Len(t, look(r, func() []string { return r.ran }), commands)
		})
	}
}

// spliceEachAnswer repeats each command 00440000, and cuts the first answer after SW1.
// Before that it cuts one other answer, so that the line has shown a fault.
func spliceEachAnswer() sim.Mishaps {
	var hasShownFault, isAnswerDue bool
	return func(dir sim.Direction, message []byte) sim.Mishap {
		switch {
		case dir == sim.ToHost && !hasShownFault && len(message) > 4:
			hasShownFault = true
			return sim.Mishap{Kind: sim.Truncate, At: 2}
		case dir == sim.ToReader && strings.Contains(string(message), "\x04\x00\x44\x00\x00"):
			isAnswerDue = true
			return sim.Mishap{Kind: sim.Repeat}
		case dir == sim.ToHost && isAnswerDue:
			isAnswerDue = false
			return sim.Mishap{Kind: sim.Truncate, At: 4}
		}
		return sim.Mishap{}
	}
}

// TestRandomFaults checks the promise that matters most: each reply is the
// card's true reply or a NAK, no command runs twice, and every exchange ends.
func TestRandomFaults(t *testing.T) {
	outcomes := map[string]int{}
	for seed := uint64(0); seed < uint64(*exchanges/perSeed) && !t.Failed(); seed++ {
		rng := rand.New(rand.NewPCG(seed, 1))
		s, kinds := randomSetup(rng)
		w := &witness{rng: rand.New(rand.NewPCG(seed, 2))}
		s.card.App, s.card.Ran = w.app, func(_, _ []byte) {}
		s.card.Mishap = func([]byte) card.Mishap {
			if w.rng.IntN(50) > 0 {
				return card.NoMishap
			}
			return pick(w.rng, card.MuteBefore, card.MuteAfter, card.PulledBefore, card.PulledAfter)
		}
		s.line.Mishaps = sim.RandomMishaps(seed, pick(rng, 0.01, 0.03, 0.1), append(slices.Repeat(kinds, 10), sim.PullCard)...)
		run(t, s, func(t *testing.T, r *rig, c client) {
			for i := range perSeed {
				apdu := randomAPDU(rng)
				reply, took := timed(func() string { return c.data(apdu) })
				where := fmt.Sprintf("seed %d, exchange %d, %.10s gave %.20s", seed, i, apdu, reply)
				require.Less(t, took, engine.DefaultCommandTimeout+10*time.Second, where)
				outcomes[w.judge(t, r, apdu, reply, where)]++
				if reply == "NAK 0x10" {
					r.line.Insert(0, r.card)
				}
				time.Sleep(pick(rng, 0, 0, 0, 300*time.Millisecond))
			}
		})
	}
	t.Log(outcomes)
	require.Greater(t, outcomes["true reply"], *exchanges*2/3, "recovery works")
	require.Positive(t, outcomes["NAK 0x22, run once"], "the mishaps bite")
}

func (w *witness) judge(t *testing.T, r *rig, apdu, reply, where string) string {
	var apdus, responses []string
	r.line.Inspect(func() { apdus, responses, w.apdus, w.responses = w.apdus, w.responses, nil, nil })
	switch {
	case !strings.HasPrefix(reply, "NAK"):
		require.Equal(t, []string{apdu}, apdus, where)
		require.Equal(t, []string{reply}, responses, where)
		return "true reply"
	case reply == "NAK 0x22" && len(apdus) > 0:
		require.Equal(t, []string{apdu}, apdus, where)
		return reply + ", run once"
	}
	require.Empty(t, apdus, where)
	return reply + ", not run"
}
