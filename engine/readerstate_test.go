package engine_test

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/engine"
	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/testutil/hextest"
	"scardgw/scard"
)

func TestReaderComesAndGoes(t *testing.T) {
	run(t, t1Card, func(t *testing.T, r *rig, c client) {
		for range 3 {
			require.Equal(t, "9000", c.data(verifyPIN))
			r.line.Unplug()
			require.Equal(t, "NAK 0x23", c.data(isVerified))
			time.Sleep(time.Minute)
			require.Equal(t, "NAK 0x23", c.data(isVerified))
			require.ErrorIs(t, r.engine.State().ReaderError, engine.ErrUnreachable)

			r.line.Plug()
			time.Sleep(11 * time.Second)
			require.True(t, r.engine.State().ReaderUp)
			require.Equal(t, "NAK 0x21", c.data(isVerified))
			require.Equal(t, notVerified, c.data(isVerified))
		}
		require.Equal(t, 3, strings.Count(r.log.String(), "reader is down"), "once for each loss")
	})
}

func TestACommandFindsAReaderThatHasReturned(t *testing.T) {
	for name, setAway := range map[string]func(r *rig, isAway bool){
		"unplugged": func(r *rig, isAway bool) { map[bool]func(){true: r.line.Unplug, false: r.line.Plug}[isAway]() },
		// On a built-in serial port the device file stays when the reader goes.
		"silent": func(r *rig, isAway bool) {
			r.line.SetMishaps(map[bool]sim.Mishaps{true: sim.RandomMishaps(1, 1, sim.Lose)}[isAway])
		},
	} {
		t.Run(name, func(t *testing.T) {
			for absent := 170 * time.Millisecond; absent < 3*time.Minute; absent += absent / 5 {
				run(t, t1Card, func(t *testing.T, r *rig, c client) {
					setAway(r, true)
					time.Sleep(absent)
					setAway(r, false)
					time.Sleep(2 * time.Second)
					reply, took := timed(c.atr)
					require.Equal(t, t1ATR, reply, absent)
					require.Less(t, took, time.Second, absent)
				})
			}
		})
	}
}

func TestAttemptsToOpenSlowDown(t *testing.T) {
	for name, open := range map[string]func() (engine.Reader, error){
		"it does not open": func() (engine.Reader, error) { return nil, errors.New("the port is taken") },
		"it fails right after": func() (engine.Reader, error) {
			polls := 0
			return &fakeSlot{status: func() (engine.Presence, error) {
				if polls++; polls > 1 {
					return engine.NoCard, engine.ErrUnreachable
				}
				return engine.NoCard, nil
			}}, nil
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var attempts atomic.Int32
				e := engine.New(engine.Config{Open: func(context.Context) (engine.Reader, error) { attempts.Add(1); return open() }})
				defer e.Close()
				time.Sleep(time.Minute)
				require.Less(t, attempts.Swap(0), int32(40))
				time.Sleep(time.Hour)
				attempts.Store(0)
				time.Sleep(time.Minute)
				require.InDelta(t, 6, attempts.Swap(0), 1)
			})
		})
	}
}

func TestStateFollowsTheCardWithoutClients(t *testing.T) {
	run(t, setup{}, func(t *testing.T, r *rig, c client) {
		state := func() engine.State { time.Sleep(500 * time.Millisecond); return r.engine.State() }
		want := engine.State{ReaderUp: true, Reader: "CHIPDRIVE micro, firmware 43"}
		require.Equal(t, want, state())
		r.insert(t0ATR, card.Config{})
		want.CardPresent = true
		require.Equal(t, want, state())
		require.Zero(t, look(r, r.card.Resets))

		c.atr()
		require.True(t, state().CardPowered)
		c.release()
		want.ATR = hextest.Bytes(t0ATR)
		require.Equal(t, want, state())
		r.line.Insert(0, nil)
		want.CardPresent, want.ATR = false, nil
		require.Equal(t, want, state())
	})
}

func TestCloseFinishesTheCommandAndPowersOff(t *testing.T) {
	run(t, setup{atr: fastATR, maxBaud: 115200, card: card.Config{Think: 5 * time.Second}}, func(t *testing.T, r *rig, c client) {
		c.atr()
		reply := later(func() string { return c.data(getSerial) })
		require.NoError(t, r.engine.Close())
		require.Equal(t, serialNumber, <-reply)
		require.False(t, look(r, r.card.Powered))
		require.False(t, look(r, r.drive.LED))
		require.Equal(t, 9600, r.baud())
		require.Equal(t, "NAK 0x23", c.atr())
	})
}

func TestLogs(t *testing.T) {
	const secret, pin = "DEADBEEF", "31323334"
	for name, tc := range map[string]struct {
		level             slog.Level
		debugOn, cardData bool
		steps, data       bool
	}{
		"by default":             {},
		"DEBUG-ON at any level":  {level: slog.LevelError, debugOn: true, steps: true},
		"debug level":            {level: slog.LevelDebug, steps: true},
		"the operator's consent": {level: slog.LevelDebug, cardData: true, steps: true, data: true},
	} {
		for _, atr := range []string{t0ATR, t1ATR} {
			t.Run(name, func(t *testing.T) {
				s := setup{atr: atr, level: tc.level, engine: engine.Config{LogCardData: tc.cardData}}
				run(t, s, func(t *testing.T, r *rig, c client) {
					for _, apdu := range []string{verifyPIN, "0024000008" + pin + pin, "00D6000004" + secret, "00B0000004", getSerial} {
						c.do(scard.Command{Op: scard.OpData, APDU: hextest.Bytes(apdu), Debug: tc.debugOn})
					}
					log := r.log.String()
					require.Equal(t, tc.steps, strings.Contains(log, "header=00D60000"))
					require.Equal(t, tc.steps, strings.Contains(log, "sw=9000"))
					require.Equal(t, tc.data, strings.Contains(log, secret))
					require.Equal(t, tc.data, strings.Contains(log, "C91C92AA"))
					require.Equal(t, tc.data, strings.Contains(log, " data="))
					require.NotContains(t, log, pin)
				})
			})
		}
	}
}

func TestTheResponseToASecretIsNotLoggedWhenItIsFetched(t *testing.T) {
	s := setup{atr: t0ATR, level: slog.LevelDebug, engine: engine.Config{LogCardData: true}}
	s.card.App = func(apdu []byte) []byte {
		return hextest.Bytes(map[byte]string{0x20: "C0DEC0DE", 0xCA: "0BE40BE4"}[apdu[1]] + "9000")
	}
	run(t, s, func(t *testing.T, r *rig, c client) {
		require.Equal(t, "C0DEC0DE9000", c.whole(verifyPIN))
		require.Equal(t, "0BE40BE49000", c.whole("00CA000004"))
		require.NotContains(t, r.log.String(), "C0DE")
		require.Contains(t, r.log.String(), "0BE40BE4")
	})
}
