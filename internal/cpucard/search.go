package cpucard

// This file finds out what kind of card is in.

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"scardgw/internal/activation"
	"scardgw/internal/fault"
	"scardgw/internal/iso7816"
	"scardgw/internal/memcard"
	"scardgw/internal/trace"
)

const (
	// promptATRWait suits nearly every card, which starts its ATR within 12 ms.
	promptATRWait = 25 * time.Millisecond
	// lateATRWait, with the contacts' slack, is the 400 ms that libtowitoko allows.
	lateATRWait = 360 * time.Millisecond
	// resetOverhead is the reader's commands and the slack around a wait.
	resetOverhead = 120 * time.Millisecond

	// seriesLength is how many resets, of alternating polarity and with the power
	// left on, a convention gets. A card may answer only its second one.
	seriesLength = 3
	maxResets    = 16
)

// resetWay is a reset's polarity and convention. The zero value is the commonest.
type resetWay struct{ activeHigh, inverse bool }

// shortTry is a look for one of the common kinds of card.
type shortTry uint8

const (
	tryDirect shortTry = iota
	tryMemory
	tryInverse
)

// shortTries come before the long search, so that no common card waits for the
// rare ones. The kind that was in last comes first.
func (s *Slot) shortTries() []shortTry {
	switch {
	case s.known.kind == processorCard:
		return nil
	case s.lastKind == memoryCard:
		return []shortTry{tryMemory, tryDirect, tryInverse}
	}
	return []shortTry{tryDirect, tryMemory, tryInverse}
}

// identify finds out what kind of card is in, and starts it.
func (s *Slot) identify(ctx context.Context, giveUp time.Time) ([]byte, error) {
	if s.OnlyMemory || len(s.Contacts.Rates()) == 0 {
		return s.startMemory(ctx)
	}
	resets := search{Slot: s, giveUp: giveUp, way: s.known.way, cause: errMute}
	var memoryErr error
	for _, try := range s.shortTries() {
		// Bytes without TS leave the kind open, as a memory chip may stir the line.
		if !lacksTS(resets.cause) {
			break
		}
		if try == tryInverse && !resets.hasTime(lateATRWait) {
			break
		}
		if try == tryMemory {
			header, err := s.startMemory(ctx)
			if !errors.Is(err, fault.ErrNoATR) {
				return header, err
			}
			memoryErr = err
			continue
		}
		switch atr, err := resets.tryPromptly(ctx, resetWay{inverse: try == tryInverse}); {
		case err == nil:
			return s.start(ctx, atr)
		case !errors.Is(err, fault.ErrNoATR):
			return nil, err
		}
	}
	atr, err := resets.run(ctx)
	if err == nil {
		return s.start(ctx, atr)
	}
	if _, chipAnswered := errors.AsType[*memcard.HeaderError](memoryErr); chipAnswered && errors.Is(err, fault.ErrNoATR) {
		return nil, memoryErr
	}
	return nil, err
}

// sameCardResetter is a [MemoryCard] that is quicker with a card that has stayed in.
type sameCardResetter interface {
	ResetSame(ctx context.Context) ([]byte, error)
}

func (s *Slot) startMemory(ctx context.Context) ([]byte, error) {
	if s.Memory == nil {
		return nil, errMute
	}
	reset := s.Memory.Reset
	if quicker, ok := s.Memory.(sameCardResetter); ok && s.known.kind == memoryCard {
		reset = quicker.ResetSame
	}
	header, err := reset(ctx)
	s.offSince = time.Time{}
	if err != nil {
		s.known.kind = unknownKind
		return nil, err
	}
	s.known.kind = memoryCard
	s.lastKind = memoryCard
	s.transmit = s.Memory.Transmit
	return header, nil
}

// search looks for the reset that a processor card answers.
type search struct {
	*Slot
	giveUp      time.Time
	way         resetWay // of the next reset
	resets      int
	unanswered  int // resets in a row
	damagedATRs int
	cause       error // of the last reset that drew an answer, or errMute
}

// tryPromptly makes one reset. Silence proves nothing, as the wait is short.
func (s *search) tryPromptly(ctx context.Context, way resetWay) (iso7816.ATR, error) {
	if err := s.CyclePower(ctx); err != nil {
		return iso7816.ATR{}, err
	}
	atr, err := s.listen(ctx, way, promptATRWait)
	s.resets++
	if errors.Is(err, fault.ErrNoATR) && !errors.Is(err, errMute) {
		s.way = way
		s.learn(ctx, err)
	}
	return atr, err
}

func (s *search) run(ctx context.Context) (iso7816.ATR, error) {
	for ; s.resets < maxResets && s.hasTime(lateATRWait); s.resets++ {
		// After an answer, a reset with the power left on would be a warm one.
		if s.unanswered == 0 {
			if err := s.CyclePower(ctx); err != nil {
				return iso7816.ATR{}, err
			}
		}
		atr, err := s.listen(ctx, s.way, lateATRWait)
		if !errors.Is(err, fault.ErrNoATR) {
			return atr, err
		}
		s.learn(ctx, err)
	}
	return iso7816.ATR{}, s.cause
}

// learn chooses the next reset by how the last one failed.
func (s *search) learn(ctx context.Context, err error) {
	trace.Step(ctx, "reset failed", slog.String("cause", err.Error()))
	if errors.Is(err, errMute) {
		s.unanswered++
		s.way.activeHigh = !s.way.activeHigh
		if s.unanswered%seriesLength == 0 {
			s.way = resetWay{inverse: !s.way.inverse}
		}
		return
	}
	s.unanswered = 0
	s.cause = err
	switch {
	case errors.Is(err, errNoTS):
		s.way.inverse = !s.way.inverse
		s.known.way = s.way // for the next search, if this one runs out of time
	case errors.Is(err, activation.ErrDamagedATR):
		s.damagedATRs++
	}
}

// hasTime reports whether to make a reset that waits so long for its first byte.
func (s *search) hasTime(wait time.Duration) bool {
	left := time.Until(s.giveUp) - resetOverhead
	isSecondReading := errors.Is(s.cause, activation.ErrDamagedATR) && s.damagedATRs == 1 && s.unanswered < seriesLength
	switch {
	case s.resets == 0:
		return true
	case isSecondReading:
		return true // however late: the card has answered, and may well be usable
	case lacksTS(s.cause):
		return left > wait
	}
	return left > initialWait
}

// lacksTS reports whether a reset drew nothing that starts like an ATR.
func lacksTS(err error) bool { return errors.Is(err, errMute) || errors.Is(err, errNoTS) }
