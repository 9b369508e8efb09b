package pcsc

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"scardgw/engine"
	"scardgw/internal/fault"
	"scardgw/internal/t0"
	"scardgw/internal/trace"
)

var errOtherCard = errors.New("the card is off, or may have been swapped")

// reader is an [engine.Reader]. It holds the card from Reset to PowerOff.
type reader struct {
	client client
	name   readerName

	seen   bool   // Status or Reset has seen a card
	events uint32 // the event counter at that time

	card   handle
	active protocols // zero unless the card is as Reset left it
}

func (r *reader) String() string { return fmt.Sprintf("PC/SC reader %q", r.name.String()) }

// state returns the reader's entry in pcscd's table.
func (r *reader) state(ctx context.Context) (*readerState, error) {
	var table readerTable
	if err := r.client.call(ctx, promptly, cmdReaders, &table); err != nil {
		return nil, err
	}
	for i := range table {
		switch state := &table[i]; {
		case state.Name.String() != r.name.String():
		case state.Flags&flagUnknown != 0:
			return nil, fmt.Errorf("%w: %s does not answer pcscd", fault.ErrUnreachable, r)
		default:
			return state, nil
		}
	}
	return nil, fmt.Errorf("%w: pcscd no longer has %s", fault.ErrUnreachable, r)
}

// checkCard fails unless the card is as Reset left it. The handle also shows
// what the event counter misses: a reader that was unplugged and is back.
func (r *reader) checkCard(ctx context.Context) error {
	if r.active == 0 {
		return cmp.Or(r.client.broken, errOtherCard)
	}
	err := r.client.call(ctx, promptly, cmdStatus, &statusMessage{Card: r.card})
	if err != nil {
		r.active = 0
	}
	if errors.Is(err, cardWasRemoved) {
		return errOtherCard // not ErrNoCard: another may be in by now
	}
	return err
}

func (r *reader) Status(ctx context.Context) (engine.Presence, error) {
	ctx, cancel := context.WithTimeout(ctx, promptly)
	defer cancel()
	state, err := r.state(ctx)
	if err != nil {
		return engine.NoCard, err
	}
	same := r.seen && state.Events == r.events
	r.seen, r.events = state.Flags&flagPresent != 0, state.Events
	if same && r.active != 0 {
		if err = r.checkCard(ctx); errors.Is(err, fault.ErrUnreachable) {
			return engine.NoCard, err
		}
	}
	if r.seen && same && err == nil {
		return engine.SameCard, nil
	}
	if r.active = 0; r.seen {
		return engine.NewCard, nil
	}
	return engine.NoCard, nil
}

func (r *reader) Transmit(ctx context.Context, apdu []byte) ([]byte, error) {
	if len(apdu) < 4 || len(apdu) > maxAPDU {
		return nil, fmt.Errorf("%w: pcscd carries 4 to %d bytes, not %d", fault.ErrBadAPDU, maxAPDU, len(apdu))
	}
	if r.active == protocolT0 {
		return t0.Transmit(ctx, r.exchangeTPDU, apdu)
	}
	return r.exchange(ctx, apdu)
}

func (r *reader) exchangeTPDU(ctx context.Context, tpdu t0.TPDU) ([]byte, error) {
	if len(tpdu.Data) == 0 && tpdu.Expect == 0 {
		// The reader adds P3. It would take a P3 of 00 to ask for 256 bytes.
		return r.exchange(ctx, tpdu.Header[:4])
	}
	return r.exchange(ctx, tpdu.Bytes())
}

func (r *reader) exchange(ctx context.Context, command []byte) ([]byte, error) {
	// A failed transmit never says whether the card got the command, so ask first.
	if err := r.checkCard(ctx); err != nil {
		if state, stateErr := r.state(ctx); stateErr == nil && state.Flags&flagPresent == 0 {
			err = fault.ErrNoCard
		}
		return nil, fault.NotSent(err)
	}
	trace.Bytes(ctx, "to pcscd", command[:4], command[4:])
	response, err := r.client.transmit(ctx, r.card, r.active, command)
	if err == nil && len(response) < 2 {
		// vpcd reports a card that is pulled during a command as a success.
		err = errors.New("the response has no status word; the card may have been pulled out")
	}
	if err != nil {
		r.active = 0
		return nil, fmt.Errorf("exchanging with the card: %w", err)
	}
	trace.Bytes(ctx, "from pcscd", nil, response)
	return response, nil
}

// PowerOff also frees the card for other programs.
func (r *reader) PowerOff(ctx context.Context) error {
	card := r.card
	r.card, r.active = 0, 0
	if card == 0 {
		return nil
	}
	trace.Step(ctx, "releasing the card")
	if err := r.client.call(ctx, powerWait, cmdDisconnect, &disconnectMessage{Card: card, Action: unpowerCard}); err != nil {
		// The card may still know a PIN. Hanging up has pcscd reset it.
		return r.client.fail(fmt.Errorf("switching the card off: %w", err))
	}
	return nil
}

func (r *reader) Close() error {
	ctx, cancel := context.WithTimeout(context.Background(), promptly)
	defer cancel()
	_ = r.PowerOff(ctx) // failing that, the hang-up resets the card
	_ = r.client.fail(errors.New("the connection to pcscd is closed"))
	return nil
}
