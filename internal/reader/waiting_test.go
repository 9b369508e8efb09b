package reader_test

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/engine"
	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/testutil/hextest"
	"scardgw/scard"
)

// batch is lines that came together.
type batch struct {
	*engine.Client
	t       *testing.T
	arrival engine.Arrival
}

func newBatch(t *testing.T, e *engine.Engine) batch {
	c := e.Connect(engine.Peer{})
	return batch{c, t, c.Arrival()}
}

func (b batch) run(op scard.Op, apdu string) string {
	cmd := scard.Command{Op: op, APDU: hextest.Bytes(apdu)}
	payload, err := b.DoArrived(b.t.Context(), cmd, b.arrival)
	return fmt.Sprintf("%X", scard.AppendReply(nil, cmd, payload, err))
}

func TestWaitingLinesRunOnTheSameCardAndNoOther(t *testing.T) {
	for name, swapAt := range map[string]time.Duration{"in a command": 300 * time.Millisecond, "between commands": 0} {
		t.Run(name, func(t *testing.T) {
			forEach(t, takesProcessor, func(t *testing.T, r *rig) {
				r.Insert(0, card.New(card.Config{ATR: card.ZebraATR(), Think: 600 * time.Millisecond}))
				e := r.serve(1).engine
				own := newBatch(t, e)
				for range 2 {
					require.Empty(t, own.run(scard.OpClose, ""))
					require.Equal(t, ok, own.run(scard.OpData, verifyPIN))
				}

				other, replies := newBatch(t, e), make(chan string, 1)
				go func() { replies <- other.run(scard.OpData, verifyPIN) }()
				synctest.Wait()
				next := card.New(card.Config{ATR: card.ZebraATR(), Ran: func([]byte, []byte) { t.Error("the next card ran a command") }})
				if swapAt == 0 {
					r.Insert(0, next)
				} else {
					time.AfterFunc(swapAt, func() { r.Insert(0, next) })
					require.Equal(t, "1522", own.run(scard.OpData, verifyPIN))
				}
				require.Empty(t, own.run(scard.OpClose, ""))
				require.Contains(t, []string{"1521", "1520"}, <-replies)
				require.Equal(t, "06", own.run(scard.OpATR, "")[:2])
				require.Equal(t, "1521", own.run(scard.OpData, verifyPIN))
			})
		})
	}
}

// besideSlowCommand starts a command in the first slot, and returns the second
// slot's engine while it runs. The second slot has a card and no session.
func besideSlowCommand(t *testing.T, r *rig, think time.Duration, idle sim.Card) *engine.Engine {
	begun := make(chan struct{}, 2)
	r.Insert(0, card.New(card.Config{ATR: hextest.Bytes(t0ATR), Think: think, Ran: func(_, _ []byte) { begun <- struct{}{} }}))
	r.Insert(1, idle)
	neighbour, own := r.serve(1), r.serve(2)
	time.Sleep(5 * time.Second)
	require.Equal(t, serialReply, neighbour.data(getSerial))
	time.Sleep(5 * time.Second)
	var running sync.WaitGroup
	running.Go(func() { assert.Equal(t, serialReply, neighbour.data(getSerial)) })
	t.Cleanup(running.Wait)
	<-begun
	<-begun
	return own.engine
}

func TestALineBehindTheOtherSlotRunsOnItsOwnCardOnly(t *testing.T) {
	for _, think := range []time.Duration{350 * time.Millisecond, 700 * time.Millisecond, 2 * time.Second} {
		for _, first := range []scard.Op{scard.OpClose, scard.OpATR} {
			for want, swaps := range map[string]bool{"1521": true, ok: false} {
				t.Run(fmt.Sprint(think, first, swaps), func(t *testing.T) {
					forEach(t, twoSlots, func(t *testing.T, r *rig) {
						lines := newBatch(t, besideSlowCommand(t, r, think, processor(t0ATR)))
						next := card.New(card.Config{ATR: card.ZebraATR(), Ran: func([]byte, []byte) { t.Error("the next card ran a command") }})
						if swaps {
							go r.swap(1, next)
						}
						lines.run(first, "")
						reply := lines.run(scard.OpData, verifyPIN)
						for tries := 0; reply == "1520" && tries < 3; tries++ {
							reply = lines.run(scard.OpData, verifyPIN)
						}
						require.Equal(t, want, reply)
					})
				})
			}
		}
	}
}

func TestACardThatReplacesAMuteOneBehindTheOtherSlotGetsNoLine(t *testing.T) {
	forEach(t, twoSlots, func(t *testing.T, r *rig) {
		lines := newBatch(t, besideSlowCommand(t, r, 700*time.Millisecond, processor("")))
		go r.swap(1, processor(t0ATR))
		require.Equal(t, "1521", lines.run(scard.OpData, verifyPIN))
	})
}

func TestACommandThatWasGivenUpBehindTheOtherSlotNeverRuns(t *testing.T) {
	forEach(t, twoSlots, func(t *testing.T, r *rig) {
		idle := card.New(card.Config{ATR: card.ZebraATR(), Ran: func([]byte, []byte) { t.Error("the card ran a command") }})
		lines := newBatch(t, besideSlowCommand(t, r, time.Second, idle))
		time.AfterFunc(500*time.Millisecond, func() { lines.HangUp(time.Now(), true) })
		require.Equal(t, "1520", lines.run(scard.OpData, verifyPIN))
		require.Equal(t, "1520", lines.run(scard.OpData, verifyPIN))
	})
}

// A gateway that is stopping reads no more, and would not see the client give up.
func TestAStopEndsTheWaitForTheOtherSlot(t *testing.T) {
	forEach(t, twoSlots, func(t *testing.T, r *rig) {
		idle := card.New(card.Config{ATR: card.ZebraATR(), Ran: func([]byte, []byte) { t.Error("the card ran a command") }})
		c := besideSlowCommand(t, r, time.Second, idle).Connect(engine.Peer{})
		ctx, stop := context.WithTimeout(t.Context(), 500*time.Millisecond)
		defer stop()
		_, err := c.Do(ctx, scard.Command{Op: scard.OpData, APDU: hextest.Bytes(verifyPIN)})
		require.Equal(t, scard.CodeUnreachable, scard.CodeOf(err))
	})
}

func TestTheOtherSlotsPollIsNoReasonToWithdrawACommand(t *testing.T) {
	forEach(t, twoSlots, func(t *testing.T, r *rig) {
		r.Insert(0, processor(t0ATR))
		r.Insert(1, card.New(card.Config{ATR: card.ZebraATR(), Think: 300 * time.Millisecond}))
		_, own := r.serveBoth()
		lines := newBatch(t, own.engine)
		lines.HangUp(time.Now(), true)
		for range 20 {
			require.Equal(t, ok, lines.run(scard.OpData, verifyPIN))
		}
	})
}

func TestALostSessionIsReportedThoughTheFirstRetryGets20(t *testing.T) {
	forEach(t, twoSlots, func(t *testing.T, r *rig) {
		r.Insert(0, card.New(card.Config{ATR: hextest.Bytes(t0ATR), Think: 5 * time.Second}))
		r.Insert(1, processor(t0ATR))
		neighbour, own := r.serveBoth()
		once := func(gaveUp bool) string {
			c := own.engine.Connect(engine.Peer{Identity: "till"})
			defer c.Close()
			defer func() { c.HangUp(time.Now(), gaveUp) }()
			return batch{c, t, c.Arrival()}.run(scard.OpData, verifyPIN)
		}
		require.Equal(t, ok, once(true))
		own.line("CT_ATR")
		own.line("CT_CLOSE")

		var running sync.WaitGroup
		running.Go(func() { neighbour.data(getSerial) })
		time.Sleep(time.Second)
		require.Equal(t, "1520", once(false))
		running.Wait()
		require.Equal(t, "1521", once(false))
	})
}

func TestNoCardStaysOnAfterTheLastSession(t *testing.T) {
	for name, end := range map[string]func(busy, idle client){
		"CT_CLOSE": func(busy, _ client) { busy.line("CT_CLOSE") },
		"a stop":   func(busy, idle client) { _, _ = idle.engine.Close(), busy.engine.Close() },
	} {
		t.Run(name, func(t *testing.T) {
			forEach(t, twoSlots, func(t *testing.T, r *rig) {
				unused := card.New(card.Config{ATR: card.ZebraATR()})
				r.Insert(0, processor(t0ATR))
				r.Insert(1, unused)
				busy, idle := r.serve(1), r.serve(2)
				time.Sleep(5 * time.Second)
				require.Equal(t, serialReply, busy.data(getSerial))
				end(busy, idle)
				r.Inspect(func() { assert.False(t, unused.Powered()) })
			})
		})
	}
}

func TestTheOtherSlotUsesUpTheBusyTimeout(t *testing.T) {
	for _, think := range []time.Duration{time.Second, 1400 * time.Millisecond, 5 * time.Second} {
		forEach(t, twoSlots, func(t *testing.T, r *rig) {
			lines := newBatch(t, besideSlowCommand(t, r, think, processor(t0ATR)))
			time.Sleep(260 * time.Millisecond) // so that a poll is waiting too
			lines.arrival.Unread = engine.DefaultBusyTimeout - 500*time.Millisecond
			start := time.Now()
			require.Equal(t, "1520", lines.run(scard.OpData, verifyPIN))
			require.Less(t, time.Since(start), 1500*time.Millisecond)
		})
	}
}

func TestACardThatGoesInDuringAFailedResetGetsNoLineFromBeforeIt(t *testing.T) {
	for at := 50 * time.Millisecond; at < 500*time.Millisecond; at += 50 * time.Millisecond {
		forEach(t, func(k kind) bool { return k.name == "GemCore" }, func(t *testing.T, r *rig) {
			r.Insert(0, processor(""))
			c := r.serve(1)
			time.Sleep(5 * time.Second)
			lines := newBatch(t, c.engine)
			defer time.AfterFunc(at, func() { r.Insert(0, processor(t0ATR)) }).Stop()
			if lines.run(scard.OpATR, "") == "1503" {
				require.Equal(t, "1521", lines.run(scard.OpData, verifyPIN))
			}
		})
	}
}

func TestACardThatGoesInBetweenTheOtherSlotsCommandsIsFollowed(t *testing.T) {
	forEach(t, func(k kind) bool { return k.name == "GemCore" }, func(t *testing.T, r *rig) {
		r.Insert(0, card.New(card.Config{ATR: hextest.Bytes(t0ATR), Think: time.Second}))
		r.Insert(1, processor(t0ATR))
		neighbour, own := r.serve(1), r.serve(2)
		time.Sleep(5 * time.Second)
		neighbour.line("CT_ATR")
		time.AfterFunc(100*time.Millisecond, func() { r.swap(1, processor(t0ATR)) }) // while it is being powered
		neighbour.data(getSerial)
		time.Sleep(time.Second)

		var running sync.WaitGroup
		defer running.Wait()
		running.Go(func() { neighbour.data(getSerial) })
		time.Sleep(700 * time.Millisecond)
		require.Equal(t, ok, own.data(verifyPIN))
	})
}

// The time of a CT_CLOSE, which has no reply, adds to the wait for the next line's.
func TestCloseDoesNotWaitForTheOtherSlotsCommand(t *testing.T) {
	forEach(t, twoSlots, func(t *testing.T, r *rig) {
		closed := card.New(card.Config{ATR: card.ZebraATR()})
		r.Insert(0, card.New(card.Config{ATR: hextest.Bytes(t0ATR), Think: 2 * time.Second}))
		r.Insert(1, closed)
		neighbour, own := r.serveBoth()
		require.Equal(t, ok, own.data(verifyPIN))
		neighbour.line("CT_ATR")
		var running sync.WaitGroup
		running.Go(func() { neighbour.data(getSerial) })
		time.Sleep(500 * time.Millisecond)

		start := time.Now()
		own.line("CT_CLOSE")
		assert.Less(t, time.Since(start), time.Second)
		running.Wait()
		time.Sleep(time.Second)
		r.Inspect(func() { assert.False(t, closed.Powered()) })
		require.Equal(t, "06006982", own.data("00D60000024869"))
	})
}
