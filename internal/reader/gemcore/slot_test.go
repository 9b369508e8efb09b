package gemcore

import (
	"bytes"
	"log/slog"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/engine"
	"scardgw/internal/iso7816"
	"scardgw/internal/sim/card"
	"scardgw/internal/testutil/hextest"
	"scardgw/internal/trace"
)

func TestATRComesAsTheCardSentIt(t *testing.T) {
	withRig(t, Options{}, func(r *rig) {
		for atr, resets := range map[string]int{
			spaced(card.ZebraATR()): 1, t0ATR: 1, t1ATR: 1, "3F 02 14 50": 1,
			"3B 04 60 89":                            1, // short
			"3B 86 80 01 06 75 77 81 02 8F 00":       2, // wrong TCK
			"3B F0 12 00 FF 91 81 B1 7C 45 1F 03 99": 1, // specific, at 19200
			"3B 80 8E 01 0F":                         1, // T=14 first
		} {
			c := r.insert(atr, card.Config{})
			require.Equal(r, atr, r.reset())
			require.Equal(r, resets, c.Resets(), atr)
			r.expect(countAPDU, "00 00 00 01 90 00")
		}
		r.insert(t0ATR+" 11", card.Config{})
		require.Equal(r, t0ATR, r.reset(), "without the spare byte")

		r.insert("3B 90 17 10 00", card.Config{WarmATR: hextest.Bytes(t1ATR)})
		require.Equal(r, t1ATR, r.reset(), "negotiable after a warm reset")
	})
}

func TestResetFailsWithItsCause(t *testing.T) {
	withRig(t, Options{}, func(r *rig) {
		_, err := r.tryReset()
		require.Equal(r, []error{engine.ErrNoCard}, causes(err))
		for atr, cause := range map[string]error{
			"": engine.ErrNoATR, "3B F0 11": engine.ErrNoATR, "55 00": engine.ErrNoATR,
			"3B 80 0E 8E": engine.ErrUnsupported, "3B 90 17 10 80": engine.ErrUnsupported,
		} {
			r.insert(atr, card.Config{})
			require.Less(r, timed(func() { _, err = r.tryReset() }), 2*time.Second)
			require.Equal(r, []error{cause}, causes(err), atr)
			_, err = r.try(countAPDU)
			require.Equal(r, []error{engine.ErrNotSent}, causes(err))
		}
	})
}

func TestResetKeepsToGiveUp(t *testing.T) {
	withRig(t, Options{MaxBaud: 38400}, func(r *rig) {
		r.insert(t0ATR, card.Config{ATRGap: 900 * time.Millisecond})
		require.Equal(r, t0ATR, r.reset())

		const limit = 800 * time.Millisecond
		var err error
		reset := func() { _, err = r.slot.Reset(r.Context(), time.Now().Add(limit)) }
		r.insert("3B 10 13", card.Config{PPS: card.PPSIgnore})
		require.Less(r, timed(reset), limit)
		require.NoError(r, err, "there is no time to risk PTS")

		r.silence()
		require.LessOrEqual(r, timed(reset), limit)
		require.ErrorIs(r, err, engine.ErrUnreachable)
	})
}

func TestResetIsCold(t *testing.T) {
	withRig(t, Options{}, func(r *rig) {
		c := r.start(t1ATR, card.Config{WarmATR: hextest.Bytes(t0ATR)})
		r.expect("00 20 00 00 04 31 32 33 34", "90 00")
		require.Equal(r, t1ATR, r.reset())
		r.expect("00 20 00 00", "63 C3")
		for range 2 {
			require.NoError(r, r.slot.PowerOff(r.Context()))
			require.False(r, c.Powered())
		}
		r.line.Insert(0, nil)
		require.NoError(r, r.slot.PowerOff(r.Context()))
	})
}

func TestVoltage(t *testing.T) {
	const only5V, only3V = "3B 80 80 1F 01 1E", "3B 80 80 1F 02 1D"
	for voltage, works := range map[Voltage]map[string]bool{
		Voltage5:    {only5V: true, only3V: false},
		Voltage3:    {only5V: false, only3V: true},
		VoltageAuto: {only5V: true, only3V: true},
	} {
		withOpen(t, Options{Voltage: voltage}, func(r *rig) {
			for atr, want := range works {
				r.insert(atr, card.Config{})
				r.watch(nil)
				_, err := r.tryReset()
				require.Equal(r, want, err == nil, "%d %s: %v", voltage, atr, err)
				for _, block := range r.sent {
					at5V := block[3] == cmdPowerUp && (block[2] == 1 || block[4]&0x01 != 0)
					require.False(r, at5V && voltage == Voltage3)
				}
			}
		})
	}
}

func TestFastest(t *testing.T) {
	for _, c := range []struct {
		ta1, want iso7816.Speed
		limit     int
	}{
		{0x95, 0x95, 115200}, {0x96, 0x95, 1 << 20}, {0x95, 0x93, 38400}, {0x18, 0x14, 115200}, {0x13, 0x11, 9600},
		{0x13, 0x12, 19200}, {0x03, 0x13, 38400}, {0x11, 0x11, 115200}, {0x32, 0x11, 115200}, {0x75, 0x11, 115200}, {0x10, 0x11, 115200},
	} {
		require.Equal(t, c.want, fastest(c.ta1, c.limit), "%02X up to %d", byte(c.ta1), c.limit)
	}
}

func TestPTSFallsBack(t *testing.T) {
	for habit, speed := range map[card.PPSHabit]byte{
		card.PPSAccept: 0x95, card.PPSIgnore: 0x11, card.PPSRefuse: 0x11, card.PPSDefaultRate: 0x11,
	} {
		withRig(t, Options{MaxBaud: 115200}, func(r *rig) {
			c := r.start("3B 90 95 01 04", card.Config{PPS: habit})
			require.Equal(r, speed, c.Params().Speed)
			r.expect(countAPDU, "00 00 00 01 90 00")
			before := c.Resets()
			r.reset()
			require.Equal(r, before+1, c.Resets(), "the habit is remembered")
		})
	}
	withRig(t, Options{MaxBaud: 115200}, func(r *rig) {
		r.start("3B 10 95", card.Config{PPS: card.PPSEchoOnly})
		_, err := r.try(countAPDU)
		require.ErrorContains(r, err, "mute")
		r.reset()
		r.expect(countAPDU, "00 00 00 01 90 00")

		r.line.Insert(0, nil)
		require.Equal(r, engine.NoCard, r.presence())
		require.EqualValues(r, 0x95, r.start("3B 10 95", card.Config{}).Params().Speed, "the next card has its own chance")
	})
}

func TestEveryLength(t *testing.T) {
	for _, atr := range []string{t0ATR, t1ATR} {
		withRig(t, Options{}, func(r *rig) {
			r.start(atr, card.Config{})
			for _, n := range []int{1, 2, 128, 247, 248, 249, 250, 251, 252, 253, 254, 255, 256} {
				size, want := spaced([]byte{byte(n)}), ramp(n)+"90 00"
				r.expect("00 B0 00 00"+size, want)
				switch echo := "80 EE 00 00" + size + ramp(n) + "00"; {
				case n == 256:
				case atr == t1ATR:
					r.expect(echo, want)
				default:
					r.expect(echo, "61"+size)
					r.expect("00 C0 00 00"+size, want)
				}
			}
		})
	}
}

func TestT0IsAsWithOtherReaders(t *testing.T) {
	withRig(t, Options{}, func(r *rig) {
		r.start(t0ATR, card.Config{})
		r.expect("80 10 00 00 00", "6C 08")
		r.expect("00 44 00 00", "6D 00")
		r.expect("80 EE 00 00 00 02 00"+ramp(512)+"00 00", ramp(512)+"90 00")
		require.Len(r, r.ran, 3)
	})
}

func TestWhatTheReaderCannotCarryIsNotSent(t *testing.T) {
	for atr, apdus := range map[string][]string{
		t0ATR: {"00 A4 00 00 02 3F", "00 60 00 00", "00 9A 00 00 01", "FF FF FF FF 01 00", "00 A4"},
		t1ATR: {"00 B0 00 00 00 01 01", "80 EE 00 00 00 01 00" + ramp(256), "80 EE 00 00 01" + ramp(257), "FF FF FF FF FF", "00 A4"},
	} {
		withRig(t, Options{}, func(r *rig) {
			r.start(atr, card.Config{})
			r.watch(nil)
			for _, apdu := range apdus {
				_, err := r.try(apdu)
				require.Equal(r, []error{engine.ErrBadAPDU}, causes(err), apdu)
			}
			require.Empty(r, r.sent)
			r.expect(countAPDU, "00 00 00 01 90 00")
			if atr == t1ATR {
				r.expect("00 A4 00 00 02 3F", "67 00")
			}
		})
	}
}

func TestSwapIsNoticed(t *testing.T) {
	withRig(t, Options{}, func(r *rig) {
		require.Equal(r, engine.NoCard, r.presence())
		r.start(t1ATR, card.Config{})
		require.Equal(r, engine.SameCard, r.presence())
		r.insert(t1ATR, card.Config{})
		require.Equal(r, engine.NewCard, r.presence())
		require.Equal(r, engine.NewCard, r.presence(), "there is no telling while it is off")

		r.reset()
		r.insert(t1ATR, card.Config{})
		_, err := r.try(countAPDU)
		require.Equal(r, []error{engine.ErrNotSent}, causes(err))

		r.reset()
		r.line.Insert(0, nil)
		_, err = r.try(countAPDU)
		require.Equal(r, []error{engine.ErrNoCard, engine.ErrNotSent}, causes(err))
		require.Empty(r, r.ran)
	})
}

func TestSlotsAreIndependent(t *testing.T) {
	withRig(t, Options{}, func(r *rig) {
		first := r.slot
		r.start(t0ATR, card.Config{})
		r.expect(countAPDU, "00 00 00 01 90 00")
		var err error
		r.slot, err = r.reader.Slot(1)
		require.NoError(r, err)
		require.Equal(r, engine.NoCard, r.presence())
		r.line.Insert(1, card.New(card.Config{ATR: hextest.Bytes(t1ATR)}))
		require.Equal(r, t1ATR, r.reset())
		r.expect(countAPDU, "00 00 00 01 90 00")
		r.expect("80 EE 00 00 FF"+ramp(255)+"00", ramp(255)+"90 00")
		require.NoError(r, r.slot.PowerOff(r.Context()))
		r.slot = first
		require.Equal(r, engine.SameCard, r.presence())
		r.expect(countAPDU, "00 00 00 02 90 00")
	})
}

func TestTraceHoldsNoCardData(t *testing.T) {
	withRig(t, Options{}, func(r *rig) {
		r.start(t1ATR, card.Config{})
		for _, show := range []bool{false, true} {
			var log bytes.Buffer
			ctx := trace.With(r.Context(), slog.New(slog.NewTextHandler(&log, nil)), trace.Options{Force: true, ShowData: show})
			_, err := r.slot.Transmit(ctx, append(hextest.Bytes("80 EE 00 00 FF"), bytes.Repeat([]byte{0xCA}, 256)...))
			require.NoError(r, err)
			require.Contains(r, log.String(), "header=1580EE0000 ")
			require.Equal(r, show, bytes.Contains(log.Bytes(), []byte("CA")))
		}
	})
}
