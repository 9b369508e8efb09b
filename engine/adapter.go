package engine

import (
	"context"
	"time"

	"scardgw/internal/cpucard"
)

// Contacts is a slot in a reader that passes bytes to the card, and leaves the
// ATR, PPS, T=0 and T=1 to the host. A *towitoko.Slot is one.
type Contacts interface {
	// Status reports whether a card is in, and whether one may have gone in or
	// out since the last call.
	Status(ctx context.Context) (present, changed bool, err error)
	SetPower(ctx context.Context, on bool) error
	SetLED(ctx context.Context, on bool) error

	// Reset resets the card at 9600 bps, and sets the convention in which Send
	// and Receive translate.
	Reset(ctx context.Context, activeHigh, inverse bool) error
	// Rates lists the rates for SetRate, at a card clock of 372 × 9600 Hz. It is
	// empty if the reader takes no processor cards.
	Rates() []int
	// SetRate keeps the old rate if it fails without ErrUnreachable.
	SetRate(ctx context.Context, bps int) error

	// Send drops unread input and sends up to 255 bytes, pausing before each.
	Send(ctx context.Context, p []byte, guard time.Duration) error
	// Receive is as in t1.Link. A wait of zero takes only what has arrived.
	Receive(ctx context.Context, p []byte, wait time.Duration) (int, error)
}

// MemoryCard serves a card that has no processor, behind APDUs.
type MemoryCard interface {
	// Reset powers and recognises the card, or fails with ErrNoATR.
	Reset(ctx context.Context) ([]byte, error)
	// Transmit is as in [Slot].
	Transmit(ctx context.Context, apdu []byte) ([]byte, error)
}

// AdaptOptions are the choices for [Adapt].
type AdaptOptions struct {
	// MaxBaud is the highest rate to ask for by PPS. Up to 9600 there is no PPS
	// for speed. A card in specific mode gets its own rate regardless.
	MaxBaud int
	// Memory, if set, is tried on a card that does not answer a reset.
	Memory MemoryCard
}

// Adapt makes a [Slot] of contacts.
func Adapt(contacts Contacts, opts AdaptOptions) Slot {
	return adapter{&cpucard.Slot{Contacts: contacts, MaxBaud: opts.MaxBaud, Memory: opts.Memory}}
}

// adapter gives a cpucard.Slot the engine's Status.
type adapter struct{ *cpucard.Slot }

func (a adapter) Status(ctx context.Context) (Presence, error) {
	if !needsFreshStatus(ctx) && a.HasJustAnswered(ctx) {
		return SameCard, nil
	}
	switch present, changed, err := a.Slot.Status(ctx); {
	case !present:
		return NoCard, err
	case changed:
		return NewCard, nil
	}
	return SameCard, nil
}
