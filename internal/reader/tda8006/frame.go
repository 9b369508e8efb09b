package tda8006

import (
	"encoding/binary"
	"errors"
	"fmt"
)

// A frame is the pattern, the sender's frame number, the whole frame's length
// in two bytes, a control byte, and parameters (III.3). Nothing is escaped and
// there is no checksum.
const (
	pattern   = 0x7E
	headerLen = 5

	// maxReply is the vendor's limit for any frame. Yet it allows 255 bytes for
	// the card (IV.3.3), which need maxCommand.
	maxReply   = 263
	maxCommand = 265
)

// control says what a frame is. Its high nibble is 0 for the reader itself, or
// the number of a card slot (IV.1).
type control byte

const (
	ctlReceipt control = 0x00
	ctlRefusal control = 0x01 // the vendor's "error detection"
	ctlAlive   control = 0x04
	ctlRestart control = 0x05
)

// The low nibbles of a slot's frames.
const (
	opReset      control = 0x0
	opDisconnect control = 0x1
	opSend       control = 0x2
	opRequest    control = 0x3
	opClock      control = 0x4
	opAnswer     control = 0x7
	opPresent    control = 0x9
	opAbsent     control = 0xA
	opCardError  control = 0xB
	opPTS        control = 0xC
)

// on addresses an operation to a slot, counted from 0.
func (c control) on(slot int) control { return control(slot+1)<<4 | c }

// slot is -1 for a frame about the reader itself.
func (c control) slot() int { return int(c>>4) - 1 }

func (c control) op() control { return c & 0x0F }

// carries reports whether the reader sends such a frame with n parameters.
func (c control) carries(n int) bool {
	switch {
	case c == ctlReceipt, c == ctlRefusal:
		return n == 1
	case c == ctlAlive:
		return n == 2
	case c.slot() < 0 || c.slot() >= slots:
		return false
	}
	switch c.op() {
	case opPresent, opAbsent:
		return n == 0
	case opCardError:
		return n == 1
	case opAnswer:
		return n >= 1 && n <= maxReply-headerLen
	}
	return false
}

// frame is a whole frame, as it is on the line.
type frame []byte

func newFrame(number byte, c control, params []byte) frame {
	f := append(make(frame, 0, headerLen+len(params)), pattern, number)
	f = binary.BigEndian.AppendUint16(f, uint16(headerLen+len(params)))
	return append(append(f, byte(c)), params...)
}

func (f frame) number() byte     { return f[1] }
func (f frame) control() control { return control(f[4]) }
func (f frame) params() []byte   { return f[headerLen:] }

// errDamaged never comes with the bytes: out of step, they may be a card's data.
var errDamaged = errors.New("damage on the serial line")

// paramCount checks the header of a frame from the reader, and returns how
// many bytes follow it.
func paramCount(header [headerLen]byte) (int, error) {
	n := int(binary.BigEndian.Uint16(header[2:])) - headerLen
	if header[0] != pattern || !control(header[4]).carries(n) {
		return 0, fmt.Errorf("%w: a frame header is invalid", errDamaged)
	}
	return n, nil
}
