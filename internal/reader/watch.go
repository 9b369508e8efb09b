package reader

// This file follows the card of a slot that knows it only by its power.

import (
	"context"
	"errors"
	"time"

	"scardgw/engine"
)

// maxUnseen is how long a card that is off may go without a poll, and still count
// as the same. It allows for a reset in the other slot.
const maxUnseen = 500 * time.Millisecond

// blindSlot says NewCard of any card that is off, as a GemCore's slot does.
type blindSlot interface {
	engine.Slot
	// Watch powers a card that nobody is using, so that Status can tell if it leaves.
	Watch(ctx context.Context) error
}

// sight is how a card is followed.
type sight uint8

const (
	empty       sight = iota
	polled            // it is off, and every poll has found a card
	unwatchable       // as polled, and it does not take power
	watched           // it has power only because the other slot's commands keep the polls out
	inUse
)

// watchedSlot makes a blindSlot say NewCard only if the card may really be another.
type watchedSlot struct {
	slot                blindSlot
	sight               sight
	hasUnreportedChange bool
}

func (w *watchedSlot) isOff() bool     { return w.sight == polled || w.sight == unwatchable }
func (w *watchedSlot) isPowered() bool { return w.sight == watched || w.sight == inUse }

func (w *watchedSlot) look(ctx context.Context) error {
	switch presence, err := w.slot.Status(ctx); {
	case err != nil:
		return err
	case presence == engine.NoCard:
		w.sight = empty
	case presence == engine.NewCard && !w.isOff():
		w.sight = polled
		w.hasUnreportedChange = true
	}
	return nil
}

func (w *watchedSlot) Status(ctx context.Context) (engine.Presence, error) {
	if err := w.look(ctx); err != nil || w.sight == empty {
		return engine.NoCard, err
	}
	if w.hasUnreportedChange {
		w.hasUnreportedChange = false
		return engine.NewCard, nil
	}
	return engine.SameCard, nil
}

func (w *watchedSlot) Reset(ctx context.Context, giveUp time.Time) ([]byte, error) {
	atr, err := w.slot.Reset(ctx, giveUp)
	w.sight = inUse
	if err != nil {
		// The card has been off for a while, and a swap may be why it failed.
		w.sight = polled
		w.hasUnreportedChange = true
	}
	return atr, err
}

func (w *watchedSlot) Transmit(ctx context.Context, apdu []byte) ([]byte, error) {
	response, err := w.slot.Transmit(ctx, apdu)
	if err == nil || errors.Is(err, engine.ErrBadAPDU) {
		return response, err
	}
	w.sight = polled // the slot no longer vouches for its card
	if errors.Is(err, engine.ErrNoCard) || errors.Is(err, engine.ErrNotSent) {
		w.hasUnreportedChange = true
	}
	return nil, err
}

func (w *watchedSlot) PowerOff(ctx context.Context) error {
	if w.isPowered() {
		// This is the last chance to see that the card was changed.
		if err := w.look(ctx); err != nil {
			return err
		}
	}
	if w.isPowered() {
		w.sight = polled
	}
	return w.slot.PowerOff(ctx)
}

// startWatch comes before a command in the other slot, which may take any time.
// It reports whether it had work to do.
func (w *watchedSlot) startWatch(ctx context.Context) bool {
	if w.sight != polled {
		return false
	}
	w.sight = watched
	if err := w.slot.Watch(ctx); err != nil {
		w.sight = unwatchable
		if errors.Is(err, engine.ErrNoCard) {
			w.sight = empty
		}
		w.hasUnreportedChange = true
		_ = w.slot.PowerOff(ctx) // the next call finds a failed device too
	}
	return true
}

// endWatch follows the end of the other slot's session.
func (w *watchedSlot) endWatch(ctx context.Context) error {
	if w.sight != watched {
		return nil
	}
	return w.PowerOff(ctx)
}

// noteUnseen follows a call in the other slot that kept the polls out for a time.
func (w *watchedSlot) noteUnseen(took time.Duration) {
	if w.isOff() && took > maxUnseen {
		w.hasUnreportedChange = true
	}
}
