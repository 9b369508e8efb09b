package engine

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"scardgw/internal/sdk"
	"scardgw/internal/trace"
)

// Bounds for a slot that does not keep to its contract.
const (
	openTimeout = 15 * time.Second
	// controlTimeout is for a poll or a power-off, which a command may wait for.
	controlTimeout = sdk.Patience - 2*time.Second
	// stuckAfter is how far a call may overrun its bound before it counts as stuck.
	stuckAfter = 15 * time.Second
)

// powerUp numbers the resets of a slot. A session remembers the one that it
// made, and its commands run only while that one lasts.
type powerUp uint64

// off is no power-up: the card is off, or may be another.
const off powerUp = 0

// readerState owns the reader: it opens it, notices its loss, and tracks the card.
type readerState struct {
	open func(context.Context) (Reader, error)
	log  *slog.Logger

	lock          chan struct{} // full while someone uses the fields below
	reader        Reader        // nil while the reader is down
	power         powerUp
	resets        powerUp
	swapDetection swapDetection
	mayBeOn       bool // the card or the LED

	cardChanges atomic.Uint64
	stuckAt     atomic.Pointer[time.Time] // when the call in progress is overdue; nil between calls
	reopening   reopening

	mu    sync.Mutex
	state State
}

func newReaderState(open func(context.Context) (Reader, error), log *slog.Logger) *readerState {
	return &readerState{
		open:      open,
		log:       log,
		lock:      make(chan struct{}, 1),
		reopening: reopening{ended: make(chan struct{})},
		state:     State{ReaderError: fmt.Errorf("%w: no answer yet", ErrUnreachable)},
	}
}

// acquire locks a reader that is up, or says why there is none. One that is down
// gets another chance first.
func (st *readerState) acquire(giveUp time.Time) error {
	if st.tryLock() {
		if st.reader != nil {
			return nil
		}
		st.unlock()
	}
	timeout := time.NewTimer(time.Until(giveUp))
	defer timeout.Stop()
	// In this order, or an attempt could succeed in between and never be repeated.
	attemptEnded := st.reopening.hurry()
	if attemptEnded != nil && !st.snapshot().ReaderUp {
		select {
		case <-attemptEnded:
		case <-timeout.C:
			return st.whyDown()
		}
	}
	select {
	case st.lock <- struct{}{}:
	case <-timeout.C:
		return st.whyDown()
	}
	if st.reader == nil {
		defer st.unlock()
		return st.whyDown()
	}
	return nil
}

func (st *readerState) tryLock() bool {
	select {
	case st.lock <- struct{}{}:
		return true
	default:
		return false
	}
}

func (st *readerState) unlock() { <-st.lock }

// sharedReader is a [Reader] whose device also serves another slot.
type sharedReader interface {
	// WasHeldUpSince reports whether the other slot has had the device since a time.
	WasHeldUpSince(t time.Time) bool
	// LimitWaits says when to stop waiting for the other slot. The zero time lifts it.
	LimitWaits(until time.Time)
}

func (st *readerState) wasHeldUpSince(t time.Time) bool {
	shared, ok := st.reader.(sharedReader)
	return ok && shared.WasHeldUpSince(t)
}

// limitWaits ends waits for the device's other slot at a time, until lift is called.
func (st *readerState) limitWaits(until time.Time) (lift func()) {
	shared, ok := st.reader.(sharedReader)
	if !ok {
		return func() {}
	}
	shared.LimitWaits(until)
	return func() { shared.LimitWaits(time.Time{}) }
}

// bound gives a call on the reader its time, and notes when it would be stuck.
func (st *readerState) bound(ctx context.Context, limit time.Duration) (context.Context, func()) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	st.stuckAt.Store(new(time.Now().Add(limit + stuckAfter)))
	return ctx, func() {
		st.stuckAt.Store(nil)
		cancel()
	}
}

func (st *readerState) isStuck() bool {
	at := st.stuckAt.Load()
	return at != nil && time.Now().After(*at)
}

// check opens the reader if it is down, and polls it if it is idle. It switches
// off a card that no session can use.
func (st *readerState) check(ctx context.Context, isVacant func() bool) {
	if !st.snapshot().ReaderUp {
		if st.reopening.isDue() {
			st.connect(ctx)
		}
		return
	}
	if !st.tryLock() {
		return
	}
	defer st.unlock()
	if st.reader == nil {
		return
	}
	// A command that found the lock taken for long would blame the reader.
	defer st.limitWaits(time.Now())()
	ctx = context.WithoutCancel(ctx)
	if err := st.poll(ctx, controlTimeout); err != nil && !errors.Is(err, ErrNoCard) {
		return
	}
	st.reopening.noteWorking()
	if st.power == off || isVacant() {
		_ = st.powerOff(ctx) // a lost reader shows in the state
	}
}

// reset gives the card a new power-up. A slow ATR may take up to limit.
func (st *readerState) reset(ctx context.Context, giveUp time.Time, limit time.Duration) ([]byte, error) {
	bounded, cancel := st.bound(ctx, max(limit, time.Until(giveUp)+time.Second))
	defer cancel()
	st.power = off
	st.mayBeOn = true
	atr, err := st.reader.Reset(bounded, giveUp)
	if err != nil {
		// The next check switches a mute card off, as its NAK is due now.
		isMute := errors.Is(err, ErrNoATR) && !errors.Is(err, ErrUnreachable)
		if !isMute && !errors.Is(err, ErrReaderBusy) {
			st.fail(ctx, err)
		}
		return nil, err
	}
	st.resets++
	st.power = st.resets
	trace.Step(ctx, "card reset", trace.Hex("atr", atr))
	st.sawCard(true, slices.Clone(atr))
	return atr, nil
}

// fail leaves the card off, or the reader closed, after a failed command.
func (st *readerState) fail(ctx context.Context, err error) {
	if errors.Is(err, ErrUnreachable) {
		_ = st.lose(err)
		return
	}
	_ = st.powerOff(ctx) // a lost reader shows in the state
	switch {
	case errors.Is(err, ErrNoCard):
		st.sawChange(false)
	case errors.Is(err, ErrNotSent) && st.swapDetection != byReader:
		st.cardChanges.Add(1) // now that the card is off, no poll can tell
	}
}

// release powers off the card, if it is still the one that a session powered.
func (st *readerState) release(ctx context.Context, power powerUp) {
	st.lock <- struct{}{}
	defer st.unlock()
	if st.reader == nil || st.power != power {
		return
	}
	// A long wait for the device's other slot would make the next line's reply late.
	defer st.limitWaits(time.Now())()
	if st.swapDetection != byReader {
		// This is the last chance to see that the card was changed.
		if err := st.poll(ctx, controlTimeout); err != nil && !errors.Is(err, ErrNoCard) {
			st.power = off // the next check switches the card off
			return
		}
	}
	_ = st.powerOff(ctx) // a lost reader shows in the state
}

// powerOff forgets the power-up at once. If the device is busy with its other
// slot, the next check switches the card off. It fails if the reader is lost.
func (st *readerState) powerOff(ctx context.Context) error {
	st.power = off
	if !st.mayBeOn {
		return nil
	}
	ctx, cancel := st.bound(context.WithoutCancel(ctx), controlTimeout)
	defer cancel()
	switch err := st.reader.PowerOff(ctx); {
	case err == nil:
		st.mayBeOn = false
		st.update(func(s *State) { s.CardPowered = false })
	case !errors.Is(err, ErrReaderBusy):
		return st.lose(err)
	}
	return nil
}

func (st *readerState) close() error {
	st.lock <- struct{}{}
	defer st.unlock()
	defer st.reopening.stop()
	defer st.update(func(s *State) {
		*s = State{ReaderError: fmt.Errorf("%w: the gateway is stopping", ErrUnreachable)}
	})
	if st.reader != nil {
		_ = st.powerOff(context.Background()) // a reader that is lost has been closed
	}
	reader := st.reader
	if reader == nil {
		return nil
	}
	st.reader = nil
	return reader.Close()
}

func (st *readerState) update(change func(*State)) {
	st.mu.Lock()
	defer st.mu.Unlock()
	change(&st.state)
}

func (st *readerState) snapshot() State {
	st.mu.Lock()
	defer st.mu.Unlock()
	state := st.state
	state.ATR = slices.Clone(state.ATR)
	return state
}
