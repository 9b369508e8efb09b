package engine

// This file is the part of readerState that follows which card is in the slot.

import (
	"context"
	"errors"
	"time"
)

// cardNumber counts the times that a card went in or out, or was out of sight.
// While it stays the same, so does the card.
type cardNumber uint64

// swapDetection is how a slot shows that a card which is off has been changed.
type swapDetection uint8

const (
	detectionUnknown swapDetection = iota
	// byReader is a slot that says NewCard only after a change.
	byReader
	// byEmptyPoll is a slot that says NewCard every time. Only a poll that finds it
	// empty then shows a change, which is enough for a change by hand.
	byEmptyPoll
)

func (st *readerState) cardNumber() cardNumber { return cardNumber(st.cardChanges.Load()) }

// poll asks for the card's status. It fails if there is no card.
func (st *readerState) poll(ctx context.Context, limit time.Duration) error {
	ctx, cancel := st.bound(ctx, limit)
	defer cancel()
	presence, err := st.status(ctx)
	switch {
	case errors.Is(err, ErrReaderBusy):
		if st.power == off && st.swapDetection == byEmptyPoll {
			st.cardChanges.Add(1) // the polls may have missed an empty slot
		}
		return err
	case err != nil:
		return st.lose(err)
	case presence != SameCard:
		st.power = off
		st.sawChange(presence == NewCard)
	case st.power == off:
		st.sawCard(true, st.snapshot().ATR)
	}
	if presence == NoCard {
		return ErrNoCard
	}
	return nil
}

// status is the slot's Status, but SameCard where NewCard only means that the
// slot cannot tell. It finds that out by asking twice.
func (st *readerState) status(ctx context.Context) (Presence, error) {
	presence, err := st.reader.Status(ctx)
	if err != nil || presence == NoCard {
		return presence, err
	}
	wasInAndOff := st.power == off && st.snapshot().CardPresent
	if !wasInAndOff {
		return presence, nil
	}
	if presence == SameCard {
		st.swapDetection = byReader
		return SameCard, nil
	}
	if st.swapDetection == detectionUnknown {
		again, err := st.reader.Status(ctx)
		if err != nil || again == NoCard {
			return again, err
		}
		st.swapDetection = byReader
		if again == NewCard {
			st.swapDetection = byEmptyPoll
		}
	}
	if st.swapDetection == byEmptyPoll {
		return SameCard, nil
	}
	return NewCard, nil
}

// sawChange notes an empty slot, or a card that may be another. What the first
// poll of a reader finds is no change: lines that waited for the reader may run.
func (st *readerState) sawChange(present bool) {
	before := st.snapshot()
	staysEmpty := !present && !before.CardPresent
	if before.ReaderUp && !staysEmpty {
		st.cardChanges.Add(1)
	}
	st.sawCard(present, nil)
}

func (st *readerState) sawCard(present bool, atr []byte) {
	var changed bool
	st.update(func(s *State) {
		changed = s.CardPresent != present
		s.CardPresent = present
		s.CardPowered = st.power != off
		s.ATR = atr
	})
	switch {
	case changed && present:
		st.log.Info("card inserted")
	case changed:
		st.log.Info("card removed")
	}
}
