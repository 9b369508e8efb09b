// Package cpucard runs ISO/IEC 7816-3 on contacts that only pass bytes. It finds
// the reset that a card answers, agrees on protocol and rate, and then speaks T=0
// or T=1. A card that answers no reset is handed to a memory card driver.
package cpucard

import (
	"context"
	"errors"
	"fmt"
	"time"

	"scardgw/internal/activation"
	"scardgw/internal/fault"
	"scardgw/internal/iso7816"
	"scardgw/internal/serialport/wire"
)

// Contacts is documented as engine.Contacts, which has the same methods.
type Contacts interface {
	Status(ctx context.Context) (present, changed bool, err error)
	SetPower(ctx context.Context, on bool) error
	SetLED(ctx context.Context, on bool) error
	Reset(ctx context.Context, activeHigh, inverse bool) error
	Rates() []int
	SetRate(ctx context.Context, bps int) error
	Send(ctx context.Context, p []byte, guard time.Duration) error
	Receive(ctx context.Context, p []byte, wait time.Duration) (int, error)
}

// MemoryCard is documented as engine.MemoryCard.
type MemoryCard interface {
	Reset(ctx context.Context) ([]byte, error)
	Transmit(ctx context.Context, apdu []byte) ([]byte, error)
}

const (
	// trustAnswerFor is how long an answer proves that the card is still in.
	// Nobody swaps cards faster, and asking would cost a seventh of a command.
	trustAnswerFor = 200 * time.Millisecond
	// maxUnaskedTalk is how long a card may talk unasked: a whole block at 9600 bps.
	maxUnaskedTalk = 400 * time.Millisecond
)

// Slot is the card on one set of contacts, for one call at a time. Reset, Transmit
// and PowerOff are as in engine.Slot.
type Slot struct {
	Contacts Contacts
	// MaxBaud is the highest rate to ask for by PPS.
	MaxBaud int
	// Memory, if set, is tried on a card that does not answer a reset.
	Memory MemoryCard
	// OnlyMemory takes every card for Memory's, without a search.
	OnlyMemory bool

	offSince   time.Time // zero while the contacts are, or may be, on
	answeredAt time.Time // when a processor card last answered
	foundAt    time.Time // when the reader last said that a card is in
	// hasUnreportedChange says that a query outside Status saw the card change.
	hasUnreportedChange bool
	// lastKind is that of the last card that answered. The next one is likely the same.
	lastKind kind
	known    knownCard
	transmit func(ctx context.Context, apdu []byte) ([]byte, error) // nil until a reset
}

// kind is what sort of card has answered.
type kind uint8

const (
	unknownKind kind = iota
	processorCard
	memoryCard
)

// knownCard is what the card that is in has shown so far.
type knownCard struct {
	kind          kind
	way           resetWay // the one to try first
	damagedATR    []byte   // one that was short or had a wrong TCK
	wholeATR      []byte   // one that was accepted, and that no spare byte followed
	rate          activation.Rate
	failedPPS     bool
	failedCommand bool
}

// HasJustAnswered reports whether the card is surely still in, at no cost in time.
func (s *Slot) HasJustAnswered(ctx context.Context) bool {
	if time.Since(s.answeredAt) >= trustAnswerFor {
		return false
	}
	// A look at the port shows an unplugging.
	n, err := s.Contacts.Receive(ctx, make([]byte, 1), 0)
	return n == 0 && err == nil
}

// Status asks whether a card is in, and whether one may have gone in or out since
// the last Status or Reset.
func (s *Slot) Status(ctx context.Context) (present, changed bool, err error) {
	present, _, err = s.askReader(ctx)
	changed = s.hasUnreportedChange
	s.hasUnreportedChange = false
	return present, changed, err
}

// askReader forgets all about a card that has left.
func (s *Slot) askReader(ctx context.Context) (present, changed bool, err error) {
	s.foundAt = time.Time{}
	present, changed, err = s.Contacts.Status(ctx)
	if err != nil {
		return false, false, err
	}
	if present {
		s.foundAt = time.Now()
	}
	if changed || !present {
		s.known = knownCard{}
		s.hasUnreportedChange = true
		s.needReset()
	}
	return present, changed, nil
}

// needReset keeps commands from the card until its next reset.
func (s *Slot) needReset() {
	s.transmit = nil
	s.answeredAt = time.Time{}
}

// Reset cycles the card's power, readies it for commands, and returns its ATR.
func (s *Slot) Reset(ctx context.Context, giveUp time.Time) ([]byte, error) {
	ctx = activation.WithGiveUp(ctx, giveUp)
	// The engine has just asked. A second query would take the reader's report
	// of a change away from the engine's next one.
	justFound := time.Since(s.foundAt) < wire.Slack
	if err := s.switchOff(ctx); err != nil {
		return nil, err
	}
	if !justFound {
		if err := s.expectCard(ctx); err != nil {
			return nil, err
		}
	}
	s.hasUnreportedChange = false
	if err := s.Contacts.SetLED(ctx, true); err != nil {
		return nil, err
	}
	atr, err := s.known.rate.Reset(ctx, func() ([]byte, error) { return s.identify(ctx, giveUp) })
	if errors.Is(err, fault.ErrNoATR) {
		// Off first, as a card that babbles would drown the status.
		if err := s.switchOff(ctx); err != nil {
			return nil, err
		}
		if gone := s.expectCard(ctx); gone != nil {
			return nil, gone
		}
	}
	return atr, err
}

func (s *Slot) expectCard(ctx context.Context) error {
	present, _, err := s.askReader(ctx)
	if err == nil && !present {
		return fault.ErrNoCard
	}
	return err
}

// Transmit has the card run an APDU at most once.
func (s *Slot) Transmit(ctx context.Context, apdu []byte) ([]byte, error) {
	if s.transmit == nil {
		return nil, fmt.Errorf("%w: the card has not been reset", fault.ErrNotSent)
	}
	response, err := s.transmit(ctx, apdu)
	if errors.Is(err, fault.ErrBadAPDU) {
		return nil, err
	}
	s.known.rate.NoteExchange(ctx, err)
	if err != nil {
		s.recoverLine(ctx, err)
		return nil, err
	}
	// A memory card's answer proves nothing: an empty slot reads like a blank one.
	if s.known.kind != memoryCard {
		s.answeredAt = time.Now()
	}
	return response, nil
}

// recoverLine follows a failed command.
func (s *Slot) recoverLine(ctx context.Context, cause error) {
	s.known.failedCommand = true
	s.known.wholeATR = nil
	s.needReset()
	if !errors.Is(cause, fault.ErrUnreachable) {
		// The card may still be talking, over the reader's next reply.
		_, _ = s.awaitSilence(context.WithoutCancel(ctx), time.Millisecond) // the next command finds a failed port too
	}
}

// PowerOff switches the card and the LED off.
func (s *Slot) PowerOff(ctx context.Context) error {
	if err := s.switchOff(ctx); err != nil {
		return err
	}
	return s.Contacts.SetLED(ctx, false)
}

func (s *Slot) switchOff(ctx context.Context) error {
	s.needReset()
	s.known.rate.NoteStart(false)
	return s.cutPower(ctx)
}

func (s *Slot) cutPower(ctx context.Context) error {
	if !s.offSince.IsZero() {
		return nil
	}
	if err := s.Contacts.SetPower(ctx, false); err != nil {
		return err
	}
	s.offSince = time.Now()
	return nil
}

// CyclePower leaves the card on, after long enough without power for a cold reset.
func (s *Slot) CyclePower(ctx context.Context) error {
	if err := s.cutPower(ctx); err != nil {
		return err
	}
	if err := wire.Sleep(ctx, iso7816.OffTime-time.Since(s.offSince)); err != nil {
		return err
	}
	s.offSince = time.Time{}
	return s.Contacts.SetPower(ctx, true)
}

// awaitSilence drops bytes from the card until it has been silent for wait, and
// counts them.
func (s *Slot) awaitSilence(ctx context.Context, wait time.Duration) (int, error) {
	bounded, cancel := context.WithTimeout(ctx, max(maxUnaskedTalk, 4*wait))
	defer cancel()
	noise := make([]byte, 16*iso7816.MaxATR)
	n, err := s.Contacts.Receive(bounded, noise, wait)
	ranOutOfTime := errors.Is(err, context.DeadlineExceeded) && ctx.Err() == nil
	switch {
	case n == len(noise), ranOutOfTime:
		return n, fmt.Errorf("%w: the card does not stop sending", fault.ErrNoATR)
	case errors.Is(err, fault.ErrParity):
		return n, nil
	default:
		return n, err
	}
}
