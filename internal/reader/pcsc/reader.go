package pcsc

import (
	"context"
	"errors"
	"fmt"
	"time"

	"scardgw/engine"
	"scardgw/internal/fault"
	"scardgw/internal/reader/pcsc/memory"
	"scardgw/internal/reader/pcsc/service"
	"scardgw/internal/t0"
	"scardgw/internal/trace"
)

var errOtherCard = errors.New("the card is off, or may have been swapped")

// reader is an [engine.Reader]. It holds the card from Reset to PowerOff.
type reader struct {
	name string
	opts Options
	// watch is for the readers' states alone, so that it answers while the hold's
	// connection waits for a slow card or for another program.
	watch service.Conn
	hold  *hold
	job   *job // the last one; until it is done, it alone may use the hold
	// advise is nil until someone asks for advice.
	advise func(Advice)

	sawCard bool   // at the last Status or Reset, and nothing has hinted at a swap since
	events  uint16 // the event counter at that time

	card     *activeCard  // nil unless the card is as Reset left it
	memory   *memory.Card // nil for a processor card
	warnedOf []byte       // the last ATR that the log was warned of
}

// activeCard is a card that is ready for commands.
type activeCard struct {
	atr        []byte
	events     uint16 // the event counter right after the reset
	protocol   service.Protocols
	takesTPDUs bool // APDUs need the T=0 mapping
}

func (r *reader) String() string { return fmt.Sprintf("PC/SC reader %q", r.name) }

// checkCard fails unless the card is as Reset left it. The connection also shows
// what the event counter misses: a reader that was unplugged and is back.
func (r *reader) checkCard(ctx context.Context) error {
	if r.card == nil {
		return errOtherCard
	}
	err := r.hold.conn.Check(ctx)
	if err != nil {
		r.card, r.sawCard = nil, false
	}
	if hasLeft(err) {
		return errOtherCard // another may be in by now
	}
	return err
}

func (r *reader) Status(ctx context.Context) (engine.Presence, error) {
	ctx, cancel := context.WithTimeout(ctx, service.QueryWait)
	defer cancel()
	if err := r.job.lostConnection(); err != nil {
		return engine.NoCard, err
	}
	state, err := r.survey(ctx)
	if err != nil {
		return engine.NoCard, err
	}
	same := r.sawCard && state.HasCard && state.Events == r.events
	if same && r.card != nil {
		err = r.checkCard(ctx)
	}
	r.sawCard, r.events = state.HasCard, state.Events
	switch {
	case errors.Is(err, fault.ErrUnreachable):
		return engine.NoCard, err
	case same && err == nil:
		return engine.SameCard, nil
	}
	r.card = nil
	if state.HasCard {
		return engine.NewCard, nil
	}
	return engine.NoCard, nil
}

// survey returns the reader's state, and takes note of the readers around it.
func (r *reader) survey(ctx context.Context) (service.State, error) {
	names, err := r.watch.Readers(ctx)
	if err != nil {
		return service.State{}, fault.Unreachable(err)
	}
	state, err := r.watch.State(ctx, r.name)
	if err != nil {
		return state, err
	}
	r.opts.Choice.noteTwins(names)
	if r.advise != nil {
		r.adviseOn(ctx, names, state.HasCard)
	}
	return state, nil
}

func (r *reader) Transmit(ctx context.Context, apdu []byte) ([]byte, error) {
	if len(apdu) < 4 || len(apdu) > service.MaxCommand {
		return nil, fmt.Errorf("%w: PC/SC carries 4 to %d bytes, not %d", fault.ErrBadAPDU, service.MaxCommand, len(apdu))
	}
	if r.card != nil && r.memory != nil {
		return r.memory.Transmit(ctx, apdu)
	}
	return r.forward(ctx, apdu)
}

// forward sends an APDU to a processor card.
func (r *reader) forward(ctx context.Context, apdu []byte) ([]byte, error) {
	if r.card != nil && r.card.takesTPDUs {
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
		return nil, fault.NotSent(r.explainLostCard(ctx, err))
	}
	trace.Bytes(ctx, "to PC/SC", command[:4], command[4:])
	response, err := r.hold.transmit(ctx, r.card.protocol, command)
	if err == nil && len(response) < 2 {
		// vpcd reports a card that is pulled during a command as a success.
		err = errors.New("the response has no status word; the card may have been pulled out")
	}
	if errors.Is(err, fault.ErrUnreachable) {
		r.watch.Close() // the two connections end together
	}
	if err != nil {
		r.card = nil
		return nil, fmt.Errorf("exchanging with the card: %w", err)
	}
	trace.Bytes(ctx, "from PC/SC", nil, response)
	return response, nil
}

// explainLostCard returns the plainest cause of a failed checkCard.
func (r *reader) explainLostCard(ctx context.Context, cause error) error {
	state, err := r.watch.State(ctx, r.name)
	switch {
	case err != nil:
		return err
	case !state.HasCard:
		return fault.ErrNoCard
	}
	return cause
}

// PowerOff also frees the card for other programs. With a slow card that goes on
// after it returns, and the next Reset waits for it.
func (r *reader) PowerOff(ctx context.Context) error {
	if !r.job.isDone() || r.hold.share == 0 {
		return nil // a job that was given up on frees the card itself
	}
	_ = r.checkCard(ctx) // where no insertions are counted, only this shows a swap
	r.card, r.memory = nil, nil
	trace.Step(ctx, "releasing the card")
	r.job = r.job.then(r.hold.release)
	if r.job.await(ctx, time.Now().Add(service.QueryWait)) && r.job.err != nil {
		return fmt.Errorf("switching the card off: %w", r.job.err)
	}
	return nil
}

func (r *reader) Close() error {
	_ = r.PowerOff(context.Background()) // failing that, closing resets the card
	r.job.stop()
	r.hold.conn.Close()
	r.watch.Close()
	return nil
}
