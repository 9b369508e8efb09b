package engine

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"scardgw/internal/fault"
	"scardgw/internal/iso7816"
	"scardgw/internal/trace"
)

const (
	// firstByteWait covers the reader. The card itself starts within 12 ms.
	firstByteWait = 200 * time.Millisecond
	// initialWait is the most between characters of an ATR or PPS: 9600 etu.
	initialWait = time.Second
	// attemptOverhead is the reader's commands and the link's slack around a wait.
	attemptOverhead = 120 * time.Millisecond

	resetWays   = 4
	resetRounds = 3
)

// resetWay is one of the four pairs of reset polarity and convention, numbered
// from the commonest.
type resetWay uint8

func (w resetWay) activeHigh() bool { return w&2 != 0 }
func (w resetWay) inverse() bool    { return w&1 != 0 }

func (w resetWay) ts() byte {
	if w.inverse() {
		return iso7816.TSInverse
	}
	return iso7816.TSDirect
}

// Outcomes of one reset, and of the search.
var (
	errMute     = fmt.Errorf("%w: the card is mute", ErrNoATR)
	errWrongWay = fmt.Errorf("%w: the answer does not start with 3B or 3F", ErrNoATR)
	errFlawed   = fmt.Errorf("%w: it is damaged, and differs from one reset to the next", ErrNoATR)
)

// search looks for the reset that a card answers. It can pause and go on.
type search struct {
	*adapter
	giveUp   time.Time
	attempts int
	flaws    int
	last     error // of the last attempt
	cause    error // the most telling failure so far
}

// run goes on with the search until it has made limit attempts in all.
func (s *search) run(ctx context.Context, limit int) (iso7816.ATR, error) {
	for first := s.attempts; s.attempts < limit && s.hasTime(); s.attempts++ {
		// After an answer, a reset with the power left on would be a warm one.
		if s.attempts == first || !errors.Is(s.last, errMute) {
			if err := s.cyclePower(ctx); err != nil {
				return iso7816.ATR{}, err
			}
		}
		atr, err := s.listen(ctx)
		if !errors.Is(err, ErrNoATR) {
			return atr, err
		}
		trace.Step(ctx, "reset failed", slog.String("cause", err.Error()))
		if lacksTS(err) {
			s.known.way = (s.known.way + 1) % resetWays
		}
		if s.cause == nil || !errors.Is(err, errMute) {
			s.cause = err
		}
		s.last = err
		if errors.Is(err, errFlawed) {
			s.flaws++
		}
	}
	return iso7816.ATR{}, s.cause
}

// lacksTS reports whether a reset drew nothing that starts like an ATR.
func lacksTS(err error) bool { return errors.Is(err, errMute) || errors.Is(err, errWrongWay) }

func (s *search) hasTime() bool {
	switch left := time.Until(s.giveUp) - attemptOverhead; {
	case s.attempts == 0, errors.Is(s.last, errFlawed) && s.flaws == 1:
		return true // a flawed ATR gets its second reading however late it is
	case lacksTS(s.last):
		return left > firstByteWait
	default:
		return left > initialWait
	}
}

// listen resets the card and reads its ATR. One that is short or has a wrong
// TCK could be a line fault; the same bytes twice are the card's own.
func (a *adapter) listen(ctx context.Context) (iso7816.ATR, error) {
	way := a.known.way
	if err := a.contacts.Reset(ctx, way.activeHigh(), way.inverse()); err != nil {
		return iso7816.ATR{}, err
	}
	raw, err := a.readATR(ctx, way.ts())
	if err != nil {
		return iso7816.ATR{}, err
	}
	atr, err := iso7816.ParseATR(raw)
	switch {
	case err != nil:
		return atr, fmt.Errorf("%w: %w", ErrNoATR, err)
	case !atr.Sound() && !bytes.Equal(raw, a.known.damagedATR):
		a.known.damagedATR = raw
		return atr, errFlawed
	case atr.Check == iso7816.CheckWrong:
		trace.Warn(ctx, "the card's ATR has a wrong check byte", trace.Hex("atr", raw))
	}
	return atr, nil
}

// readATR reads as much as the ATR's own structure announces, and then lets the
// line fall silent, so that a spare byte cannot pass for a later answer.
func (a *adapter) readATR(ctx context.Context, ts byte) ([]byte, error) {
	var raw []byte
	var failure error
	quiet := time.Millisecond // twice the longest gap so far
	for wait := firstByteWait; failure == nil && len(raw) < iso7816.MaxATR && !iso7816.Complete(raw); {
		var b [1]byte
		start := time.Now()
		n, err := a.contacts.Receive(ctx, b[:], wait)
		switch {
		case err != nil && !errors.Is(err, fault.ErrParity):
			return nil, err
		case n == 0 && len(raw) == 0:
			return nil, errMute
		case n == 0:
			return raw, nil
		case len(raw) == 0 && (b[0] != ts || err != nil):
			failure = errWrongWay
		case err != nil:
			failure = fmt.Errorf("%w: %w", ErrNoATR, err)
		case len(raw) > 0:
			quiet = min(max(quiet, 2*time.Since(start)), initialWait)
		}
		raw, wait = append(raw, b[0]), initialWait
		if bytes.Equal(raw, a.known.damagedATR) {
			wait = quiet // this card has been given its full second here before
		}
	}
	if err := a.awaitSilence(ctx, quiet); err != nil {
		return nil, err
	}
	return raw, failure
}
