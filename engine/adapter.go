package engine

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

const (
	// trustAnswerFor is how long an answer proves that the card is still in.
	// Nobody swaps cards faster, and asking would cost a seventh of a command.
	trustAnswerFor = 200 * time.Millisecond
	// maxUnaskedTalk is how long a card may talk unasked: a whole block at 9600 bps.
	maxUnaskedTalk = 400 * time.Millisecond
)

// adapter runs ISO/IEC 7816-3 on contacts.
type adapter struct {
	contacts    Contacts
	opts        AdaptOptions
	hasCardType bool // the operator has named a memory card

	offSince   time.Time // zero while the contacts are, or may be, on
	answeredAt time.Time // when a processor card last answered
	foundAt    time.Time // when the reader last said that a card is in
	// hasUnreportedChange says that a query outside Status saw the card change.
	hasUnreportedChange bool
	// lastWasMemory is the kind of the last card that answered. The next one is
	// likely the same.
	lastWasMemory  bool
	known          knownCard
	transmit       func(ctx context.Context, apdu []byte) ([]byte, error) // nil until a reset
	isRateUnproven bool                                                   // no command has yet worked at the negotiated rate
}

// knownCard is what the card that is in has shown so far.
type knownCard struct {
	isProcessor, isMemory bool
	way                   resetWay // the one to try first
	damagedATR            []byte   // one that was short or had a wrong TCK
	wholeATR              []byte   // one that was accepted, and that no spare byte followed
	staysAtBaseRate       bool     // the card or the reader did not take a higher one
	failedPPS             bool
	failedCommand         bool
}

// Adapt makes a [Slot] of contacts.
func Adapt(contacts Contacts, opts AdaptOptions) Slot {
	return &adapter{contacts: contacts, opts: opts}
}

func (a *adapter) Status(ctx context.Context) (Presence, error) {
	if time.Since(a.answeredAt) < trustAnswerFor && !needsFreshStatus(ctx) {
		// A look at the port costs no time on the line, and shows an unplugging.
		if n, err := a.contacts.Receive(ctx, make([]byte, 1), 0); n == 0 && err == nil {
			return SameCard, nil
		}
	}
	presence, err := a.presence(ctx)
	if presence == SameCard && a.hasUnreportedChange {
		presence = NewCard
	}
	a.hasUnreportedChange = false
	return presence, err
}

func (a *adapter) presence(ctx context.Context) (Presence, error) {
	present, changed, err := a.contacts.Status(ctx)
	a.foundAt = time.Time{}
	if err == nil && present {
		a.foundAt = time.Now()
	}
	switch {
	case err != nil:
		return NoCard, err
	case present && !changed:
		return SameCard, nil
	}
	a.known, a.transmit, a.answeredAt = knownCard{}, nil, time.Time{}
	a.hasUnreportedChange = true
	if present {
		return NewCard, nil
	}
	return NoCard, nil
}

func (a *adapter) Reset(ctx context.Context, giveUp time.Time) ([]byte, error) {
	ctx = activation.WithGiveUp(ctx, giveUp)
	// The engine has just asked. A second query would take the reader's report
	// of a change away from the engine's next one.
	justFound := time.Since(a.foundAt) < wire.Slack
	if err := a.switchOff(ctx); err != nil {
		return nil, err
	}
	if !justFound {
		if err := a.expectCard(ctx); err != nil {
			return nil, err
		}
	}
	a.hasUnreportedChange = false
	if err := a.contacts.SetLED(ctx, true); err != nil {
		return nil, err
	}
	atr, err := a.activate(ctx, giveUp)
	if errors.Is(err, ErrNoATR) {
		// Off first, as a card that babbles would drown the status.
		if err := a.switchOff(ctx); err != nil {
			return nil, err
		}
		if gone := a.expectCard(ctx); gone != nil {
			return nil, gone
		}
	}
	return atr, err
}

func (a *adapter) expectCard(ctx context.Context) error {
	presence, err := a.presence(ctx)
	if err == nil && presence == NoCard {
		return ErrNoCard
	}
	return err
}

func (a *adapter) Transmit(ctx context.Context, apdu []byte) ([]byte, error) {
	if a.transmit == nil {
		return nil, fmt.Errorf("%w: the card has not been reset", ErrNotSent)
	}
	response, err := a.transmit(ctx, apdu)
	switch {
	case err == nil && !a.known.isMemory: // an empty slot reads like a blank memory card
		a.answeredAt, a.isRateUnproven = time.Now(), false
	case err != nil && !errors.Is(err, ErrBadAPDU):
		a.known.staysAtBaseRate = a.known.staysAtBaseRate || a.isRateUnproven
		a.known.failedCommand, a.known.wholeATR = true, nil
		a.transmit, a.answeredAt = nil, time.Time{}
		if !errors.Is(err, ErrUnreachable) {
			// The card may still be talking, over the reader's next reply.
			_, _ = a.awaitSilence(context.WithoutCancel(ctx), time.Millisecond) // the next command finds a failed port too
		}
	}
	return response, err
}

func (a *adapter) PowerOff(ctx context.Context) error {
	if err := a.switchOff(ctx); err != nil {
		return err
	}
	return a.contacts.SetLED(ctx, false)
}

func (a *adapter) switchOff(ctx context.Context) error {
	a.transmit, a.answeredAt, a.isRateUnproven = nil, time.Time{}, false
	return a.cutPower(ctx)
}

func (a *adapter) cutPower(ctx context.Context) error {
	if !a.offSince.IsZero() {
		return nil
	}
	if err := a.contacts.SetPower(ctx, false); err != nil {
		return err
	}
	a.offSince = time.Now()
	return nil
}

// cyclePower leaves the card on, after long enough without power for a cold reset.
func (a *adapter) cyclePower(ctx context.Context) error {
	if err := a.cutPower(ctx); err != nil {
		return err
	}
	if err := wire.Sleep(ctx, iso7816.OffTime-time.Since(a.offSince)); err != nil {
		return err
	}
	a.offSince = time.Time{}
	return a.contacts.SetPower(ctx, true)
}

// awaitSilence drops bytes from the card until it has been silent for wait, and
// counts them.
func (a *adapter) awaitSilence(ctx context.Context, wait time.Duration) (int, error) {
	bounded, cancel := context.WithTimeout(ctx, max(maxUnaskedTalk, 4*wait))
	defer cancel()
	noise := make([]byte, 16*iso7816.MaxATR)
	switch n, err := a.contacts.Receive(bounded, noise, wait); {
	case n == len(noise), errors.Is(err, context.DeadlineExceeded) && ctx.Err() == nil:
		return n, fmt.Errorf("%w: the card does not stop sending", ErrNoATR)
	case errors.Is(err, fault.ErrParity):
		return n, nil
	default:
		return n, err
	}
}
