package pcsc

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/sim/card"
	"scardgw/internal/testutil/sim/pcscd"
	"scardgw/scard"
)

// ledger notes what the cards really did. The daemon's lock guards it.
type ledger struct {
	rng       *rand.Rand
	responses map[uint16][][]byte // by the command's P1 and P2
}

// newCard answers with its own number, and how many commands it has run.
func (l *ledger) newCard(number byte) *card.Processor {
	var ran byte
	return card.New(card.Config{
		ATR: [][]byte{{0x3B, 0x01, number}, {0x3B, 0x81, 0x01, number, 0x80 ^ number}}[number%2],
		App: func(apdu []byte) []byte {
			ran++
			id, response := binary.BigEndian.Uint16(apdu[2:]), []byte{number, ran, 0x90, 0x00}
			l.responses[id] = append(l.responses[id], response)
			return response
		},
		Mishap: func([]byte) card.Mishap { return card.Mishap(max(0, l.rng.IntN(80)-75)) },
	})
}

// runUnderMishaps runs commands through an engine, and returns how many were answered.
func runUnderMishaps(t *testing.T, b backEnd, seed uint64, commands int) (answered int) {
	l := &ledger{rand.New(rand.NewPCG(seed, 1)), map[uint16][][]byte{}}
	rng := rand.New(rand.NewPCG(seed, 2))
	d := pcscd.New(pcscd.Options{})
	t.Cleanup(d.Close)
	d.SetMishaps(func(pcscd.Call) pcscd.Mishap { return pcscd.Mishap(max(0, l.rng.IntN(200)-195)) })
	client := serve(t, anyReader(b.reach(d)))

	var sessionCard []byte
	for id := range uint16(commands) {
		time.Sleep(110 * time.Millisecond)
		synctest.Wait()
		switch n := rng.IntN(40); {
		case n < 4 || id == 0:
			d.Insert(0, l.newCard(byte(id)))
		case n == 4:
			d.Restart()
		case n == 5:
			d.Unplug(0)
			d.Plug(0)
		}
		start := time.Now()
		response, err := client.do(t.Context(), scard.Command{Op: scard.OpData, APDU: []byte{0x00, 0xCA, byte(id >> 8), byte(id), 2}})
		require.Less(t, time.Since(start), 70*time.Second)
		var ran [][]byte
		synctest.Wait()
		d.Inspect(func() { ran = l.responses[id] })
		require.LessOrEqual(t, len(ran), 1, "a command ran twice")
		if sessionCard != nil && len(ran) > 0 {
			require.Equal(t, sessionCard, ran[0][:1], "a command reached another card")
		}
		switch nak, _ := errors.AsType[*scard.Error](err); {
		case err == nil:
			require.Equal(t, [][]byte{response}, ran)
			sessionCard = response[:1]
			answered++
		case nak.Code == scard.CodeExchangeFailed:
			sessionCard = nil
		default:
			require.Empty(t, ran, "it ran, despite %v", err)
			if nak.Code == scard.CodeSessionEnded {
				sessionCard = nil
			}
		}
	}
	return answered
}

func TestUnderMishapsEachReplyIsTrueOrAnError(t *testing.T) {
	const seeds, commands = 45, 60
	var answered int
	for seed := range uint64(seeds) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { answered += runUnderMishaps(t, backEnds[seed%3], seed, commands) })
		})
	}
	assert.Greater(t, answered, seeds*commands/3)
}
