package memcard_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/engine"
	"scardgw/internal/sim"
	simdrive "scardgw/internal/sim/chipdrive"
	"scardgw/internal/testutil/hextest"
)

// A hand takes longer than this, but an I2C chip obeys at once, so the few
// milliseconds between a status query and the next command are beyond any guard.
const swapTime = 30 * time.Millisecond

func TestSwappedCardIsNeverTouched(t *testing.T) {
	for _, c := range [][3]string{
		{"sle4442", triesLeft, verify4442}, {"sle4442", verify4442, verify4442}, {"sle4428", triesLeft, verify4428},
		{"sle4428", triesLeft, "00 24 00 00 04 1234 0000"}, {"kvk", triesLeft, longWrite},
		{"24c16", setSmall, longWrite}, {"24c64", setLarge, longWrite}, {"24c64", setLarge, longRead},
	} {
		run(t, c[0]+" "+c[2][:5], func(t *testing.T) {
			for delay, failed := time.Duration(0), true; failed; delay += 3 * time.Millisecond {
				r, next := newRigOn(t, named(c[0]), simdrive.Micro, sim.Options{Paced: true}), named(c[0])
				r.reset()
				r.send(hextest.Bytes(c[1]))
				swapped := make(chan struct{})
				time.AfterFunc(delay, func() {
					r.line.Insert(0, nil)
					time.Sleep(swapTime)
					r.line.Insert(0, next)
					close(swapped)
				})
				_, err := r.slot.Transmit(r.ctx, hextest.Bytes(c[2]))
				<-swapped
				require.Zero(t, eepromOf(next).Writes, delay)
				failed = err != nil
				if !failed {
					require.Greater(t, delay, 50*time.Millisecond, "only a swap after the command lets it succeed")
				}
				presence, err := r.slot.Status(r.ctx)
				require.NoError(t, err)
				require.Equal(t, engine.NewCard, presence, "the engine still hears of the swap")
			}
		})
	}
}
