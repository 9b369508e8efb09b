package engine_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/internal/sim/card"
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
