package engine_test

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/engine"
	"scardgw/internal/sim/card"
	simdrive "scardgw/internal/sim/chipdrive"
	"scardgw/scard"
)

var t1Card = setup{atr: t1ATR}

func TestLEDAndPowerFollowTheSession(t *testing.T) {
	run(t, t1Card, func(t *testing.T, r *rig, c client) {
		require.Equal(t, "9000", c.data(verifyPIN), "CT_DATA powers the card")
		require.True(t, look(r, r.drive.LED))
		require.Equal(t, "alice", r.engine.State().Holder)
		c.atr()
		require.Equal(t, notVerified, c.data(isVerified), "CT_ATR always resets")
		c.release()
		require.False(t, look(r, r.drive.LED))
		require.False(t, look(r, r.card.Powered))
		require.Empty(t, r.engine.State().Holder)
	})
}

func TestBusyCard(t *testing.T) {
	run(t, t1Card, func(t *testing.T, r *rig, alice client) {
		alice.data(verifyPIN)
		for _, name := range []string{"bob", "alice"} {
			other := r.connect(name)
			other.release()
			reply, took := timed(other.atr)
			require.Equal(t, "NAK 0x20", reply)
			require.Equal(t, engine.DefaultBusyTimeout, took)
		}
		require.Equal(t, "9000", alice.data(isVerified), "their CT_CLOSE did nothing")
	})
}

func TestClientsWaitInOrder(t *testing.T) {
	run(t, t1Card, func(t *testing.T, r *rig, alice client) {
		alice.atr()
		var replies []<-chan string
		for _, name := range []string{"bob", "carol", "dave"} {
			c := r.connect(name)
			replies = append(replies, later(func() string { defer c.release(); return c.data("8030000004") }))
		}
		require.Equal(t, 3, r.engine.State().Waiting)
		alice.release()
		require.Equal(t, "000000049000", alice.data("8030000004"), "she goes to the back")
		for i, want := range []string{"000000019000", "000000029000", "000000039000"} {
			require.Equal(t, want, <-replies[i])
		}
	})
}

func TestNobodyElseGetsTheVerifiedPIN(t *testing.T) {
	for name, end := range map[string]func(client){
		"CT_CLOSE": client.release,
		"hang-up":  func(c client) { c.Close() },
		"silence":  func(client) { time.Sleep(engine.DefaultIdleTimeout) },
	} {
		t.Run(name, func(t *testing.T) {
			run(t, t1Card, func(t *testing.T, r *rig, alice client) {
				alice.data(verifyPIN)
				alice.data("00B0000000")
				end(alice)
				bob := r.connect("bob")
				require.Equal(t, "6D00", bob.data("00C0000001"), "nor the rest of her reply")
				require.Equal(t, "6982", bob.data("00D6000001AA"))
			})
		})
	}
}

func TestIdleHolderLosesOnlyToAWaitingClient(t *testing.T) {
	run(t, t1Card, func(t *testing.T, r *rig, alice client) {
		alice.data(verifyPIN)
		time.Sleep(9 * time.Minute)
		require.Equal(t, "9000", alice.data(isVerified))

		time.Sleep(engine.DefaultIdleTimeout - time.Second)
		bob := r.connect("bob")
		reply, took := timed(bob.atr)
		require.Equal(t, t1ATR, reply)
		require.InDelta(t, 1.1, took.Seconds(), 0.1)
		require.Equal(t, "NAK 0x21", alice.data(isVerified))
		bob.release()
		require.Equal(t, notVerified, alice.data(isVerified))
	})
}

func TestLongCommandIsNotSilence(t *testing.T) {
	run(t, setup{atr: t1ATR, card: card.Config{Think: 50 * time.Second}}, func(t *testing.T, r *rig, alice client) {
		reply := later(func() string { return alice.data(getSerial) })
		time.Sleep(40 * time.Second)
		require.Equal(t, "NAK 0x20", r.connect("bob").atr())
		require.Equal(t, serialNumber, <-reply)
	})
}

func TestTenSilentMinutesPowerTheCardOff(t *testing.T) {
	run(t, t1Card, func(t *testing.T, r *rig, c client) {
		c.data(verifyPIN)
		time.Sleep(10*time.Minute + time.Second)
		require.False(t, look(r, r.card.Powered))
		require.Equal(t, "NAK 0x21", c.data(isVerified))
		require.Equal(t, notVerified, c.data(isVerified))

		time.Sleep(11 * time.Minute)
		require.Equal(t, t1ATR, c.atr())
		require.Equal(t, notVerified, c.data(isVerified), "after CT_ATR there is nothing to tell")
	})
}

func TestOneConnectionPerCommand(t *testing.T) {
	run(t, t1Card, func(t *testing.T, r *rig, first client) {
		first.data(verifyPIN)
		first.Close()
		require.True(t, r.engine.State().HolderGone)
		time.Sleep(time.Minute)

		second := r.connect("alice")
		require.Equal(t, "9000", second.data(isVerified))
		third := r.connect("alice") // before the hang-up is noticed
		reply := later(func() string { return third.data(isVerified) })
		second.Close()
		require.Equal(t, "9000", <-reply)
		third.Close()

		r.connect("bob").release()
		require.True(t, look(r, r.card.Powered))
		r.connect("alice").release()
		require.False(t, look(r, r.card.Powered))
	})
}

func TestCloseThatOutrunsTheHangUp(t *testing.T) {
	run(t, t1Card, func(t *testing.T, r *rig, first client) {
		first.data(verifyPIN)
		r.connect("alice").release()
		first.Close()
		require.False(t, look(r, r.card.Powered))
	})
}

func TestParallelConnectionIsNoSuccessor(t *testing.T) {
	run(t, t1Card, func(t *testing.T, r *rig, first client) {
		first.data(verifyPIN)
		parallel := r.connect("alice")
		reply := later(func() string { return parallel.data(isVerified) })
		time.Sleep(time.Second)
		first.Close()
		require.Equal(t, notVerified, <-reply)
	})
}

func TestHangUpWithoutAnIdentityEndsTheSession(t *testing.T) {
	run(t, t1Card, func(t *testing.T, r *rig, _ client) {
		c := r.connect("")
		c.data(verifyPIN)
		c.Close()
		require.False(t, look(r, r.card.Powered))
	})
}

func TestWaitingClientThatLeavesKeepsNobodyWaiting(t *testing.T) {
	run(t, t1Card, func(t *testing.T, r *rig, alice client) {
		alice.atr()
		var gone atomic.Bool
		bob := client{r.engine.Connect(engine.Peer{Name: "bob", Gone: gone.Load}), t}
		ctx, cancel := context.WithCancel(t.Context())
		replies := []<-chan string{
			later(func() string { return bob.data("8030000004") }),
			later(func() string {
				_, err := r.connect("carol").Do(ctx, scard.Command{Op: scard.OpATR})
				return scard.CodeOf(err).String()
			}),
			later(r.connect("dave").atr),
		}
		gone.Store(true)
		cancel()
		alice.release()
		require.Equal(t, []string{"NAK 0x20", "0x23", t1ATR}, []string{<-replies[0], <-replies[1], <-replies[2]})
		require.Empty(t, r.commandsRun())
	})
}

func TestAnswerAfterAWaitIsStillInTime(t *testing.T) {
	for _, tc := range []struct {
		atr, want string
		wait      time.Duration
	}{
		{" ", "NAK 0x03", 2950 * time.Millisecond},
		{"3BE300", "NAK 0x03", 2300 * time.Millisecond},
		{inverseATR, inverseATR, 2950 * time.Millisecond},
	} {
		run(t, setup{atr: t1ATR, drive: simdrive.Config{Inverse: simdrive.InverseSilent}}, func(t *testing.T, r *rig, alice client) {
			alice.atr()
			start := time.Now()
			reply := later(r.connect("bob").atr)
			r.insert(tc.atr, card.Config{})
			time.Sleep(tc.wait)
			alice.release()
			require.Equal(t, tc.want, <-reply)
			require.Less(t, time.Since(start), 4*time.Second)
		})
	}
}

func TestSwappedCardNeverSeesTheCommand(t *testing.T) {
	for name, between := range map[string]func(*testing.T, *rig, client) client{
		"seen by the command": func(_ *testing.T, _ *rig, c client) client { return c },
		"seen by a poll":      func(_ *testing.T, _ *rig, c client) client { time.Sleep(time.Second); return c },
		"across a hang-up":    func(_ *testing.T, r *rig, c client) client { c.Close(); return r.connect("alice") },
		"told of no card first": func(t *testing.T, r *rig, c client) client {
			r.line.Insert(0, nil)
			require.Equal(t, "NAK 0x10", c.data(getSerial))
			r.line.Insert(0, r.card)
			return c
		},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, t1Card, func(t *testing.T, r *rig, c client) {
				c.data("00B0000000")
				time.Sleep(201 * time.Millisecond)
				r.insert(t0ATR, card.Config{})
				c = between(t, r, c)
				require.Equal(t, "NAK 0x21", c.data("00C0000001"))
				require.Len(t, r.commandsRun(), 1)
				require.Equal(t, serialNumber, c.data(getSerial))
			})
		})
	}
}
