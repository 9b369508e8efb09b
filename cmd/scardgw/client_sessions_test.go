package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/engine"
	"scardgw/internal/sim/card"
	"scardgw/internal/sim/chip"
	"scardgw/scard"
)

func TestClientCommandsWhereOnlyAResetStartsASession(t *testing.T) {
	hangs := func(apdu []byte) card.Mishap {
		if apdu[1] == 0x10 {
			return card.PulledAfter
		}
		return card.NoMishap
	}
	r := newClientRigWith(t, card.Config{ATR: card.PlainT0ATR(), Mishap: hangs}, engine.Config{RequireATR: true, ResumeTimeout: -1})
	assert.Equal(t, exitOK, r.run("atr", "").code)
	assert.Contains(t, r.run("send 8030000004", "").stdout, "< 00 00 00 01 ")
	assert.Equal(t, exitOK, r.run("run -", "8030000004\nreset\n8030000004").code)
	assert.Contains(t, r.run("run -", "8010000008\n8030000004").stderr, "line 1: NAK 0x22")
	assert.EqualValues(t, 4, r.ran.Load())
	assert.Contains(t, r.run("send 8030000004", "").stderr, "NAK 0x10", "and not the 21 that follows it")

	r.line.Insert(0, chip.NewSLE4442())
	require.Eventually(t, func() bool { return r.engine.State().CardPresent }, time.Minute, time.Millisecond)
	assert.Equal(t, exitOK, r.run("send 00B0000004", "").code)
	assert.Equal(t, exitOK, r.run("dump", "").code)
}

// holdCard starts another client's session, and returns what ends it.
func (r *clientRig) holdCard() (release func()) {
	holder := r.engine.Connect(engine.Peer{Name: "holder"})
	_, err := holder.Do(r.t.Context(), scard.Command{Op: scard.OpATR})
	require.NoError(r.t, err)
	return holder.Close
}

func TestSendThatWaitedNeverReachesTheNextCard(t *testing.T) {
	for _, requireATR := range []bool{false, true} {
		r := newClientRigWith(t, card.Config{}, engine.Config{RequireATR: requireATR, BusyTimeout: time.Minute})
		release := r.holdCard()
		sent := make(chan clientOutput)
		go func() { sent <- r.run("send 8030000004", "") }()
		require.Eventually(t, func() bool { return r.engine.State().Waiting == 1 }, time.Minute, time.Millisecond)
		r.line.Insert(0, card.New(card.Config{ATR: card.ZebraATR(), Ran: func(_, _ []byte) { t.Error("the next card ran a command") }}))
		release()
		assert.Contains(t, (<-sent).stderr, "NAK 0x21")
	}
}

func TestRawCommandsGetEveryByteAndSendTheCardNothingElse(t *testing.T) {
	for _, size := range []int{254, 255, 256, 510, 511} {
		for _, next := range []string{"00A50000", "00C0000001"} {
			r := newClientRig(t, card.Config{App: func(apdu []byte) []byte {
				if apdu[1] == 0xA1 {
					return append(bytes.Repeat([]byte{0xAA}, size), 0x61, 0x01)
				}
				return []byte{apdu[1], 0x90, 0x00}
			}})
			var got struct{ Results []struct{ Data, SW string } }
			require.NoError(t, json.Unmarshal([]byte(r.run("run --raw --json -", "00A10000\n"+next).stdout), &got))
			assert.Equal(t, fmt.Sprintf("[{%s 6101} {%s 9000}]", strings.Repeat("AA", size), next[2:4]), fmt.Sprint(got.Results))
			assert.EqualValues(t, 2, r.ran.Load())
		}
	}
}
