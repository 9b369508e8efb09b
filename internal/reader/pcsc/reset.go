package pcsc

import (
	"context"
	"errors"
	"fmt"
	"time"

	"scardgw/internal/fault"
	"scardgw/internal/iso7816"
	"scardgw/internal/reader/wire"
	"scardgw/internal/trace"
)

// Desktop software looks briefly at every new card, so a busy one gets a moment.
const (
	busyWait = time.Second
	busyPoll = 50 * time.Millisecond
)

func (r *reader) Reset(ctx context.Context, giveUp time.Time) ([]byte, error) {
	ctx, cancel := context.WithDeadline(ctx, giveUp)
	defer cancel()
	r.active = 0
	atr, err := r.reset(ctx, min(busyWait, time.Until(giveUp)/2))
	if err == nil {
		return atr, nil
	}
	if offErr := r.PowerOff(ctx); offErr != nil && !errors.Is(err, fault.ErrUnreachable) {
		return nil, offErr
	}
	if c, ok := errors.AsType[code](err); ok && c.Unwrap() == nil {
		err = fmt.Errorf("%w: %w", fault.ErrNoATR, err)
	}
	return nil, fmt.Errorf("resetting the card: %w", err)
}

func (r *reader) reset(ctx context.Context, patience time.Duration) ([]byte, error) {
	for until := time.Now().Add(patience); r.card == 0; {
		err := r.connect(ctx)
		if errors.Is(err, sharingViolation) && time.Now().Before(until) && wire.Sleep(ctx, busyPoll) == nil {
			continue
		}
		if err != nil {
			return nil, err
		}
	}
	before, err := r.state(ctx)
	if err != nil {
		return nil, err
	}
	// Connecting leaves a powered card as it is, with another program's PIN.
	active, err := r.cyclePower(ctx, preferred(before.atr()))
	if errors.Is(err, protocolMismatch) { // the new ATR differs, or the reader lacks the protocol
		active, err = r.cyclePower(ctx, protocolT0|protocolT1)
	}
	if err != nil {
		return nil, err
	}
	after, err := r.state(ctx)
	switch {
	case err != nil:
		return nil, err
	case after.Flags&flagPresent == 0:
		return nil, cardWasRemoved
	case active != protocolT0 && active != protocolT1:
		return nil, protocolMismatch
	}
	atr, err := iso7816.ParseATR(after.atr())
	if err != nil {
		return nil, fmt.Errorf("%w: %w", fault.ErrNoATR, err)
	}
	// After a swap since cyclePower the handle is stale, which checkCard sees.
	r.active, r.seen, r.events = active, true, after.Events
	return atr.Raw, nil
}

// connect takes the card for this program alone.
func (r *reader) connect(ctx context.Context) error {
	// While another program is in a transaction, pcscd would not refuse but block.
	state, err := r.state(ctx)
	switch {
	case err != nil:
		return err
	case state.Flags&flagPresent == 0:
		return fault.ErrNoCard
	case state.Users != 0:
		return sharingViolation
	}
	trace.Step(ctx, "taking the card")
	m := connectMessage{Context: r.client.context, Reader: r.name, Share: shareExclusive, Accepted: protocolT0 | protocolT1}
	if err := r.client.call(ctx, powerWait, cmdConnect, &m); err != nil {
		return err
	}
	if r.card = m.Card; r.card == 0 {
		return r.client.fail(errors.New("pcscd gave no handle for the card"))
	}
	return nil
}

// cyclePower makes a cold reset, without letting go of the card.
func (r *reader) cyclePower(ctx context.Context, accepted protocols) (protocols, error) {
	m := reconnectMessage{Card: r.card, Share: shareExclusive, Accepted: accepted, Action: unpowerCard}
	err := r.client.call(ctx, powerWait, cmdReconnect, &m)
	return m.Active, err
}

// preferred returns the card's first protocol, as with the other readers.
// Left to itself, pcscd takes T=1 whenever it is offered.
func preferred(raw []byte) protocols {
	if atr, err := iso7816.ParseATR(raw); err == nil {
		if protocol, ok := atr.Choose(); ok {
			return 1 << protocol
		}
	}
	return protocolT0 | protocolT1
}
