package towitoko

import (
	"context"
	"errors"
	"fmt"
)

// The bits of the status byte.
const (
	statusChanged = 0x80 // reading clears it
	statusPresent = 0x40
)

// Slot is the place for one card.
type Slot struct {
	reader *Reader
	number byte

	changed bool // seen, and not yet reported by Status
	// The card was reset as a processor card, at these settings.
	processor bool
	inverse   bool
	rate      int
}

// Status reports whether a card is in, and whether one may have gone in or out
// since the last call.
func (s *Slot) Status(ctx context.Context) (present, changed bool, err error) {
	status, err := s.status(ctx)
	if err != nil {
		return false, false, err
	}
	changed, s.changed = s.changed, false
	return status&statusPresent != 0, changed, nil
}

// status reads the status byte, and keeps its change bit for Status.
func (s *Slot) status(ctx context.Context) (byte, error) {
	reply, err := s.once(ctx, []byte{0x03}, 1)
	if errors.Is(err, errNoReply) {
		// A query can go unanswered just as a card goes in or out. But a reply
		// that was lost took the change bit with it, and a new memory card
		// would obey at once, where a processor card first needs a reset.
		s.changed = s.changed || errors.Is(err, errGarbled) || !s.processor
		reply, err = s.once(ctx, []byte{0x03}, 1)
	}
	if err != nil {
		return 0, fmt.Errorf("asking for the status: %w", err)
	}
	s.changed = s.changed || reply[0]&statusChanged != 0
	return reply[0], nil
}

// SetPower switches the card's contacts on or off.
func (s *Slot) SetPower(ctx context.Context, on bool) error {
	s.processor = false
	if on {
		return s.order(ctx, "switching the card on", 0x60, 0x0F)
	}
	return s.order(ctx, "switching the card off", 0x61, 0x0F)
}

// SetLED switches the LED on or off.
func (s *Slot) SetLED(ctx context.Context, on bool) error {
	if on {
		return s.order(ctx, "switching the LED on", 0x6A, 0x0F)
	}
	return s.order(ctx, "switching the LED off", 0x6B, 0x0F)
}
