package ccid

import (
	"encoding/binary"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/sim/card"
	"scardgw/internal/testutil/hextest"
)

// ask sends a message with these last three header bytes and data. It returns the
// last reply's type, its last three header bytes, and its data.
func ask(r *Reader, kind byte, rest string) string {
	tail := hextest.Bytes(rest)
	message := binary.LittleEndian.AppendUint32([]byte{kind}, uint32(len(tail)-3))
	replies := r.Handle(append(append(message, 0, 7), tail...))
	last := replies[len(replies)-1].Message
	return strings.TrimSpace(fmt.Sprintf("%X %X %X", last[0], last[7:10], last[10:]))
}

func TestSlot(t *testing.T) {
	r := New(TPDU)
	assert.Len(t, r.Descriptor(), 54)
	assert.Equal(t, "80 42FE00", ask(r, powerOn, "000000"))
	r.Insert(card.New(card.Config{ATR: card.PlainT0ATR()}))
	assert.Equal(t, []byte{0x50, 0x03}, <-r.SlotChanges())
	assert.Equal(t, "81 010000", ask(r, getSlotStatus, "000000"))
	assert.Equal(t, "80 000000 3B021450", ask(r, powerOn, "000000"))
	assert.Equal(t, "80 000000 63C3", ask(r, xfrBlock, "000000 00200000"))
	assert.Equal(t, "82 000000 1300000A00", ask(r, setParameters, "000000 1300000A00"))
	assert.Equal(t, "80 41FE00", ask(r, xfrBlock, "000000 00200000"), "the card has not agreed to that rate")
	r.Insert(nil)
	assert.Equal(t, []byte{0x50, 0x02}, <-r.SlotChanges())
}

func TestLongCommands(t *testing.T) {
	powered := func(level Level) *Reader {
		r := New(level)
		r.Insert(card.New(card.Config{ATR: card.ZebraATR()}))
		ask(r, powerOn, "000000")
		return r
	}
	data := func(n int) string { return strings.Repeat("5A", n) }
	assert.Equal(t, "80 400100", ask(powered(ShortAPDU), xfrBlock, "000000 80EE0000 00012C"+data(300)))

	r := powered(ExtendedAPDU)
	assert.Equal(t, "80 000010", ask(r, xfrBlock, "000100 80EE0000 00012C"+data(200)))
	assert.Equal(t, "80 000001 "+data(261), ask(r, xfrBlock, "000200"+data(100)+"0000"))
	assert.Equal(t, "80 000002 "+data(39)+"9000", ask(r, xfrBlock, "001000"))
}

func TestSlowCardWinsTime(t *testing.T) {
	r := New(TPDU)
	r.Insert(card.New(card.Config{ATR: card.PlainT0ATR(), Think: 700 * time.Millisecond}))
	ask(r, powerOn, "000000")
	replies := r.Handle(hextest.Bytes("6F 04000000 00 07 000000 00200000"))
	require.Equal(t, []Reply{
		{500 * time.Millisecond, hextest.Bytes("80 00000000 00 07 800100")},
		{200 * time.Millisecond, hextest.Bytes("80 02000000 00 07 000000 63C3")},
	}, replies)
}
