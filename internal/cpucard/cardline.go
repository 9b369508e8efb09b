package cpucard

// This file puts T=0 and T=1 on the contacts.

import (
	"context"
	"errors"
	"fmt"
	"time"

	"scardgw/internal/activation"
	"scardgw/internal/fault"
	"scardgw/internal/iso7816"
	"scardgw/internal/t0"
	"scardgw/t1"
)

const (
	maxSend = 255 // as engine.Contacts.Send states
	// rateCheckTime is for a T=1 card's first block at a negotiated rate.
	rateCheckTime = 500 * time.Millisecond
	// pauseError is how much longer than its guard time a character can take.
	pauseError = 3 * time.Millisecond
	// usbFrame is how much closer together a USB adapter may send two bytes than it
	// was given them.
	usbFrame = time.Millisecond
)

// toleratesLateBytes reports whether paced bytes may come pauseError late.
func (t terms) toleratesLateBytes() bool {
	guard := t.atr.Guard(t.rate)
	if t.protocol == iso7816.T0 || guard == 0 {
		return true
	}
	return t.atr.CharWait(t.rate) >= guard+pauseError
}

// widen returns a guard time that holds behind any USB adapter.
func widen(guard time.Duration) time.Duration {
	if guard == 0 {
		return 0
	}
	return guard + usbFrame
}

func (s *Slot) startT0(t terms) {
	line := t0.Line{Link: s.newCardLine(t), Wait: t.atr.WorkWait()}
	expectsPPS := t.atr.Specific == nil && !t.usedPPS
	exchange := func(ctx context.Context, tpdu t0.TPDU) ([]byte, error) {
		if expectsPPS && tpdu.Header[0] == iso7816.PPSStart {
			if err := s.useUpPPS(ctx, t.atr); err != nil {
				return nil, err
			}
		}
		expectsPPS = false
		return line.Exchange(ctx, tpdu)
	}
	s.transmit = func(ctx context.Context, apdu []byte) ([]byte, error) { return t0.Transmit(ctx, exchange, apdu) }
}

// useUpPPS asks for the terms that hold anyway. A card takes FF right after its
// ATR for the start of a PPS request, so a command of that class must come second.
func (s *Slot) useUpPPS(ctx context.Context, atr iso7816.ATR) error {
	if s.known.failedPPS {
		return activation.ErrClassFF
	}
	if _, err := s.exchangePPS(ctx, atr, iso7816.PPS{Protocol: iso7816.T0, Speed: iso7816.DefaultSpeed}); err != nil {
		return fault.NotSent(fmt.Errorf("before a first command of class FF: %w", err))
	}
	return nil
}

func (s *Slot) startT1(ctx context.Context, t terms) error {
	line := s.newCardLine(t)
	conn := t1.New(line, t1.Config{
		IFSC: t.atr.IFSC, CRC: t.atr.CRC, MaxBlock: maxSend,
		BlockWait: line.blockWait, CharWait: t.atr.CharWait(t.rate),
	})
	if s.known.rate.IsUnproven() {
		// Some cards agree to a rate that they cannot keep. T=1 can show that
		// before a command is at stake.
		ctx, cancel := context.WithTimeout(ctx, rateCheckTime+5*line.guard)
		defer cancel()
		answered, err := conn.OfferIFSD(ctx)
		switch {
		case errors.Is(err, fault.ErrUnreachable):
			return err
		case !answered:
			return fmt.Errorf("%w: the card is silent at %d bps", activation.ErrRateRefused, t.rate)
		}
		s.known.rate.NoteExchange(ctx, nil)
	}
	s.transmit = conn.Transmit
	return nil
}

// cardLine is the contacts as T=0 and T=1 see them.
type cardLine struct {
	slot      *Slot
	guard     time.Duration
	blockWait time.Duration
	wasSilent bool // the card has let a whole block waiting time pass
}

// newCardLine gives a card exactly the guard time that it asks for, until a
// command to it has failed: the adapter may have shortened a pause.
func (s *Slot) newCardLine(t terms) *cardLine {
	l := &cardLine{slot: s, guard: t.atr.Guard(t.rate), blockWait: t.atr.BlockWait(t.rate)}
	if s.known.failedCommand && t.toleratesLateBytes() {
		l.guard = widen(l.guard)
	}
	return l
}

// Send first makes sure that a silent card is still the same card, so that
// recovery never talks to its successor.
func (l *cardLine) Send(ctx context.Context, p []byte) error {
	if l.wasSilent {
		l.wasSilent = false
		present, changed, err := l.slot.askReader(ctx)
		switch {
		case err != nil:
			return err
		case changed || !present:
			return errors.New("the card may have been pulled out")
		}
	}
	return l.slot.Contacts.Send(ctx, p, l.guard)
}

func (l *cardLine) Receive(ctx context.Context, p []byte, wait time.Duration) (int, error) {
	n, err := l.slot.Contacts.Receive(ctx, p, wait)
	if n == 0 && wait >= l.blockWait {
		l.wasSilent = true
	}
	return n, err
}
