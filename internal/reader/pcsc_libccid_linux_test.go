//go:build interop

package reader_test

import (
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/require"

	"scardgw/config"
	"scardgw/internal/reader"
	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/testutil/ccid"
	"scardgw/internal/testutil/pcscd"
)

var libccid = kind{name: "libccid", cfg: config.Reader{Driver: "pcsc"}, attach: attachTwin, takesProcessor: true, isOnRealTime: true}

func newTwinRig(t *testing.T) *rig { return &rig{attachTwin(t), libccid, t} }

// The suite's cards speak T=0 and T=1.
func TestInteropConformanceThroughLibccid(t *testing.T) {
	if _, inside := pcscd.Isolate(t); !inside {
		return
	}
	t.Run("an ATR without its check byte", func(t *testing.T) {
		r := newTwinRig(t)
		r.Insert(0, processor(zebraATR))
		require.Equal(t, "1503", r.serve(1).line("CT_ATR"), "libccid sets no protocol for it")
	})

	// This process runs no other test.
	zebraATR += "4B"
	atrs[0] = zebraATR
	t1ATRs[0] = zebraATR
	kinds = []kind{libccid}
	t.Run("replies", TestSameReplies)
	t.Run("protocol habits", TestSameProtocolHabits)
	t.Run("error codes", TestSameErrorCodes)
	t.Run("swaps", TestSwappedCardIsLeftAlone)
	t.Run("unplugging", TestUnplugging)
	t.Run("slow cards", TestSlowCardGetsItsTime)
	t.Run("empty slot", TestEmptySlotAndMissingReader)
	t.Run("mishaps", TestNoCommandTwiceUnderMishaps)
}

// This is the limit that the README and docs/pcsc.md state.
func TestInteropLibccidRepeatsACommandAfterThreeDamagedReplies(t *testing.T) {
	if _, inside := pcscd.Isolate(t); !inside {
		return
	}
	r := newTwinRig(t)
	c := r.serve(1)
	for damaged, want := range map[int]string{2: "0604000000019000", 3: "0604000000029000"} {
		r.Insert(0, processor(atrs[2]))
		c.line("CT_ATR")
		r.hardware.(*twin).SetHabits(ccid.Habits{DamagesBlock: func() bool {
			damaged--
			return damaged >= 0
		}})
		require.Equal(t, want, c.data("8030000004"))
	}
}

// twin is a simulated CCID reader behind the real pcscd and libccid.
type twin struct {
	pcscd.Twin
	t    *testing.T
	stop func()
}

func attachTwin(t *testing.T) hardware {
	tw := &twin{Twin: pcscd.NewTwin("Twin"), t: t}
	tw.Plug()
	return tw
}

func (tw *twin) Plug()   { tw.stop = pcscd.StartTwins(tw.t, tw.Twin) }
func (tw *twin) Unplug() { tw.stop() }

func (tw *twin) Insert(_ int, c sim.Card) {
	processor, _ := c.(*card.Processor) // nil empties the slot
	tw.Swap(tw.t, processor)
}

func (*twin) prepare(cfg config.Reader) (reader.Open, error) { return new(reader.Pool).Prepare(cfg) }

// disturb damages T=1 blocks, but never three in a row: the test above is about that.
func (tw *twin) disturb(seed uint64) {
	rng := rand.New(rand.NewPCG(seed, 0))
	var inARow int
	tw.SetHabits(ccid.Habits{DamagesBlock: func() bool {
		inARow++
		if inARow == 3 || rng.IntN(5) > 0 {
			inARow = 0
		}
		return inARow > 0
	}})
}
