package iso7816

import (
	"errors"
	"math/bits"
)

// PPSStart is the first byte of a PPS message, PPSS.
const PPSStart = 0xFF

const ppsHasPPS1 = 0x10

// PPS is a request to change protocol and speed (7816-3, clause 9).
type PPS struct {
	Protocol Protocol
	Speed    Speed
}

// Bytes returns the request as it is sent.
func (p PPS) Bytes() []byte {
	b := []byte{PPSStart, byte(p.Protocol)}
	if p.Speed != DefaultSpeed {
		b[1] |= ppsHasPPS1
		b = append(b, byte(p.Speed))
	}
	return append(b, XOR(b))
}

// PPSLength returns the length of a PPS message from its second byte.
func PPSLength(pps0 byte) int { return 3 + bits.OnesCount8(pps0&0x70) }

// Agreed checks the card's response and returns the speed that now holds. A
// card that leaves out PPS1 accepts the protocol, at the default speed.
func (p PPS) Agreed(response []byte) (Speed, error) {
	switch {
	case len(response) < 3 || len(response) != PPSLength(response[1]):
		return 0, errors.New("the PPS response is missing or incomplete")
	case response[0] != PPSStart || XOR(response) != 0:
		return 0, errors.New("the PPS response is damaged")
	case response[1] == byte(p.Protocol):
		return DefaultSpeed, nil
	case response[1] == byte(p.Protocol)|ppsHasPPS1 && Speed(response[2]) == p.Speed:
		return p.Speed, nil
	}
	return 0, errors.New("the card refused the PPS request")
}
