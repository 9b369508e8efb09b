package scard

import (
	"errors"
	"fmt"
	"io"
)

// MaxData is the most data that one reply holds: its length is one byte.
const MaxData = 255

const (
	ack = 0x06
	nak = 0x15
)

// AppendReply appends the frame that answers cmd to dst.
//
// The payload is the ATR, or the card's data followed by SW1 and SW2. If err is
// not nil the frame is a NAK, with the code of the [*Error] in err. Any other
// error, and a payload that no frame can hold, gives [CodeExchangeFailed]. A
// CT_CLOSE without an error has no reply.
func AppendReply(dst []byte, cmd Command, payload []byte, err error) []byte {
	if err != nil {
		return append(dst, nak, byte(CodeOf(err)))
	}
	if cmd.Op == OpClose {
		return dst
	}
	length := len(payload) - trailer(cmd.Op)
	if length < 0 || length > MaxData {
		return append(dst, nak, byte(CodeExchangeFailed))
	}
	if cmd.ASCII {
		return fmt.Appendf(dst, "%c%02X%X", ack, length, payload)
	}
	return append(append(dst, ack, byte(length)), payload...)
}

// CodeOf returns the code of the [*Error] in err. Without one, nobody knows
// what became of the command, so it returns [CodeExchangeFailed].
func CodeOf(err error) Code {
	if e, ok := errors.AsType[*Error](err); ok {
		return e.Code
	}
	return CodeExchangeFailed
}

// trailer is how many bytes of a reply its length byte leaves out.
func trailer(op Op) int {
	if op == OpData {
		return 2
	}
	return 0
}

// readReply reads one binary frame and returns its payload, or its NAK.
func readReply(r io.Reader, op Op) ([]byte, error) {
	var head [2]byte
	if _, err := io.ReadFull(r, head[:]); err != nil {
		return nil, err
	}
	switch head[0] {
	case nak:
		return nil, &Error{Code: Code(head[1])}
	case ack:
		payload := make([]byte, int(head[1])+trailer(op))
		if _, err := io.ReadFull(r, payload); err != nil {
			return nil, err
		}
		return payload, nil
	}
	return nil, errors.New("it starts with neither ACK nor NAK, so the other end may not speak S-CARD")
}
