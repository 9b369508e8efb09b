package engine

import (
	"context"
	"fmt"
	"io"
	"time"

	"scardgw/internal/fault"
)

// Presence is what a slot holds.
type Presence uint8

// A slot that cannot tell whether its card was changed says NewCard.
const (
	// NoCard means that the slot is empty.
	NoCard Presence = iota
	// SameCard means that the card has stayed in since the last Status or Reset.
	SameCard
	// NewCard means that a card is in, which may have been out meanwhile.
	NewCard
)

// Slot is a place for one card, in a reader that takes whole APDUs. [Adapt]
// makes one of a reader that passes bytes. The engine makes one call at a time.
//
// The text of an error is logged, so it must hold no card data.
type Slot interface {
	// Status says what the slot holds. The engine asks before each reset and
	// APDU, and several times a second. A silent reader fails within two seconds.
	Status(ctx context.Context) (Presence, error)

	// Reset cycles the card's power, so that it forgets any PIN, readies it for
	// commands, and returns its ATR as it sent it. A mute card or reader fails
	// by giveUp, though an ATR that is arriving is read to its end. The causes
	// are ErrNoCard, ErrNoATR, ErrUnsupported and ErrUnreachable.
	Reset(ctx context.Context, giveUp time.Time) ([]byte, error)

	// Transmit has the card run an APDU at most once, and returns the data and
	// the status word. After an error the engine assumes that the card may have
	// run it, unless the error wraps ErrBadAPDU or ErrNotSent.
	Transmit(ctx context.Context, apdu []byte) ([]byte, error)

	// PowerOff ends a session. It succeeds on an empty or unpowered slot.
	PowerOff(ctx context.Context) error
}

type freshStatusKey struct{}

// withFreshStatus has an adapter ask the reader even if the card has just answered.
// It travels in the context because the released Slot.Status has no other argument.
func withFreshStatus(ctx context.Context) context.Context {
	return context.WithValue(ctx, freshStatusKey{}, true)
}

func needsFreshStatus(ctx context.Context) bool { return ctx.Value(freshStatusKey{}) != nil }

// Reader is an open slot. String describes the device for people.
type Reader interface {
	Slot
	io.Closer
	fmt.Stringer
}

// The causes that a slot wraps in its errors.
var (
	// ErrNoCard gives NAK 10.
	ErrNoCard = fault.ErrNoCard
	// ErrNoATR gives NAK 03.
	ErrNoATR = fault.ErrNoATR
	// ErrUnsupported gives NAK 02: the card's protocol or rate is out of reach.
	ErrUnsupported = fault.ErrUnsupported
	// ErrWrongReader, from Config.Open, gives NAK 11.
	ErrWrongReader = fault.ErrWrongReader
	// ErrUnreachable gives NAK 23, and the engine opens the reader afresh.
	ErrUnreachable = fault.ErrUnreachable
	// ErrReaderBusy gives NAK 20: the device is working for its other slot, or
	// another program has the card.
	ErrReaderBusy = fault.ErrReaderBusy
	// ErrBadAPDU gives NAK 16: nothing was sent, and the session goes on.
	ErrBadAPDU = fault.ErrBadAPDU
	// ErrNotSent, wrapped beside another cause, promises that no part of the
	// command reached a card. Without it, any other failed Transmit is NAK 22.
	ErrNotSent = fault.ErrNotSent
)
