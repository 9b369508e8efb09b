package tda8006

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.bug.st/serial"

	"scardgw/engine"
	"scardgw/internal/serialport/wire"
	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/testutil/hextest"
)

// run is one command as a card saw it.
type run struct {
	card     *card.Processor
	apdu     []byte
	response []byte
}

// storm uses both slots as the engine would, while line and cards misbehave.
type storm struct {
	*bench
	rng      *rand.Rand
	runs     []run
	sessions [2]*card.Processor // the card that each slot's last Reset found
	answered int
}

func (s *storm) swap(index int) {
	atr := [][]byte{card.PlainT0ATR(), card.ZebraATR(), hextest.Bytes("3B 10 12")}[s.rng.IntN(3)]
	var p *card.Processor
	p = card.New(card.Config{
		ATR:   atr,
		Think: time.Duration(s.rng.IntN(2)) * time.Second,
		Ran:   func(apdu, response []byte) { s.runs = append(s.runs, run{p, bytes.Clone(apdu), response}) },
		Mishap: func([]byte) card.Mishap {
			if s.rng.IntN(30) > 0 {
				return card.NoMishap
			}
			return card.Mishap(1 + s.rng.IntN(4))
		},
	})
	s.cards[index] = p
	s.line.Insert(index, p)
}

func (s *storm) command(t *testing.T, index, serialNumber int) {
	slot, start := s.slots[index], time.Now()
	presence, err := slot.Status(t.Context())
	require.Less(t, time.Since(start), 2*time.Second)
	switch {
	case err == nil && presence == engine.SameCard && s.sessions[index] != nil:
		require.Same(t, s.sessions[index], s.cards[index], "a swap went unseen")
	case resetError(t, slot) == nil:
		s.sessions[index] = s.cards[index]
	default:
		s.sessions[index] = nil
		s.swap(index)
		return
	}
	if s.rng.IntN(15) == 0 {
		s.swap(index)
	}

	apdu := fmt.Sprintf("8030%04X04", serialNumber)
	if s.rng.IntN(2) == 0 {
		apdu = fmt.Sprintf("00D6%04X04 7E7E007E", serialNumber)
	}
	s.runs, start = nil, time.Now()
	response, err := transmit(t.Context(), slot, apdu)
	require.LessOrEqual(t, time.Since(start), time.Minute)
	session := s.sessions[index]
	if err != nil {
		s.sessions[index] = nil
		_ = slot.PowerOff(t.Context()) // it may fail too, but must not finish the command
	}
	require.LessOrEqual(t, len(s.runs), 1, "a command ran twice")
	for _, r := range s.runs {
		require.Same(t, session, r.card)
		require.Equal(t, hextest.Bytes(apdu), r.apdu)
		require.False(t, nothingSent(err), "it ran, despite %v", err)
	}
	if err == nil {
		require.Len(t, s.runs, 1)
		require.Equal(t, s.runs[0].response, response)
		s.answered++
	}
}

// lineMishaps spares only the first of the bytes that cancel a partial frame. With
// no checksum, nothing can save a cut command if all of those are lost too.
func lineMishaps(seed uint64) sim.Mishaps {
	random := sim.RandomMishaps(seed, 0.01+float64(seed%4)*0.03, sim.Corrupt, sim.Lose, sim.Truncate, sim.Repeat, sim.PullCard)
	return func(dir sim.Direction, message []byte) sim.Mishap {
		f := random(dir, message)
		if dir == sim.ToReader && message[0] != pattern && (f.Kind == sim.Lose || f.Kind == sim.Truncate) {
			return sim.Mishap{Kind: sim.Truncate, At: max(f.At, 1)}
		}
		return f
	}
}

func TestUnderMishapsEachReplyIsTrueOrAnError(t *testing.T) {
	const seeds, commands = 80, 60
	var answered int
	for seed := range uint64(seeds) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			onReading(t, readings()[int(seed)%len(readings())], Options{MaxBaud: 19200, Clock: Clock184}, card.Config{}, func(t *testing.T, b *bench) {
				s := &storm{bench: b, rng: rand.New(rand.NewPCG(seed, 1))}
				s.swap(0)
				s.swap(1)
				b.line.SetMishaps(lineMishaps(seed))
				for i := range commands {
					s.command(t, s.rng.IntN(2), i)
				}
				answered += s.answered

				b.line.SetMishaps(nil)
				b.line.Insert(0, card.New(card.Config{ATR: card.ZebraATR()}))
				reset(t, b.slots[0])
				assert.Equal(t, "000000019000", send(t, b.slots[0], count))
			})
		})
	}
	assert.Greater(t, answered, seeds*commands/2)
}

// noise is a port that takes anything and delivers fixed bytes.
type noise struct {
	wire.Port
	bytes *bytes.Reader
}

func (n noise) Read(p []byte) (int, error) {
	got, _ := n.bytes.Read(p) // the end is silence
	return got, nil
}

func (noise) Write(p []byte) (int, error)        { return len(p), nil }
func (noise) SetMode(*serial.Mode) error         { return nil }
func (noise) SetReadTimeout(time.Duration) error { return nil }

func FuzzReply(f *testing.F) {
	for _, seed := range []string{
		"7E 00 0007 17 9000  7E 01 0006 00 01",
		"7E FF 0005 2A  7E 00 0006 1B 43  7E 01 0005 1A  7E 02 0006 00 01",
		"7E 00 0006 01 50",
		"7E 00 FFFF 17",
		"7E 00 0005 39",
	} {
		f.Add(hextest.Bytes(seed))
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		d := dialog{line: wire.New(noise{bytes: bytes.NewReader(input)}), isSynced: true}
		require.NoError(t, d.line.SetMode(lineMode(serial.EvenParity)))
		r, err := d.command(context.Background(), 0x13, hextest.Bytes(count), time.Second)
		if err != nil {
			_, refused := errors.AsType[refusal](err)
			require.True(t, !d.isSynced || refused, "still in step after %v", err)
			return
		}
		require.True(t, bytes.Contains(input, []byte{0x00, 0x06, 0x00, d.sentNumber}), "success without a receipt")
		if n := len(r.answer) + 5; r.answer != nil {
			require.LessOrEqual(t, n, 263)
			require.True(t, bytes.Contains(input, append([]byte{byte(n >> 8), byte(n), 0x17}, r.answer...)))
		}
	})
}
