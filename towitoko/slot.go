package towitoko

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// The bits of the status byte.
const (
	statusChanged = 0x80 // reading clears it
	statusPresent = 0x40
)

// swapTime is less than a hand needs to swap two cards.
const swapTime = 500 * time.Millisecond

// Slot is the place for one card.
type Slot struct {
	reader *Reader
	number byte

	hasUnreportedChange bool
	seenAt              time.Time // the last status, or byte from the card
	chipBusyUntil       time.Time // an I2C chip is programming
	// The card was reset as a processor card, at these settings.
	isProcessor bool
	inverse     bool
	rate        int
}

// Status reports whether a card is in, and whether one may have gone in or out
// since the last call.
func (s *Slot) Status(ctx context.Context) (present, changed bool, err error) {
	status, err := s.status(ctx)
	if err != nil {
		return false, false, err
	}
	changed = s.hasUnreportedChange
	s.hasUnreportedChange = false
	return status&statusPresent != 0, changed, nil
}

// status reads the status byte, and keeps its change bit for Status.
func (s *Slot) status(ctx context.Context) (byte, error) {
	unseen := time.Since(s.seenAt)
	reply, err := s.queryOnce(ctx, []byte{0x03}, 1)
	if errors.Is(err, errNoReply) {
		// A query can go unanswered just as a card goes in or out. But a reply
		// that was lost took the change bit with it. Silence is let pass only
		// for a processor card that nobody has had the time to swap.
		cannotBeSwapped := s.isProcessor && unseen <= swapTime
		if errors.Is(err, errGarbled) || !cannotBeSwapped {
			s.hasUnreportedChange = true
		}
		reply, err = s.queryOnce(ctx, []byte{0x03}, 1)
	}
	if err != nil {
		return 0, fmt.Errorf("asking for the status: %w", err)
	}
	s.hasUnreportedChange = s.hasUnreportedChange || reply[0]&statusChanged != 0
	s.seenAt = time.Now()
	return reply[0], nil
}

// SetPower switches the card's contacts on or off.
func (s *Slot) SetPower(ctx context.Context, on bool) error {
	wasProcessor := s.isProcessor
	s.isProcessor = false
	if on {
		return s.order(ctx, "switching the card on", 0x60, 0x0F)
	}
	switchOff := func() error { return s.order(ctx, "switching the card off", 0x61, 0x0F) }
	err := switchOff()
	if wasProcessor && errors.Is(err, errNoReply) {
		// The reader may have been busy with a late ATR during both tries.
		return switchOff()
	}
	return err
}

// SetLED switches the LED on or off.
func (s *Slot) SetLED(ctx context.Context, on bool) error {
	if on {
		return s.order(ctx, "switching the LED on", 0x6A, 0x0F)
	}
	return s.order(ctx, "switching the LED off", 0x6B, 0x0F)
}
