package memcard_test

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/engine"
	"scardgw/internal/reader/chipdrive"
	"scardgw/internal/sim"
	"scardgw/internal/sim/chip"
	simdrive "scardgw/internal/sim/chipdrive"
	"scardgw/internal/testutil/hextest"
	"scardgw/towitoko"
)

// rig is the real driver on a simulated CHIPDRIVE.
type rig struct {
	testing.TB
	line *sim.Line
	slot engine.Slot
	ctx  context.Context
}

func newRig(t testing.TB, card sim.Card) *rig {
	return newRigOn(t, card, simdrive.Micro, sim.Options{})
}

func newRigOn(t testing.TB, card sim.Card, model byte, opts sim.Options) *rig {
	t.Helper()
	r := &rig{TB: t, line: sim.NewLine(simdrive.New(simdrive.Config{Model: model}), opts), ctx: t.Context()}
	r.line.Insert(0, card)
	port, err := r.line.Open()
	require.NoError(t, err)
	reader, err := chipdrive.Open(r.ctx, port, chipdrive.Options{Allow: []towitoko.Model{towitoko.Model(model)}})
	require.NoError(t, err)
	r.slot, err = reader.Slot(0)
	require.NoError(t, err)
	return r
}

func (r *rig) tryReset() ([]byte, error) {
	return r.slot.Reset(r.ctx, time.Now().Add(3500*time.Millisecond))
}

// reset returns the header in hex.
func (r *rig) reset() string {
	r.Helper()
	header, err := r.tryReset()
	require.NoError(r, err)
	return fmt.Sprintf("% X", header)
}

func (r *rig) send(apdu []byte) []byte {
	r.Helper()
	response, err := r.slot.Transmit(r.ctx, apdu)
	require.NoError(r, err)
	return response
}

// expect takes commands and their responses in turn.
func (r *rig) expect(dialogue ...string) {
	r.Helper()
	for i := 0; i < len(dialogue); i += 2 {
		got := r.send(hextest.Bytes(dialogue[i]))
		require.Equal(r, fmt.Sprintf("% X", hextest.Bytes(dialogue[i+1])), fmt.Sprintf("% X", got), dialogue[i])
	}
}

func readAPDU(addr, n int) []byte {
	if n > 256 {
		return []byte{0x00, 0xB0, byte(addr >> 8), byte(addr), 0x00, byte(n >> 8), byte(n)}
	}
	return []byte{0x00, 0xB0, byte(addr >> 8), byte(addr), byte(n)}
}

func writeAPDU(addr int, data []byte) []byte {
	if n := len(data); n > 255 {
		return append([]byte{0x00, 0xD6, byte(addr >> 8), byte(addr), 0x00, byte(n >> 8), byte(n)}, data...)
	}
	return append([]byte{0x00, 0xD6, byte(addr >> 8), byte(addr), byte(len(data))}, data...)
}

func eepromOf(card sim.Card) *chip.EEPROM {
	return card.(interface{ Contents() *chip.EEPROM }).Contents()
}

func named(name string) sim.Card {
	card, _ := chip.Named(name)
	return card
}

const (
	verify4442 = "00 20 00 00 03 123456"
	verify4428 = "00 20 00 00 02 1234"
	triesLeft  = "00 20 00 00"
	setSmall   = "FF A4 00 00 01 01"
	setLarge   = "FF A4 00 00 01 02"
)
