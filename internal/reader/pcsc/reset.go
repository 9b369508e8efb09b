package pcsc

import (
	"context"
	"errors"
	"fmt"
	"time"

	"scardgw/internal/fault"
	"scardgw/internal/iso7816"
	"scardgw/internal/serialport/wire"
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
	// Reconnecting makes the cold reset without letting go of the card.
	var m reconnectMessage
	if err := withProtocol(before.atr(), func(accepted protocols) error {
		m = reconnectMessage{Card: r.card, Share: shareExclusive, Accepted: accepted, Action: unpowerCard}
		return r.client.call(ctx, powerWait, cmdReconnect, &m)
	}); err != nil {
		return nil, err
	}
	after, err := r.state(ctx)
	switch {
	case err != nil:
		return nil, err
	case after.Flags&flagPresent == 0:
		return nil, cardWasRemoved
	case m.Active != protocolT0 && m.Active != protocolT1:
		return nil, protocolMismatch
	}
	atr, err := iso7816.ParseATR(after.atr())
	if err != nil {
		return nil, fmt.Errorf("%w: %w", fault.ErrNoATR, err)
	}
	// After a swap since the reset the handle is stale, which checkCard sees.
	r.active, r.seen, r.events = m.Active, true, after.Events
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
	var m connectMessage
	if err := withProtocol(state.atr(), func(accepted protocols) error {
		m = connectMessage{Context: r.client.context, Reader: r.name, Share: shareExclusive, Accepted: accepted}
		return r.client.call(ctx, powerWait, cmdConnect, &m)
	}); err != nil {
		return err
	}
	if r.card = m.Card; r.card == 0 {
		return r.client.fail(errors.New("pcscd gave no handle for the card"))
	}
	return nil
}

// withProtocol makes a call that accepts only the first protocol in the card's
// last ATR, as the other readers do: left to itself, pcscd takes T=1 whenever
// it is offered. If that protocol is not to be had, either will do.
func withProtocol(lastATR []byte, call func(accepted protocols) error) error {
	if atr, err := iso7816.ParseATR(lastATR); err == nil {
		if first, ok := atr.Choose(); ok {
			if err := call(1 << first); !errors.Is(err, protocolMismatch) {
				return err
			}
		}
	}
	return call(protocolT0 | protocolT1)
}
