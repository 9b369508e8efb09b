package reader_test

import (
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/config"
	"scardgw/internal/sim/card"
	"scardgw/internal/sim/chip"
	"scardgw/internal/testutil/hextest"
	"scardgw/scard"
)

// isOnGBP leaves out TLP224, on which a search for a memory card outlasts the other slot's wait.
func isOnGBP(k kind) bool { return isGemCore(k) && k.cfg.Transport != config.TransportTLP224 }

// serveBoth returns a client for each slot, once both have found their cards.
func (r *rig) serveBoth() (first, second client) {
	first = r.serve(1)
	second = r.serve(2)
	time.Sleep(8100 * time.Millisecond)
	return first, second
}

func TestAnIdleMemoryCardIsPoweredAndNotRead(t *testing.T) {
	forEach(t, isOnGBP, func(t *testing.T, r *rig) {
		r.Insert(0, processor(t0ATR))
		busy, _ := r.serveBoth()
		commands := r.gbpCommands()
		for _, name := range chip.Names() {
			idle, eeprom := namedChip(name)
			r.swap(1, idle)
			time.Sleep(time.Second)
			busy.line("CT_ATR")
			start := time.Now()
			require.Equal(t, serialReply, busy.data(getSerial))
			require.Less(t, time.Since(start), 500*time.Millisecond, name)
			busy.line("CT_CLOSE")
			r.Inspect(func() { assert.Zero(t, eeprom.Writes, name) })
		}
		r.Inspect(func() {
			for code, want := range map[string]bool{"1A": true, "1B": false, "1C": false, "1D": false, "1E": false} {
				wasSent := slices.ContainsFunc(*commands, func(c string) bool { return strings.HasPrefix(c, code) })
				assert.Equal(t, want, wasSent, "command %s, for the second slot", code)
			}
		})
	})
}

func TestAWatchedMemoryCardIsFollowed(t *testing.T) {
	for want, swaps := range map[string]bool{"15": true, "06": false} {
		forEach(t, isOnGBP, func(t *testing.T, r *rig) {
			lines := newBatch(t, besideSlowCommand(t, r, 900*time.Millisecond, chip.NewSLE4442()))
			if swaps {
				go r.swap(1, chip.NewSLE4442())
			}
			require.Equal(t, "06", lines.run(scard.OpATR, "")[:2])
			require.Equal(t, want, lines.run(scard.OpData, "00B0000004")[:2])
		})
	}
}

func TestASlowIdleCardHoldsUpOneCommandAndEndsNoSession(t *testing.T) {
	forEach(t, isGemCore, func(t *testing.T, r *rig) {
		r.Insert(0, processor(t0ATR))
		r.Insert(1, card.New(card.Config{ATR: hextest.Bytes("3B0F000102030405060708090A0B0C0D0E"), ATRGap: 900 * time.Millisecond}))
		busy, _ := r.serveBoth()
		require.Equal(t, serialReply, busy.data(getSerial))
		busy.line("CT_CLOSE")
		require.Equal(t, serialReply, busy.inTime(t, "CT_DATA 10 "+getSerial))
	})
}

func TestTheOtherSlotsSessionsLeaveAVerifiedPINAlone(t *testing.T) {
	forEach(t, twoSlots, func(t *testing.T, r *rig) {
		r.Insert(0, processor(t0ATR))
		r.Insert(1, processor(t0ATR))
		busy, idle := r.serveBoth()
		require.Equal(t, serialReply, busy.data(getSerial))
		require.Equal(t, ok, idle.data(verifyPIN))
		for range 2 {
			require.Equal(t, serialReply, busy.data(getSerial))
			busy.line("CT_CLOSE")
		}
		require.Equal(t, ok, idle.data("00D60000024869"))

		require.Equal(t, serialReply, busy.data(getSerial))
		idle.line("CT_CLOSE")
		require.Equal(t, serialReply, busy.data(getSerial))
		require.Equal(t, "06006982", idle.data("00D60000024869"))
	})
}

func TestALineBehindTheOtherSlotsSearchRunsOnItsOwnCardOnly(t *testing.T) {
	for _, name := range []string{"sle4442", "sle4428", "24c16"} {
		for want, swaps := range map[string]bool{"1521": true, ok: false} {
			forEach(t, isOnGBP, func(t *testing.T, r *rig) {
				searched, _ := namedChip(name)
				r.Insert(0, searched)
				r.Insert(1, processor(t0ATR))
				neighbour, own := r.serveBoth()
				var running sync.WaitGroup
				defer running.Wait()
				running.Go(func() { neighbour.line("CT_ATR") })
				time.Sleep(100 * time.Millisecond)

				lines := newBatch(t, own.engine)
				if swaps {
					r.Insert(1, nil)
					time.AfterFunc(350*time.Millisecond, func() { r.Insert(1, processor(t0ATR)) })
				}
				lines.run(scard.OpATR, "")
				require.Equal(t, want, lines.run(scard.OpData, verifyPIN), name)
			})
		}
	}
}
