package reader_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/engine"
	"scardgw/internal/sim"
	"scardgw/internal/sim/chip"
)

// These tests have a client wait behind a session for nearly all of the busy time-out,
// which leaves a reset the least time that it can get.

// queueBehindSession returns a client whose next line waits until 2.8 s from now, and
// then for the power-off. The session's card gives way to next before that.
func (r *rig) queueBehindSession(next sim.Card) client {
	r.Insert(0, processor(t0ATR))
	if !r.takesProcessor {
		r.Insert(0, chip.NewSLE4442())
	}
	holder := r.serve(1)
	time.Sleep(5 * time.Second)
	require.Equal(r.t, "06", holder.line("CT_ATR")[:2])
	time.AfterFunc(time.Second, func() { r.swap(0, next) })
	time.AfterFunc(2800*time.Millisecond, func() { holder.line("CT_CLOSE") })
	return client{holder.engine.Connect(engine.Peer{}), holder.engine}
}

func TestMissingCardOrATRIsReportedInTimeAfterAQueue(t *testing.T) {
	forEach(t, all, func(t *testing.T, r *rig) {
		require.Equal(t, "1510", r.queueBehindSession(nil).inTime(t, "CT_ATR"))
	})
	forEach(t, all, func(t *testing.T, r *rig) {
		c := r.queueBehindSession(processor(""))
		require.Equal(t, "1503", c.inTime(t, "CT_ATR"))
		require.Equal(t, "1503", c.inTime(t, "CT_ATR"), "the reader is still there")
	})
}

func TestLostReaderIsReportedInTimeAfterAQueue(t *testing.T) {
	for at := 2800 * time.Millisecond; at < 3600*time.Millisecond; at += 150 * time.Millisecond {
		t.Run(fmt.Sprint(at), func(t *testing.T) {
			forEach(t, all, func(t *testing.T, r *rig) {
				c, lose := r.queueBehindSession(processor("")), r.Unplug
				if line, ok := r.hardware.(*serialHardware); ok {
					lose = func() { line.SetMishaps(sim.RandomMishaps(0, 1, sim.Lose)) }
				}
				defer time.AfterFunc(at, lose).Stop()
				require.Contains(t, []string{"1523", "1520", "1503"}, c.inTime(t, "CT_ATR"))
			})
		})
	}
}

func TestProcessorCardsAreFoundAfterAQueue(t *testing.T) {
	for _, atr := range atrs[1:] { // the first lacks its TCK, which is waited for
		forEach(t, takesProcessor, func(t *testing.T, r *rig) {
			c := r.queueBehindSession(processor(atr))
			reply := c.inTime(t, "CT_ATR")
			needsLongSearch := strings.Contains(r.name, "second-reset") || strings.Contains(r.name, "late-atr") || strings.Contains(r.name, "at once")
			if reply == "1503" && needsLongSearch {
				reply = c.inTime(t, "CT_ATR")
			}
			require.Equal(t, fmt.Sprintf("06%02X%s", len(atr)/2, atr), reply)
		})
	}
}

func TestSLECardsAreFoundAfterAQueue(t *testing.T) {
	for name, tries := range map[string]string{"sle4442": "060063C3", "sle4428": "060063C8"} {
		t.Run(name, func(t *testing.T) {
			forEach(t, func(k kind) bool { return k.takesMemory && !k.reachesOnePage }, func(t *testing.T, r *rig) {
				inserted, _ := chip.Named(name)
				c := r.queueBehindSession(inserted)
				require.Regexp(t, "^06.."+r.memoryATRPrefix+"[0-9A-F]{8}$", c.line("CT_ATR"))
				require.Equal(t, tries, c.data(isVerified), "it has not been taken for a phone card")
			})
		})
	}
}
