package engine_test

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/engine"
	"scardgw/internal/sim/card"
	"scardgw/scard"
)

const debit = "8030000004"

// tryFor is an app that sends a command twice in one batch, and hangs up after a time.
func (r *rig) tryFor(patience time.Duration, apdu string) (replies <-chan string) {
	c := r.connect("app")
	batch := c.Arrival()
	replies = later(func() string {
		defer c.Close()
		return c.arrived(batch, apdu) + ", " + c.arrived(batch, apdu)
	})
	time.Sleep(patience)
	c.HangUp(time.Now(), true)
	return replies
}

func TestACommandThatItsClientGaveUpWaitingForNeverRuns(t *testing.T) {
	t.Run("behind another client", func(t *testing.T) {
		run(t, t1Card, func(t *testing.T, r *rig, holder client) {
			holder.atr()
			time.AfterFunc(2500*time.Millisecond, holder.release)
			for range 2 {
				replies, took := timed(func() string { return <-r.tryFor(time.Second, debit) })
				require.Equal(t, busy+", "+busy, replies)
				require.Equal(t, time.Second, took)
			}
			require.Equal(t, "000000019000", r.once("app", debit))
		})
	})
	t.Run("behind its own earlier try", func(t *testing.T) {
		run(t, setup{atr: t1ATR, card: card.Config{Think: 2500 * time.Millisecond}}, func(t *testing.T, r *rig, _ client) {
			first := r.connect("app").giveUpOn(debit)
			require.Equal(t, busy+", "+busy, <-r.tryFor(time.Second, debit))
			require.Equal(t, "000000019000", <-first)
			require.Equal(t, "000000029000", r.once("app", debit))
		})
	})
	t.Run("nor if its turn has just come", func(t *testing.T) {
		run(t, t1Card, func(t *testing.T, r *rig, holder client) {
			holder.atr()
			time.AfterFunc(950*time.Millisecond, holder.release)
			require.Equal(t, busy+", "+busy, <-r.tryFor(time.Second, debit))
			require.Empty(t, r.commandsRun())
		})
	})
	t.Run("but lines that wait only for each other do", func(t *testing.T) {
		run(t, slowCard, func(t *testing.T, r *rig, _ client) {
			require.Equal(t, "000000019000, 000000029000", <-r.tryFor(time.Second, debit))
		})
	})
	t.Run("and so does that of a client that still reads", func(t *testing.T) {
		run(t, t1Card, func(t *testing.T, r *rig, holder client) {
			holder.atr()
			time.AfterFunc(2500*time.Millisecond, holder.release)
			c := r.connect("nc")
			c.HangUp(time.Now(), false)
			require.Equal(t, "000000019000", c.data(debit))
		})
	})
}

func TestACardThatGoesInDuringAResetGetsNoLineFromBeforeIt(t *testing.T) {
	for name, first := range map[string]scard.Op{"the line's own reset": scard.OpClose, "a CT_ATR ahead of it": scard.OpATR} {
		t.Run(name, func(t *testing.T) {
			run(t, setup{atr: t1ATR, card: card.Config{MuteResets: 100}}, func(t *testing.T, r *rig, c client) {
				time.Sleep(time.Second)
				batch := c.Arrival()
				time.AfterFunc(700*time.Millisecond, func() { r.swap(t1ATR) })
				_, err := c.DoArrived(t.Context(), scard.Command{Op: first}, batch)
				require.NoError(t, err)
				require.Equal(t, ended, c.arrived(batch, verifyPIN))
				require.Empty(t, r.commandsRun())
			})
		})
	}
}

// fakeSlot has a card that answers 9000. It says of that card what status does.
type fakeSlot struct {
	stubReader
	status func() (engine.Presence, error)
}

func (s *fakeSlot) Status(context.Context) (engine.Presence, error)  { return s.status() }
func (s *fakeSlot) Reset(context.Context, time.Time) ([]byte, error) { return []byte{0x3B, 0}, nil }
func (s *fakeSlot) Transmit(context.Context, []byte) ([]byte, error) { return []byte{0x90, 0}, nil }

func (s *fakeSlot) connect(t *testing.T) client {
	e := engine.New(engine.Config{Open: func(context.Context) (engine.Reader, error) { return s, nil }})
	t.Cleanup(func() { _ = e.Close() })
	time.Sleep(1100 * time.Millisecond) // between two polls
	return client{e.Connect(engine.Peer{}), t}
}

func TestANewCardCountsAsTheLinesOwnOnlyIfItIsSeenSoon(t *testing.T) {
	for lookTime, want := range map[time.Duration]string{100 * time.Millisecond: "9000", 600 * time.Millisecond: ended} {
		synctest.Test(t, func(t *testing.T) {
			var isNew atomic.Bool
			c := (&fakeSlot{status: func() (engine.Presence, error) {
				if isNew.Swap(false) {
					time.Sleep(lookTime)
					return engine.NewCard, nil
				}
				return engine.SameCard, nil
			}}).connect(t)
			isNew.Store(true)
			require.Equal(t, want, c.data(verifyPIN))
		})
	}
}

func TestAMissedPollIsAChangeWhereOnlyPollsShowOne(t *testing.T) {
	for whenOff, want := range map[engine.Presence]string{engine.SameCard: "9000", engine.NewCard: ended} {
		synctest.Test(t, func(t *testing.T) {
			var isBusy, isInUse atomic.Bool
			c := (&fakeSlot{status: func() (engine.Presence, error) {
				if isBusy.Swap(false) {
					return engine.NoCard, engine.ErrReaderBusy
				}
				if isInUse.Load() {
					return engine.SameCard, nil
				}
				return whenOff, nil
			}}).connect(t)
			line := c.Arrival()
			line.Unread = time.Second
			isBusy.Store(true)
			time.Sleep(time.Second)
			isInUse.Store(true)
			require.Equal(t, want, c.arrived(line, verifyPIN))
		})
	}
}

func TestALineBehindAFailedATRStartsNoSecondSearch(t *testing.T) {
	const noATR = "NAK 0x03"
	run(t, setup{atr: "12"}, func(t *testing.T, _ *rig, c client) {
		batch := c.Arrival()
		require.Equal(t, noATR, c.atr())
		reply, took := timed(func() string { return c.arrived(batch, getSerial) })
		require.Equal(t, noATR, reply)
		require.Less(t, took, 100*time.Millisecond)

		require.Equal(t, noATR, c.atr())
		reply, took = timed(func() string { return c.data(getSerial) })
		require.Equal(t, noATR, reply)
		require.Greater(t, took, time.Second, "a line that comes after the NAK tries again")
	})
}
