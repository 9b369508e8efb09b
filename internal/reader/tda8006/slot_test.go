package tda8006

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/engine"
	"scardgw/internal/fault"
	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	simtda "scardgw/internal/sim/tda8006"
	"scardgw/internal/testutil/hextest"
	"scardgw/internal/trace"
)

const (
	verifyPIN  = "00200000 04 31323334"
	askPIN     = "00200000"
	count      = "80300000 04"
	resetLimit = 3800 * time.Millisecond
)

var repeat = strings.Repeat

// bench is a driver on a paced line to a simulated reader, with a card in each slot.
type bench struct {
	line   *sim.Line
	device *simtda.Reader
	reader *Reader
	slots  [2]engine.Slot
	cards  [2]*card.Processor
}

func onBench(t *testing.T, opts Options, cfg card.Config, f func(*testing.T, *bench)) {
	onReading(t, simtda.Config{}, opts, cfg, f)
}

// readings are all of the simulator's, in a fixed order.
func readings() []simtda.Config {
	all := []simtda.Config{{}}
	for _, name := range slices.Sorted(maps.Keys(simtda.Readings())) {
		all = append(all, simtda.Readings()[name])
	}
	return all
}

func onReading(t *testing.T, reading simtda.Config, opts Options, cfg card.Config, f func(*testing.T, *bench)) {
	synctest.Test(t, func(t *testing.T) {
		b := &bench{device: simtda.New(reading)}
		b.line = sim.NewLine(b.device, sim.Options{Paced: true, Burst: sim.USBBurst})
		for i := range b.cards {
			b.cards[i] = card.New(cfg)
			b.line.Insert(i, b.cards[i])
		}
		port, err := b.line.Open()
		require.NoError(t, err)
		b.reader, err = Open(t.Context(), port, opts)
		require.NoError(t, err)
		for i := range b.slots {
			b.slots[i], err = b.reader.Slot(i)
			require.NoError(t, err)
		}
		f(t, b)
		assert.NoError(t, b.reader.Close())
	})
}

// hit applies a mishap to the next frame that has this control byte.
func (b *bench) hit(dir sim.Direction, c control, f sim.Mishap) {
	b.line.SetMishaps(func(d sim.Direction, message []byte) (hit sim.Mishap) {
		if d == dir && len(message) >= headerLen && frame(message).control() == c {
			hit, f = f, sim.Mishap{}
		}
		return hit
	})
}

func bothProtocols(t *testing.T, f func(*testing.T, *bench)) {
	t.Run("T=0", func(t *testing.T) { onBench(t, Options{}, card.Config{ATR: card.PlainT0ATR()}, f) })
	t.Run("T=1", func(t *testing.T) { onBench(t, Options{}, card.Config{ATR: card.ZebraATR()}, f) })
}

func reset(t *testing.T, s engine.Slot) string {
	t.Helper()
	atr, err := s.Reset(t.Context(), time.Now().Add(resetLimit))
	require.NoError(t, err)
	return fmt.Sprintf("%X", atr)
}

func resetError(t *testing.T, s engine.Slot) error {
	t.Helper()
	giveUp := time.Now().Add(resetLimit)
	_, err := s.Reset(t.Context(), giveUp)
	assert.True(t, time.Now().Before(giveUp))
	return err
}

func transmit(ctx context.Context, s engine.Slot, apdu string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	return s.Transmit(ctx, hextest.Bytes(apdu))
}

func send(t *testing.T, s engine.Slot, apdu string) string {
	t.Helper()
	response, err := transmit(t.Context(), s, apdu)
	require.NoError(t, err)
	return fmt.Sprintf("%X", response)
}

func sendError(t *testing.T, s engine.Slot, apdu string) error {
	t.Helper()
	_, err := transmit(t.Context(), s, apdu)
	require.Error(t, err)
	return err
}

func status(t *testing.T, s engine.Slot) engine.Presence {
	t.Helper()
	presence, err := s.Status(t.Context())
	require.NoError(t, err)
	return presence
}

func nothingSent(err error) bool {
	return errors.Is(err, fault.ErrNotSent) || errors.Is(err, fault.ErrBadAPDU)
}

func TestSlotsAreIndependent(t *testing.T) {
	bothProtocols(t, func(t *testing.T, b *bench) {
		reset(t, b.slots[0])
		reset(t, b.slots[1])
		assert.Equal(t, "9000", send(t, b.slots[1], verifyPIN))
		assert.Equal(t, "63C3", send(t, b.slots[0], askPIN))
		b.line.Insert(0, nil)
		assert.Equal(t, engine.NoCard, status(t, b.slots[0]))
		assert.ErrorIs(t, resetError(t, b.slots[0]), fault.ErrNoCard)
		assert.NoError(t, b.slots[0].PowerOff(t.Context()))
		assert.Equal(t, engine.SameCard, status(t, b.slots[1]))
		assert.Equal(t, "9000", send(t, b.slots[1], askPIN))

		_, err := b.reader.Slot(2)
		assert.ErrorContains(t, err, "slots 1 and 2, not 3")
	})
}

func TestResetIsCold(t *testing.T) {
	onBench(t, Options{}, card.Config{ATR: card.PlainT0ATR(), WarmATR: card.ZebraATR()}, func(t *testing.T, b *bench) {
		s := b.slots[0]
		reset(t, s)
		send(t, s, verifyPIN)
		assert.Equal(t, "3B021450", reset(t, s))
		assert.Equal(t, "63C3", send(t, s, askPIN))
		require.NoError(t, s.PowerOff(t.Context()))
		assert.False(t, b.cards[0].Powered())
		assert.ErrorIs(t, sendError(t, s, askPIN), fault.ErrNotSent)
	})
}

func TestLongestCommandAndResponse(t *testing.T) {
	bothProtocols(t, func(t *testing.T, b *bench) {
		s := b.slots[1]
		reset(t, s)
		send(t, s, verifyPIN)
		assert.Equal(t, "9000", send(t, s, "00D60000 FF"+repeat("7E", 255)))
		assert.Equal(t, repeat("7E", 255)+"FF9000", send(t, s, "00B00000 00"))
	})
}

func TestExtendedAPDUUnderT0(t *testing.T) {
	onBench(t, Options{}, card.Config{ATR: card.PlainT0ATR()}, func(t *testing.T, b *bench) {
		reset(t, b.slots[0])
		assert.Equal(t, repeat("A5", 600)+"9000", send(t, b.slots[0], "80EE0000 000258"+repeat("A5", 600)+"0000"))
		assert.ErrorIs(t, sendError(t, b.slots[0], "00A40000 05 3F00"), fault.ErrBadAPDU)
	})
}

func TestWhatT1CannotCarryIsNotSent(t *testing.T) {
	onBench(t, Options{}, card.Config{ATR: card.ZebraATR()}, func(t *testing.T, b *bench) {
		s := b.slots[0]
		reset(t, s)
		b.line.SetMishaps(func(sim.Direction, []byte) sim.Mishap {
			t.Error("a frame was sent")
			return sim.Mishap{}
		})
		for _, apdu := range []string{"00B00000 000400", "00A40000 05 3F00", "00A40000 01 3F0000", "80EE0000 FF" + repeat("11", 255) + "00"} {
			assert.ErrorIs(t, sendError(t, s, apdu), fault.ErrBadAPDU, apdu)
		}
		b.line.SetMishaps(nil)
		assert.Equal(t, repeat("11", 254)+"9000", send(t, s, "80EE0000 FE"+repeat("11", 254)+"00"))
	})
}

func TestSwapIsSeenWhateverBefallsItsFrames(t *testing.T) {
	for _, kind := range []sim.MishapKind{sim.NoMishap, sim.Corrupt, sim.Lose, sim.Truncate, sim.Repeat} {
		onBench(t, Options{}, card.Config{ATR: card.PlainT0ATR()}, func(t *testing.T, b *bench) {
			s := b.slots[0]
			reset(t, s)
			b.line.SetMishaps(func(sim.Direction, []byte) sim.Mishap { return sim.Mishap{Kind: kind, At: 4, Bit: 5} })
			b.line.Insert(0, card.New(card.Config{ATR: card.ZebraATR()}))
			b.line.SetMishaps(nil)
			assert.Equal(t, engine.NewCard, status(t, s), "fault %d", kind)
			assert.Equal(t, engine.SameCard, status(t, s))
			assert.ErrorIs(t, sendError(t, s, count), fault.ErrNotSent)
			assert.Equal(t, "3BE300FF918171264400545454", reset(t, s))
		})
	}
}

func TestPowerCycleOfTheReaderEndsSessions(t *testing.T) {
	bothProtocols(t, func(t *testing.T, b *bench) {
		reset(t, b.slots[1])
		b.line.Plug()
		assert.Equal(t, engine.NewCard, status(t, b.slots[1]))
	})
}

func TestCutFrameIsNeverCompletedByTheNext(t *testing.T) {
	cfg := card.Config{ATR: card.PlainT0ATR(), Ran: func(apdu, _ []byte) { t.Errorf("the card ran %X", apdu) }}
	for _, reading := range readings() {
		for _, apdu := range []string{verifyPIN, "00D60000FF" + repeat("AB", 255)} {
			for at := 1; at < 14; at++ {
				onReading(t, reading, Options{}, cfg, func(t *testing.T, b *bench) {
					reset(t, b.slots[0])
					b.hit(sim.ToReader, 0x12, sim.Mishap{Kind: sim.Truncate, At: at})
					assert.False(t, nothingSent(sendError(t, b.slots[0], apdu)))
					reset(t, b.slots[0])
				})
			}
		}
	}
}

func TestParityErrors(t *testing.T) {
	bothProtocols(t, func(t *testing.T, b *bench) {
		s := b.slots[0]
		reset(t, s)
		b.hit(sim.ToReader, 0x13, sim.Mishap{Kind: sim.Corrupt, At: 7})
		assert.Equal(t, "000000019000", send(t, s, count))
		b.hit(sim.ToHost, 0x17, sim.Mishap{Kind: sim.Corrupt, At: 8})
		assert.ErrorIs(t, sendError(t, s, count), fault.ErrParity)
		b.hit(sim.ToHost, 0x17, sim.Mishap{Kind: sim.Corrupt, At: 6})
		reset(t, s)
		assert.Equal(t, "000000039000", send(t, s, count))
	})
}

func TestSlowCard(t *testing.T) {
	onBench(t, Options{}, card.Config{ATR: card.ZebraATR(), Think: 20 * time.Second}, func(t *testing.T, b *bench) {
		s := b.slots[0]
		reset(t, s)
		assert.Equal(t, "000000019000", send(t, s, count))

		ctx, cancel := context.WithTimeout(t.Context(), 5*time.Second)
		defer cancel()
		_, err := transmit(ctx, s, count)
		require.ErrorIs(t, err, context.DeadlineExceeded)
		start := time.Now()
		reset(t, s)
		assert.Less(t, time.Since(start), time.Second, "a restart frees the reader")
		assert.Equal(t, "000000039000", send(t, s, count))

		time.AfterFunc(time.Second, func() { b.line.Insert(0, nil) })
		assert.ErrorContains(t, sendError(t, s, count), "cut the card's power")
		assert.Equal(t, engine.NoCard, status(t, s))
	})
}

func TestCardMishapsLeaveTheOutcomeOpen(t *testing.T) {
	for _, mishap := range []card.Mishap{card.MuteBefore, card.MuteAfter, card.PulledBefore, card.PulledAfter} {
		cfg := card.Config{ATR: card.ZebraATR(), Mishap: func([]byte) card.Mishap { return mishap }}
		onBench(t, Options{}, cfg, func(t *testing.T, b *bench) {
			reset(t, b.slots[0])
			reset(t, b.slots[1])
			assert.False(t, nothingSent(sendError(t, b.slots[0], count)))
			assert.ErrorIs(t, sendError(t, b.slots[0], count), fault.ErrNotSent)
			assert.Equal(t, engine.SameCard, status(t, b.slots[1]))
		})
	}
}

func TestSilentReader(t *testing.T) {
	bothProtocols(t, func(t *testing.T, b *bench) {
		b.line.SetMishaps(func(sim.Direction, []byte) sim.Mishap { return sim.Mishap{Kind: sim.Lose} })
		start := time.Now()
		_, err := b.slots[0].Status(t.Context())
		assert.ErrorIs(t, err, fault.ErrUnreachable)
		assert.Less(t, time.Since(start), 2*time.Second)

		giveUp := time.Now().Add(800 * time.Millisecond)
		_, err = b.slots[0].Reset(t.Context(), giveUp)
		assert.ErrorIs(t, err, fault.ErrUnreachable)
		assert.False(t, time.Now().After(giveUp))

		require.NoError(t, b.reader.Close())
		port, err := b.line.Open()
		require.NoError(t, err)
		start = time.Now()
		_, err = Open(t.Context(), port, Options{})
		assert.ErrorIs(t, err, fault.ErrUnreachable)
		assert.ErrorContains(t, err, "does not answer")
		assert.Less(t, time.Since(start), 1500*time.Millisecond)
	})
}

func TestUnpluggedReader(t *testing.T) {
	bothProtocols(t, func(t *testing.T, b *bench) {
		reset(t, b.slots[0])
		b.line.Unplug()
		err := sendError(t, b.slots[0], count)
		assert.ErrorIs(t, err, fault.ErrUnreachable)
		assert.ErrorIs(t, err, fault.ErrNotSent)
		assert.ErrorIs(t, resetError(t, b.slots[0]), fault.ErrUnreachable)
	})
}

func TestTraceShowsHeadersAndNoData(t *testing.T) {
	onBench(t, Options{}, card.Config{ATR: card.ZebraATR()}, func(t *testing.T, b *bench) {
		var log bytes.Buffer
		ctx := trace.With(t.Context(), slog.New(slog.NewTextHandler(&log, nil)), trace.Options{Force: true})
		reset(t, b.slots[0])
		_, err := transmit(ctx, b.slots[0], "80EE0000 04 C0FFEE42 00")
		require.NoError(t, err)
		assert.Contains(t, log.String(), "header=7E05000F12 length=10")
		assert.Contains(t, log.String(), "from TDA8006")
		assert.NotContains(t, log.String(), "C0FFEE")
	})
}
