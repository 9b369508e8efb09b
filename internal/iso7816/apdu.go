package iso7816

import (
	"encoding/binary"
	"fmt"

	"scardgw/internal/fault"
)

// MaxResponse is the longest response APDU: 65,536 bytes and a status word.
const MaxResponse = 1<<16 + 2

// Instructions that belong to transmission and not to an application.
const (
	InsGetResponse = 0xC0
	InsEnvelope    = 0xC2
)

// APDU is a parsed command.
type APDU struct {
	CLA, INS, P1, P2 byte
	Data             []byte
	Ne               int // the most response bytes wanted; 0 without Le
	Extended         bool
}

// ParseAPDU splits a command of any of the four cases, short or extended. Data
// points into raw. A failure wraps [fault.ErrBadAPDU].
func ParseAPDU(raw []byte) (APDU, error) {
	if len(raw) < 4 {
		return APDU{}, fmt.Errorf("%w: %d bytes are less than a header", fault.ErrBadAPDU, len(raw))
	}
	a := APDU{CLA: raw[0], INS: raw[1], P1: raw[2], P2: raw[3]}
	body := raw[4:]
	width := 1
	if len(body) >= 3 && body[0] == 0 {
		a.Extended = true
		body = body[1:]
		width = 2
	}
	if len(body) > width {
		lc := lengthField(body[:width])
		body = body[width:]
		fits := len(body) == lc || len(body) == lc+width
		if lc == 0 || !fits {
			return APDU{}, fmt.Errorf("%w: Lc does not fit a command of %d bytes", fault.ErrBadAPDU, len(raw))
		}
		a.Data = body[:lc]
		body = body[lc:]
	}
	if len(body) > 0 {
		a.Ne = lengthField(body)
		if a.Ne == 0 {
			a.Ne = 1 << (8 * width)
		}
	}
	return a, nil
}

func lengthField(b []byte) int {
	if len(b) == 1 {
		return int(b[0])
	}
	return int(binary.BigEndian.Uint16(b))
}

// TransportClass returns the class byte for the GET RESPONSE or ENVELOPE that
// serves a command of class cla: interindustry, on the same logical channel.
// Cards that use A0 (GSM), or C0 and above, mostly know only their own class.
func TransportClass(cla byte) byte {
	switch {
	case cla == 0xFF:
		return 0
	case cla == 0xA0, cla >= 0xC0:
		return cla
	case cla&0x40 != 0:
		return 0x40 | cla&0x0F
	}
	return cla & 0x03
}
