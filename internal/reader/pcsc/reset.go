package pcsc

import (
	"context"
	"errors"
	"fmt"
	"time"

	"scardgw/internal/fault"
	"scardgw/internal/iso7816"
	"scardgw/internal/reader/pcsc/service"
	"scardgw/internal/serialport/wire"
	"scardgw/internal/trace"
)

// Desktop software, such as Windows' certificate propagation, reads every new
// card. So a card that is in use is waited for, as long as a reset still fits.
const (
	busyWait = 2500 * time.Millisecond
	busyPoll = 50 * time.Millisecond
)

func (r *reader) Reset(ctx context.Context, giveUp time.Time) ([]byte, error) {
	ctx, cancel := context.WithDeadline(ctx, giveUp)
	defer cancel()
	r.card = nil
	err := r.takeCard(ctx, min(busyWait, time.Until(giveUp)*2/3))
	if err == nil {
		err = r.coldReset(ctx)
	}
	if err == nil {
		err = r.openMemoryCard(ctx)
	}
	if err == nil {
		return r.card.atr, nil
	}
	offErr := r.PowerOff(ctx)
	if offErr != nil && !errors.Is(err, fault.ErrUnreachable) {
		return nil, offErr
	}
	if code, ok := errors.AsType[service.Code](err); ok && code.Unwrap() == nil {
		err = fmt.Errorf("%w: %w", fault.ErrNoATR, err)
	}
	return nil, fmt.Errorf("resetting the card: %w", err)
}

// takeCard gets the card for this program alone, waiting at most patience for
// another to let go of it.
func (r *reader) takeCard(ctx context.Context, patience time.Duration) error {
	until := time.Now().Add(patience)
	for !r.holdsCard {
		err := r.connect(ctx)
		r.holdsCard = err == nil
		if err == nil || !errors.Is(err, service.SharingViolation) || !time.Now().Before(until) {
			return err
		}
		if wire.Sleep(ctx, busyPoll) != nil {
			return err
		}
	}
	return nil
}

func (r *reader) connect(ctx context.Context) error {
	// While another program is in a transaction, Connect would not refuse but block.
	state, err := r.conn.State(ctx, r.name)
	switch {
	case err != nil:
		return err
	case !state.HasCard:
		return fault.ErrNoCard
	case state.InUse:
		return service.SharingViolation
	}
	trace.Step(ctx, "taking the card")
	return withProtocol(state.ATR, func(accepted service.Protocols) error { return r.conn.Connect(ctx, r.name, accepted) })
}

// coldReset makes the card forget any PIN, its last user's included.
func (r *reader) coldReset(ctx context.Context) error {
	r.card = nil
	before, err := r.conn.State(ctx, r.name)
	if err != nil {
		return err
	}
	var asked, active service.Protocols
	var raw []byte
	err = withProtocol(before.ATR, func(accepted service.Protocols) (err error) {
		asked = accepted
		active, raw, err = r.conn.ColdReset(ctx, accepted)
		return err
	})
	if err != nil {
		return err
	}
	after, err := r.conn.State(ctx, r.name)
	switch {
	case err != nil:
		return err
	case !after.HasCard:
		return service.CardWasRemoved
	case active != service.T0 && active != service.T1:
		return service.ProtocolMismatch
	}
	atr, err := iso7816.ParseATR(raw)
	if err != nil {
		return fmt.Errorf("%w: %w", fault.ErrNoATR, err)
	}
	// Whichever protocol a contactless reader names, its card takes whole APDUs.
	contactless := looksContactless(atr.Raw) && asked == eitherProtocol
	// After a swap since the reset the connection is stale, which checkCard sees.
	r.card = &activeCard{atr: atr.Raw, events: after.Events, protocol: active, takesTPDUs: active == service.T0 && !contactless}
	if !r.sawCard { // otherwise the next Status must show a swap since the last one
		r.sawCard, r.events = true, after.Events
	}
	return nil
}
