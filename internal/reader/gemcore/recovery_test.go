package gemcore

import (
	"context"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/engine"
	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/testutil/hextest"
)

// The messages of one exchange, as rig.watch counts them.
const (
	theCommand = 0
	theReply   = 1
)

// Every bit and every cut, of a command and of its reply.
func TestSingleMishaps(t *testing.T) {
	mishaps := []sim.Mishap{{Kind: sim.Lose}, {Kind: sim.Repeat}}
	for at := range 21 {
		mishaps = append(mishaps, sim.Mishap{Kind: sim.Truncate, At: at})
		for bit := range uint8(8) {
			mishaps = append(mishaps, sim.Mishap{Kind: sim.Corrupt, At: at, Bit: bit})
		}
	}
	withRig(t, Options{}, func(r *rig) {
		r.start(t1ATR, card.Config{Think: 300 * time.Millisecond})
		for _, message := range []int{theCommand, theReply} {
			for _, mishap := range mishaps {
				require.Equal(r, engine.SameCard, r.presence())
				before := len(r.ran)
				r.watch(map[int]sim.Mishap{message: mishap})
				response, err := r.try(countAPDU)
				r.watch(nil)
				if err != nil {
					// Only a TLP224 command that the reader never answered is beyond help.
					require.True(r, r.reader.opts.Transport == TLP224 && message == theCommand, "%v: %v", mishap, err)
					require.True(r, mishap.Kind != sim.Corrupt || mishap.At%19 == 18 || mishap.At%19 == 0, "%v", mishap)
					require.Empty(r, causes(err))
					require.Len(r, r.ran, before)
					r.reset()
					continue
				}
				require.Len(r, r.ran, before+1)
				require.Equal(r, fmt.Sprintf("%08X9000", before+1), fmt.Sprintf("%X", response))
			}
		}
	})
}

func TestThinkingCardIsNotSentTheCommandAgain(t *testing.T) {
	withRig(t, Options{}, func(r *rig) {
		r.start(t1ATR, card.Config{Think: 45 * time.Second})
		r.watch(map[int]sim.Mishap{theReply: {Kind: sim.Lose}})
		r.expect(countAPDU, "00 00 00 01 90 00")
		require.NotContains(r, r.sent[1:], r.sent[0])
	})
}

func TestLateReplyIsNobodysAnswer(t *testing.T) {
	withRig(t, Options{}, func(r *rig) {
		for think := 1100 * time.Millisecond; think < 2*time.Second; think += 13 * time.Millisecond {
			r.start(t1ATR, card.Config{Think: think})
			ctx, cancel := context.WithTimeout(r.Context(), time.Second)
			_, err := r.slot.Transmit(ctx, hextest.Bytes(countAPDU))
			cancel()
			require.Equal(r, []error{engine.ErrUnreachable}, causes(err))
			require.ErrorIs(r, err, context.DeadlineExceeded)
			require.Equal(r, engine.NewCard, r.presence())
			require.Equal(r, t1ATR, r.reset())
			r.expect("00 44 00 00", "6D 00")
		}
	})
}

// With a bit of LEN cleared, this reply is a shorter one with a good EDC and 9000.
func TestShortenedReplyIsNotBelieved(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, sim.Options{Paced: true}) // a burst would bring the rest along
		require.NoError(r, r.open(Options{}))
		response := hextest.Bytes("90 00 B7" + ramp(29) + "90 00")
		r.start(t1ATR, card.Config{App: func([]byte) []byte { return response }})
		response[2] ^= r.reader.commands.transport.(*gbp).seq << 6
		r.watch(map[int]sim.Mishap{theReply: {Kind: sim.Corrupt, At: 2, Bit: 5}})
		r.expect("00 B0 00 00 00", spaced(response))
		require.Len(r, r.sent, 2)
	})
}

// One of these commands, with bit 0 of LEN cleared, is valid and lacks its Le.
func TestShortenedCommandDoesNotRun(t *testing.T) {
	withOpen(t, Options{}, func(r *rig) {
		r.start(t1ATR, card.Config{})
		for value := range 512 {
			apdu := fmt.Sprintf("80 EE 00 00 02 00 %02X 00", value/2)
			if value%2 == 0 {
				r.presence()
			}
			hit := false
			r.line.SetMishaps(func(_ sim.Direction, message []byte) sim.Mishap {
				if hit || message[3] != cmdExchange {
					return sim.Mishap{}
				}
				hit = true
				return sim.Mishap{Kind: sim.Corrupt, At: 2}
			})
			r.ran = nil
			r.expect(apdu, apdu[15:20]+"90 00")
			require.Equal(r, [][]byte{hextest.Bytes(apdu)}, r.ran)
		}
	})
}

func TestRestartedReaderDoesNotClaimThatNothingRan(t *testing.T) {
	withRig(t, Options{}, func(r *rig) {
		for polls := range 2 { // for each sequence bit
			r.start(t0ATR, card.Config{Think: time.Second})
			for range polls {
				r.presence()
			}
			r.ran = nil
			time.AfterFunc(500*time.Millisecond, r.line.Plug)
			_, err := r.try(countAPDU)
			require.Error(r, err)
			require.NotErrorIs(r, err, engine.ErrNotSent)
			require.Len(r, r.ran, 1)
			require.Equal(r, t0ATR, r.reset(), "not padded, though the reader was back in TLP mode")
		}
	})
}

func TestCardPulledWhileThinking(t *testing.T) {
	withRig(t, Options{}, func(r *rig) {
		r.start(t1ATR, card.Config{Think: 10 * time.Second})
		time.AfterFunc(time.Second, func() { r.line.Insert(0, nil) })
		var err error
		require.Less(r, timed(func() { _, err = r.try(countAPDU) }), 1200*time.Millisecond)
		require.Equal(r, []error{engine.ErrNoCard}, causes(err))
		require.Equal(r, engine.NoCard, r.presence())
	})
}

func TestSilentReaderFailsWithinTwoSeconds(t *testing.T) {
	withRig(t, Options{MaxBaud: 38400}, func(r *rig) {
		r.start(t1ATR, card.Config{})
		r.silence()
		var err error
		for _, call := range []func(){
			func() { _, err = r.slot.Status(r.Context()) },
			func() { _, err = r.slot.Status(r.Context()) },
			func() { err = r.slot.PowerOff(r.Context()) },
		} {
			require.Less(r, timed(call), 2*time.Second)
			require.ErrorIs(r, err, engine.ErrUnreachable)
		}
		require.Zero(r, timed(func() { require.NoError(r, r.reader.Close()) }))
	})
}

func TestUnpluggedReaderGetsNoCommand(t *testing.T) {
	withRig(t, Options{}, func(r *rig) {
		r.start(t1ATR, card.Config{})
		r.line.Unplug()
		_, err := r.try(countAPDU)
		require.Equal(r, []error{engine.ErrUnreachable, engine.ErrNotSent}, causes(err))
	})
}
