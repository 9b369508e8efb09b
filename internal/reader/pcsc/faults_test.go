package pcsc

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/engine"
	"scardgw/internal/sim/card"
	"scardgw/internal/sim/pcscd"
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

// weather runs commands through an engine, and returns how many were answered.
func weather(t *testing.T, seed uint64, commands int) (answered int) {
	l := &ledger{rand.New(rand.NewPCG(seed, 1)), map[uint16][][]byte{}}
	rng := rand.New(rand.NewPCG(seed, 2))
	d := pcscd.New(pcscd.Options{})
	defer d.Close()
	d.SetFaults(func(pcscd.Call) pcscd.Fault { return pcscd.Fault(max(0, l.rng.IntN(200)-195)) })
	e := engine.New(engine.Config{Open: func(ctx context.Context) (engine.Reader, error) { return Open(ctx, Options{Dial: d.Dial}) }})
	defer e.Close()
	client := e.Connect(engine.Peer{})
	defer client.Close()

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
		response, err := client.Do(t.Context(), scard.Command{Op: scard.OpData, APDU: []byte{0x00, 0xCA, byte(id >> 8), byte(id), 2}})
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

func TestUnderFaultsEachReplyIsTrueOrAnError(t *testing.T) {
	const seeds, commands = 25, 60
	var answered int
	for seed := range uint64(seeds) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { answered += weather(t, seed, commands) })
		})
	}
	assert.Greater(t, answered, seeds*commands/3)
}

// playback is a daemon that takes anything and replies with fixed bytes.
type playback struct {
	net.Conn
	replies *bytes.Reader
}

func (p playback) Read(b []byte) (int, error) { return p.replies.Read(b) }
func (playback) Write(b []byte) (int, error)  { return len(b), nil }
func (playback) Close() error                 { return nil }

func FuzzTransmitReply(f *testing.F) {
	for _, m := range []transmitMessage{{ResponseLength: 2}, {}, {ResponseLength: 1 << 31}, {ResponseLength: 2, result: result{cardWasRemoved}}} {
		reply, err := binary.Append(nil, binary.NativeEndian, m)
		require.NoError(f, err)
		f.Add(append(reply, 0x90, 0x00))
	}
	f.Fuzz(func(t *testing.T, reply []byte) {
		const statusReply = "\x00\x00\x00\x00\x00\x00\x00\x00"
		r := reader{card: 1, active: protocolT1}
		r.client.conn = playback{replies: bytes.NewReader(append([]byte(statusReply), reply...))}
		response, err := r.Transmit(t.Context(), []byte{0, 0, 0, 0})
		if err != nil {
			require.NotErrorIs(t, err, engine.ErrNotSent)
			return
		}
		require.GreaterOrEqual(t, len(response), 2)
		require.Equal(t, []uint32{uint32(len(response)), 0}, []uint32{binary.NativeEndian.Uint32(reply[24:]), binary.NativeEndian.Uint32(reply[28:])})
		require.Equal(t, reply[32:32+len(response)], response)
	})
}

func FuzzReaderTable(f *testing.F) {
	f.Add([]byte("Virtual PCD 00 00"), "pcd")
	f.Add(bytes.Repeat([]byte{0xFE}, 400), "")
	f.Fuzz(func(t *testing.T, start []byte, part string) {
		raw := make([]byte, 16*184)
		copy(raw, start)
		var table readerTable
		_, err := binary.Decode(raw, binary.NativeEndian, &table)
		require.NoError(t, err)
		r := reader{client: client{conn: playback{replies: bytes.NewReader(raw)}}}
		if r.name, err = table.choose(part); err != nil {
			require.NotContains(t, err.Error(), "\n")
			return
		}
		require.NotContains(t, r.String(), "\n")
		state, err := r.state(t.Context())
		if err != nil {
			require.ErrorContains(t, err, "does not answer pcscd")
			return
		}
		require.LessOrEqual(t, len(state.atr()), 33)
	})
}
