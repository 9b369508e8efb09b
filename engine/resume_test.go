package engine_test

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/engine"
	"scardgw/internal/sim/card"
	"scardgw/internal/testutil/hextest"
	"scardgw/scard"
)

const (
	ended = "NAK 0x21"
	busy  = "NAK 0x20"
)

var slowCard = setup{atr: t1ATR, card: card.Config{Think: 1200 * time.Millisecond}}

// arrived sends an APDU whose line came earlier.
func (c client) arrived(arrival engine.Arrival, apdu string) string {
	payload, err := c.DoArrived(c.tb.Context(), scard.Command{Op: scard.OpData, APDU: hextest.Bytes(apdu)}, arrival)
	if err != nil {
		return "NAK " + scard.CodeOf(err).String()
	}
	return fmt.Sprintf("%X", payload)
}

// once is a connection for one command.
func (r *rig) once(name, apdu string) string {
	c := r.connect(name)
	defer c.Close()
	return c.data(apdu)
}

// giveUpOn starts a command, and hangs up before its reply.
func (c client) giveUpOn(apdu string) <-chan string {
	reply := later(func() string { defer c.Close(); return c.data(apdu) })
	time.Sleep(500 * time.Millisecond)
	c.HangUp(time.Now(), true)
	return reply
}

func TestALineThatWaitedNeverRunsOnTheNextCard(t *testing.T) {
	t.Run("behind another client", func(t *testing.T) {
		run(t, t1Card, func(t *testing.T, r *rig, alice client) {
			alice.atr()
			bob := r.connect("bob")
			reply := later(func() string { return bob.data(verifyPIN) })
			r.insert(t0ATR, card.Config{})
			alice.release()
			require.Equal(t, ended, <-reply)
			require.Empty(t, r.commandsRun())
			require.Equal(t, serialNumber, bob.data(getSerial))
		})
	})
	for name, between := range map[string]scard.Op{"nothing": 0, "CT_ATR": scard.OpATR, "CT_CLOSE": scard.OpClose} {
		t.Run("behind its own, with "+name, func(t *testing.T) {
			run(t, t1Card, func(t *testing.T, r *rig, c client) {
				batch := c.Arrival()
				require.Equal(t, serialNumber, c.arrived(batch, getSerial))
				r.swap(t1ATR)
				_, _ = c.DoArrived(t.Context(), scard.Command{Op: between}, batch)
				require.Equal(t, ended, c.arrived(batch, verifyPIN))
				require.Equal(t, ended, c.arrived(batch, verifyPIN))
				require.Equal(t, []string{getSerial}, r.commandsRun())
			})
		})
	}
	t.Run("nor on a card that comes in the middle of a batch", func(t *testing.T) {
		run(t, setup{}, func(t *testing.T, r *rig, c client) {
			batch := c.Arrival()
			require.Equal(t, "NAK 0x10", c.arrived(batch, getSerial))
			r.insert(t1ATR, card.Config{})
			require.Equal(t, ended, c.arrived(batch, verifyPIN))
		})
	})
}

func TestABatchThatFollowsASwapAtOnceRuns(t *testing.T) {
	run(t, t1Card, func(t *testing.T, r *rig, alice client) {
		alice.atr()
		later(func() string { alice.release(); return "" })
		r.insert(t0ATR, card.Config{})
		bob := r.connect("bob")
		batch := bob.Arrival()
		require.Equal(t, serialNumber, bob.arrived(batch, getSerial))
		require.Equal(t, "9000", bob.arrived(batch, verifyPIN))
	})
}

func TestTimeSpentUnreadIsWaitingTime(t *testing.T) {
	run(t, t1Card, func(t *testing.T, r *rig, alice client) {
		alice.atr()
		require.Equal(t, busy, alice.arrived(engine.Arrival{Unread: 3001 * time.Millisecond}, getSerial))
		reply, took := timed(func() string { return r.connect("bob").arrived(engine.Arrival{Unread: 2 * time.Second}, getSerial) })
		require.Equal(t, busy, reply)
		require.Equal(t, time.Second, took)
		require.Empty(t, r.commandsRun())
	})
}

func TestAClientThatLeavesDuringTheResetSendsNothing(t *testing.T) {
	run(t, t1Card, func(t *testing.T, r *rig, _ client) {
		time.Sleep(time.Second)
		var gone atomic.Bool
		c := client{r.engine.Connect(engine.Peer{Name: "bob", Gone: gone.Load}), t}
		reply := later(func() string { return c.data(verifyPIN) })
		time.Sleep(30 * time.Millisecond)
		gone.Store(true)
		require.Equal(t, busy, <-reply)
		require.Empty(t, r.commandsRun())
	})
}

func TestReconnectingWhileTheLastCommandRuns(t *testing.T) {
	t.Run("gets the session", func(t *testing.T) {
		run(t, slowCard, func(t *testing.T, r *rig, c client) {
			c.data(verifyPIN)
			c.giveUpOn(getSerial)
			require.Equal(t, "9000", r.once("alice", isVerified))
		})
	})
	t.Run("its CT_CLOSE counts", func(t *testing.T) {
		run(t, slowCard, func(t *testing.T, r *rig, c client) {
			c.data(verifyPIN)
			reply := c.giveUpOn(getSerial)
			r.connect("alice").release()
			<-reply
			require.False(t, look(r, r.card.Powered))
			require.Equal(t, notVerified, r.once("alice", isVerified))
		})
	})
	t.Run("gets 21 if another client came first", func(t *testing.T) {
		run(t, slowCard, func(t *testing.T, r *rig, c client) {
			c.data(verifyPIN)
			bob := r.connect("bob")
			reply := c.giveUpOn(getSerial)
			later(func() string { defer bob.release(); return bob.atr() })
			require.Equal(t, ended, r.once("alice", isVerified))
			require.Equal(t, notVerified, r.once("alice", isVerified))
			<-reply
		})
	})
	t.Run("gets 21 if that command failed", func(t *testing.T) {
		s := slowCard
		s.engine.CommandTimeout = time.Second
		run(t, s, func(t *testing.T, r *rig, c client) {
			c.atr()
			reply := c.giveUpOn(getSerial)
			require.Equal(t, ended, r.once("alice", isVerified))
			require.Equal(t, "NAK 0x22", <-reply)
		})
	})
	t.Run("gets 21 if sessions are not carried on", func(t *testing.T) {
		s := slowCard
		s.engine.ResumeTimeout = -1
		run(t, s, func(t *testing.T, r *rig, c client) {
			c.data(verifyPIN)
			c.giveUpOn(getSerial)
			require.Equal(t, ended, r.once("alice", isVerified))
			require.Equal(t, "9000", r.once("alice", verifyPIN))
			require.False(t, look(r, r.card.Powered))
			require.Equal(t, notVerified, r.once("alice", isVerified))
		})
	})
}

func TestAConnectionBesideAnotherIsNotItsSuccessor(t *testing.T) {
	t.Run("if it is older", func(t *testing.T) {
		run(t, t1Card, func(t *testing.T, r *rig, older client) {
			require.Equal(t, "9000", r.once("alice", verifyPIN))
			require.Equal(t, notVerified, older.data(isVerified))
		})
	})
	t.Run("if it has had a session of its own", func(t *testing.T) {
		run(t, t1Card, func(t *testing.T, r *rig, older client) {
			newer := r.connect("alice")
			newer.atr()
			older.HangUp(time.Now(), false)
			time.Sleep(engine.DefaultIdleTimeout)
			require.Equal(t, "9000", older.data(verifyPIN))
			older.Close()
			require.Equal(t, ended, newer.data(isVerified))
			require.Equal(t, notVerified, newer.data(isVerified))
		})
	})
}

func TestACloseCountsForALineThatStillWaits(t *testing.T) {
	for name, holder := range map[string]string{"behind another client": "bob", "behind the successor": "alice"} {
		t.Run(name, func(t *testing.T) {
			run(t, t1Card, func(t *testing.T, r *rig, old client) {
				hungUp, other := time.Now(), r.connect(holder)
				other.atr()
				reply := later(func() string { return old.data(verifyPIN) })
				if holder != "alice" {
					r.connect("alice").release()
				}
				old.HangUp(hungUp, false)
				other.release()
				require.Equal(t, "9000", <-reply)
				old.Close()
				require.Equal(t, notVerified, r.once("alice", isVerified))
			})
		})
	}
}

func TestOneShotClientsTakeTurnsUntilTheCardIsSwapped(t *testing.T) {
	run(t, t1Card, func(t *testing.T, r *rig, _ client) {
		for range 2 {
			require.Equal(t, "9000", r.once("alice", verifyPIN))
			require.Equal(t, notVerified, r.once("bob", isVerified))
		}
		r.line.Insert(0, nil)
		require.Equal(t, "NAK 0x10", r.once("alice", verifyPIN))
		r.insert(t0ATR, card.Config{})
		before := len(r.commandsRun())
		require.Equal(t, ended, r.once("alice", verifyPIN))
		require.Equal(t, ended, r.once("bob", verifyPIN))
		require.Len(t, r.commandsRun(), before)
		require.Equal(t, serialNumber, r.once("alice", getSerial))

		r.once("bob", getSerial)
		r.connect("alice").release()
		r.insert(t1ATR, card.Config{})
		require.Equal(t, serialNumber, r.once("alice", getSerial), "her CT_CLOSE left nothing to report")
	})
}

func TestAHungUpSessionExpires(t *testing.T) {
	run(t, setup{atr: t1ATR, engine: engine.Config{ResumeTimeout: time.Minute}}, func(t *testing.T, r *rig, _ client) {
		r.once("alice", verifyPIN)
		time.Sleep(59 * time.Second)
		require.Equal(t, "9000", r.once("alice", isVerified))
		time.Sleep(61 * time.Second)
		require.False(t, look(r, r.card.Powered))
		require.Equal(t, notVerified, r.once("alice", isVerified))
	})
}

// stubReader has a card, and notes when it is switched off.
type stubReader struct {
	engine.Reader
	isOff  atomic.Bool
	status func()
}

func (s *stubReader) Status(context.Context) (engine.Presence, error) {
	s.status()
	return engine.SameCard, nil
}

func (s *stubReader) PowerOff(context.Context) error { s.isOff.Store(true); return nil }
func (s *stubReader) Close() error                   { return nil }
func (s *stubReader) String() string                 { return "stub" }

func (s *stubReader) start() *engine.Engine {
	return engine.New(engine.Config{Open: func(context.Context) (engine.Reader, error) { return s, nil }})
}

func TestACardThatAnEarlierGatewayLeftOnIsSwitchedOffFirst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var reader stubReader
		var sawCardOn atomic.Bool
		reader.status = func() { sawCardOn.CompareAndSwap(false, !reader.isOff.Load()) }
		e := reader.start()
		defer e.Close()
		synctest.Wait()
		require.True(t, e.State().ReaderUp)
		require.True(t, reader.isOff.Load())
		require.False(t, sawCardOn.Load())
	})
}

func TestOnlyACallThatOverrunsIsStuck(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		release := make(chan struct{})
		e := (&stubReader{status: func() { <-release }}).start()
		defer e.Close()
		time.Sleep(20 * time.Second)
		require.True(t, e.Stuck())
		close(release)
		synctest.Wait()
		require.False(t, e.Stuck())
	})
	run(t, setup{atr: t1ATR, card: card.Config{Think: 55 * time.Second}}, func(t *testing.T, r *rig, c client) {
		reply := later(func() string { return c.data(getSerial) })
		time.Sleep(54 * time.Second)
		require.False(t, r.engine.Stuck())
		<-reply
		r.line.Unplug()
		time.Sleep(time.Hour)
		require.False(t, r.engine.Stuck())
	})
}
