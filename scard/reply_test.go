package scard_test

import (
	"errors"
	"fmt"
	"io"
	"testing"

	"github.com/stretchr/testify/assert"

	"scardgw/internal/testutil/hextest"
	"scardgw/scard"
)

// The replies in Zebra's manual.
const (
	zebraATR    = "3B E3 00 FF 91 81 71 26 44 00 54 54 54"
	zebraSerial = "C9 1C 92 AA 66 19 A0 00 90 00"
)

func TestAppendReply(t *testing.T) {
	h := hextest.Bytes
	noCard := fmt.Errorf("wrapped: %w", &scard.Error{Code: scard.CodeNoCard})
	for name, c := range map[string]struct {
		op      scard.Op
		ascii   bool
		payload []byte
		err     error
		want    []byte
	}{
		"ATR":               {op: scard.OpATR, payload: h(zebraATR), want: h("06 0D" + zebraATR)},
		"ATR in ASCII":      {op: scard.OpATR, ascii: true, payload: h(zebraATR), want: []byte("\x060D3BE300FF918171264400545454")},
		"data":              {op: scard.OpData, payload: h(zebraSerial), want: h("06 08" + zebraSerial)},
		"data in ASCII":     {op: scard.OpData, ascii: true, payload: h(zebraSerial), want: []byte("\x0608C91C92AA6619A0009000")},
		"any status is ACK": {op: scard.OpData, payload: h("6A 82"), want: h("06 00 6A 82")},
		"255 bytes":         {op: scard.OpData, payload: make([]byte, 257), want: append(h("06 FF"), make([]byte, 257)...)},
		"256 bytes":         {op: scard.OpData, payload: make([]byte, 258), want: h("15 22")},
		"half a status":     {op: scard.OpData, payload: h("90"), want: h("15 22")},
		"close":             {op: scard.OpClose},
		"close in ASCII":    {op: scard.OpClose, ascii: true},
		"NAK":               {op: scard.OpATR, err: noCard, want: h("15 10")},
		"NAK in ASCII":      {op: scard.OpData, ascii: true, payload: h("90 00"), err: noCard, want: h("15 10")},
		"bad line":          {err: &scard.Error{Code: scard.CodeBadOperation}, want: h("15 12")},
		"error of no code":  {op: scard.OpData, err: io.EOF, want: h("15 22")},
	} {
		got := scard.AppendReply([]byte("kept"), scard.Command{Op: c.op, ASCII: c.ascii}, c.payload, c.err)
		assert.Equal(t, append([]byte("kept"), c.want...), got, name)
	}
}

func TestCodes(t *testing.T) {
	want := []scard.Code{0x02, 0x03, 0x10, 0x11, 0x12, 0x16, 0x20, 0x21, 0x22, 0x23}
	assert.Equal(t, want, scard.Codes())
	assert.Equal(t, want, []scard.Code{
		scard.CodeUnsupported, scard.CodeNoATR, scard.CodeNoCard, scard.CodeWrongReader, scard.CodeBadOperation,
		scard.CodeBadLength, scard.CodeBusy, scard.CodeSessionEnded, scard.CodeExchangeFailed, scard.CodeUnreachable,
	})
	assert.Equal(t, "0x02", scard.CodeUnsupported.String())
	assert.Equal(t, "unknown error code", scard.Code(0x7F).Meaning())
}

func TestError(t *testing.T) {
	assert.EqualError(t, &scard.Error{Code: scard.CodeNoCard}, "NAK 0x10: no card is in the reader")
	cause := errors.New("unplugged")
	err := &scard.Error{Code: scard.CodeUnreachable, Cause: cause}
	assert.EqualError(t, err, "NAK 0x23: unplugged")
	assert.ErrorIs(t, err, cause)
}
