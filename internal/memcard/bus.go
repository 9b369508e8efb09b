// Package memcard makes a memory card answer APDUs: the German MKT
// interindustry commands, and those of ACS readers. It knows the
// chips, and leaves the reader's sequences to a [Bus].
package memcard

import (
	"context"
	"errors"

	"scardgw/internal/carddata"
)

// HeaderSize is the length of a synchronous answer to reset.
const HeaderSize = carddata.HeaderSize

// Area is a chip's address space, and so the way to reach it.
type Area uint8

// A reader need not have them all.
const (
	// TwoWire is the main memory of an SLE4432/42.
	TwoWire Area = iota + 1
	// TwoWireSecurity is an SLE4442's error counter, followed by its code.
	TwoWireSecurity
	// ThreeWire is an SLE4418/28. The latter's last three bytes are its error
	// counter and its code.
	ThreeWire
	// SmallI2C has one address byte, and bits 8 to 10 in the device select.
	SmallI2C
	// LargeI2C has two address bytes.
	LargeI2C
	// Stream is what a phone card clocks out after a synchronous reset. It is
	// only read, and only from address 0.
	Stream
	// Gemplus is a GPM, GAM or GFM card, which a GemCore reader's firmware drives
	// once it has been told the type.
	Gemplus
)

// ErrNoAnswer means that no chip acknowledged, or that the reader lacks the area.
var ErrNoAnswer = errors.New("no memory chip answers")

// Bus is a reader's access to a memory chip.
//
// Every method but PowerUp is for the card that PowerUp found. If that card has
// been out of the slot since, the method fails, and changes nothing on another
// card. No method sends twice what changes a card.
type Bus interface {
	// PowerUp cycles the power of whichever card is in the slot, and returns its
	// answer to a synchronous reset: all FF if it gives none.
	PowerUp(ctx context.Context) ([HeaderSize]byte, error)

	// Restart cycles the card's power, so that it forgets a verified code.
	Restart(ctx context.Context) error

	// Read fills p from addr on. An I2C read runs on past the chip's end, and
	// with an empty p it only checks for the acknowledgement.
	Read(ctx context.Context, area Area, addr int, p []byte) error

	// Write sends data, which crosses no 256-byte boundary and no I2C page. The
	// chip may ignore it, or refuse it, which is no error: the caller reads it back.
	Write(ctx context.Context, area Area, addr int, data []byte) error

	// Present spends one try on code, in TwoWireSecurity or ThreeWire: it lowers
	// the error counter to spent, has the chip compare, and tries to erase the
	// counter. Firmware that does all this may ignore spent. A wrong code is no
	// error: the caller reads the counter afterwards.
	Present(ctx context.Context, area Area, spent byte, code []byte) error
}
