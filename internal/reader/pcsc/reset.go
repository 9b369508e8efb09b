package pcsc

import (
	"context"
	"errors"
	"fmt"
	"time"

	"scardgw/internal/fault"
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

var errStillPowering = fmt.Errorf("%w: the reader is still waiting for the card", fault.ErrNoATR)

// limits are when a reset stops waiting for another program, and for the card.
type limits struct{ program, card time.Time }

func (r *reader) Reset(ctx context.Context, giveUp time.Time) ([]byte, error) {
	ctx, cancel := context.WithDeadline(ctx, giveUp)
	defer cancel()
	r.card, r.memory = nil, nil
	until := limits{program: time.Now().Add(min(busyWait, time.Until(giveUp)*2/3)), card: giveUp}
	trace.Step(ctx, "taking the card")
	err := r.tryReset(ctx, until)
	for errors.Is(err, service.SharingViolation) && time.Now().Before(until.program) && wire.Sleep(ctx, busyPoll) == nil {
		err = r.tryReset(ctx, until)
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

// tryReset leaves a reset that is late to finish by itself, and to free the card.
func (r *reader) tryReset(ctx context.Context, until limits) error {
	if err := r.awaitJob(ctx, until); err != nil {
		return err
	}
	var card *activeCard
	r.hold.isUnwanted.Store(false)
	r.job = r.job.then(func(ctx context.Context) (err error) {
		card, err = r.hold.reset(ctx)
		return err
	})
	if err := r.awaitJob(ctx, until); err != nil {
		r.hold.isUnwanted.Store(true)
		late := r.job
		r.job = late.then(func(ctx context.Context) error { return errors.Join(late.err, r.hold.release(ctx)) })
		return err
	}
	if r.job.err != nil {
		return r.job.err
	}
	r.card = card
	if !r.sawCard { // otherwise the next Status must show a swap since the last one
		r.sawCard, r.events = true, card.events
	}
	return nil
}

// awaitJob says what keeps the job from being done in time.
func (r *reader) awaitJob(ctx context.Context, until limits) error {
	if r.job.await(ctx, until.program) {
		return nil
	}
	if !r.hold.mayBeQueued.Load() && r.job.await(ctx, until.card) {
		return nil
	}
	if r.hold.mayBeQueued.Load() {
		return service.SharingViolation
	}
	return errStillPowering
}
