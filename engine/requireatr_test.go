package engine_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/engine"
	"scardgw/internal/sim/card"
)

func exact(s setup) setup {
	s.engine.RequireATR = true
	return s
}

// Each way to end a session returns the connection that goes on.
var sessionEnds = map[string]func(*rig, client) client{
	"CT_CLOSE": func(_ *rig, c client) client { c.release(); return c },
	"a swap":   func(r *rig, c client) client { r.swap(t1ATR); return c },
	"a swap, across a hang-up": func(r *rig, c client) client {
		c.Close()
		r.swap(t1ATR)
		return r.connect("alice")
	},
	"a failed exchange": func(r *rig, c client) client {
		r.insert(t1ATR, card.Config{})
		require.Equal(r.tb, "NAK 0x22", c.data(getSerial))
		return c
	},
	"a failed CT_ATR": func(r *rig, c client) client {
		r.line.Insert(0, nil)
		require.Equal(r.tb, "NAK 0x10", c.atr())
		r.line.Insert(0, r.card)
		return c
	},
	"a lost reader": func(r *rig, c client) client {
		r.line.Unplug()
		require.Equal(r.tb, "NAK 0x23", c.data(getSerial))
		r.line.Plug()
		time.Sleep(time.Second)
		return c
	},
	"silence": func(_ *rig, c client) client { time.Sleep(11 * time.Minute); return c },
	"silence, with another client waiting": func(r *rig, c client) client {
		time.Sleep(engine.DefaultIdleTimeout)
		closeAfterATR(r.connect("bob"))
		return c
	},
	"a hang-up, and the resume time-out": func(r *rig, c client) client {
		c.Close()
		time.Sleep(engine.DefaultResumeTimeout + time.Second)
		return r.connect("alice")
	},
	"a hang-up, and another client's turn": func(r *rig, c client) client {
		c.Close()
		closeAfterATR(r.connect("bob"))
		return r.connect("alice")
	},
	"a hang-up, and the next connection's CT_CLOSE": func(r *rig, c client) client {
		c.Close()
		next := r.connect("alice")
		next.release()
		return next
	},
}

func closeAfterATR(c client) {
	require.Equal(c.tb, t1ATR, c.atr())
	c.release()
}

func TestWithRequireATROnlyAResetStartsASession(t *testing.T) {
	for name, end := range sessionEnds {
		t.Run(name, func(t *testing.T) {
			run(t, exact(t1Card), func(t *testing.T, r *rig, c client) {
				require.Equal(t, ended, c.data(verifyPIN))
				require.Equal(t, t1ATR, c.atr())
				require.Equal(t, serialNumber, c.data(getSerial))
				c = end(r, c)
				for range 3 {
					require.Equal(t, ended, c.data(verifyPIN))
					time.Sleep(time.Hour)
				}
				c.Close()
				c = r.connect("alice")
				require.Equal(t, ended, c.data(verifyPIN))
				require.Equal(t, []string{getSerial}, r.commandsRun())

				require.Equal(t, t1ATR, c.atr())
				require.Equal(t, "9000", c.data(verifyPIN))
			})
		})
	}
}

func TestWithRequireATRASessionIsStillCarriedOn(t *testing.T) {
	run(t, exact(slowCard), func(t *testing.T, r *rig, first client) {
		first.atr()
		first.Close()
		require.Equal(t, "9000", r.once("alice", verifyPIN))

		second := r.connect("alice")
		require.Equal(t, "9000", second.data(isVerified))
		third := r.connect("alice") // before the hang-up is noticed
		reply := later(func() string { return third.data(isVerified) })
		second.Close()
		require.Equal(t, "9000", <-reply)

		third.giveUpOn(getSerial)
		require.Equal(t, "9000", r.once("alice", isVerified))
	})
	s := exact(t1Card)
	s.engine.ResumeTimeout = -1
	run(t, s, func(t *testing.T, r *rig, first client) {
		first.atr()
		first.Close()
		require.Equal(t, ended, r.once("alice", verifyPIN))
	})
}

func TestWithRequireATRAStrayCommandDisturbsNobody(t *testing.T) {
	run(t, exact(t1Card), func(t *testing.T, r *rig, alice client) {
		alice.atr()
		alice.data(verifyPIN)
		time.Sleep(engine.DefaultIdleTimeout)
		for _, name := range []string{"bob", "alice"} {
			reply, took := timed(func() string { return r.once(name, getSerial) })
			require.Equal(t, ended, reply)
			require.Less(t, took, 300*time.Millisecond)
		}
		alice.Close()
		require.Equal(t, ended, r.once("bob", getSerial))
		require.Equal(t, "9000", r.once("alice", isVerified))
	})
}
