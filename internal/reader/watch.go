package reader

// This file follows the card of a slot that knows it only by its power.

import (
	"context"
	"errors"
	"time"

	"scardgw/engine"
)

const (
	// maxUnseen is how long a card that is off may go without a poll, and still count
	// as the same. It allows for a step of a reset in the other slot.
	maxUnseen = 500 * time.Millisecond
	// glanceAfter is how long such a reset goes on before it makes room for a poll.
	glanceAfter = 150 * time.Millisecond
)

// blindSlot says NewCard of any card that is off, as a GemCore's slot does.
type blindSlot interface {
	engine.Slot
	// Watch powers a card that nobody is using, so that Status can tell if it leaves.
	Watch(ctx context.Context) error
	// OnPause has f run between the steps of a reset, where the other slot may be polled.
	OnPause(f func())
}

// sight is how a card is followed.
type sight uint8

const (
	empty       sight = iota
	polled            // it is off, and every poll has found a card
	unwatchable       // as polled, and it takes power too slowly or not at all
	watched           // it has power only because the other slot's commands keep the polls out
	inUse
)

// watchedSlot makes a blindSlot say NewCard only if the card may really be another.
type watchedSlot struct {
	slot                blindSlot
	sight               sight
	hasUnreportedChange bool
	// unseenSince is when the other slot's latest call began, or made room for a poll.
	unseenSince time.Time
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
	start := time.Now()
	// A card with a slow ATR would hold up each of the other slot's sessions.
	if err := w.slot.Watch(ctx); err != nil || time.Since(start) > turnWait {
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

// glance polls a card that is off, in a pause of the other slot's reset.
func (w *watchedSlot) glance(ctx context.Context) {
	if !w.isOff() || time.Since(w.unseenSince) < glanceAfter {
		return
	}
	w.noteUnseen()
	if w.look(ctx) == nil { // the reset's next step finds a failed device too
		w.unseenSince = time.Now()
	}
}

// noteUnseen ends a time in which the other slot has kept the polls out.
func (w *watchedSlot) noteUnseen() {
	if w.isOff() && time.Since(w.unseenSince) > maxUnseen {
		w.hasUnreportedChange = true
	}
}
