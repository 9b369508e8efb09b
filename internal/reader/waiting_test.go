package reader_test

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/engine"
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
