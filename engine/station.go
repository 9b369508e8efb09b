package engine

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"scardgw/internal/fault"
	"scardgw/internal/trace"
)

// Bounds for a slot that does not keep to its contract.
const (
	openTimeout    = 15 * time.Second
	controlTimeout = 3 * time.Second
)

// powerUp numbers the resets of a slot. A session remembers the one that it
// made, and its commands run only while that one lasts. Zero is none.
type powerUp uint64

// station owns the reader: it opens it, notices its loss, and tracks the card.
type station struct {
	open func(context.Context) (Reader, error)
	log  *slog.Logger

	lock    chan struct{} // full while someone uses the fields below
	reader  Reader        // nil while the reader is down
	power   powerUp       // zero while the card is off, or may be another
	resets  powerUp
	needOff bool // the card or the LED may be on

	mu      sync.Mutex
	state   State
	settled chan struct{} // closed once Open has been tried since the start or a loss
}

func newStation(open func(context.Context) (Reader, error), log *slog.Logger) *station {
	return &station{
		open:    open,
		log:     log,
		lock:    make(chan struct{}, 1),
		state:   State{ReaderError: fmt.Errorf("%w: no answer yet", ErrUnreachable)},
		settled: make(chan struct{}),
	}
}

// acquire locks a reader that is up, or says why there is none.
func (st *station) acquire(giveUp time.Time) error {
	if st.tryLock() {
		if st.reader != nil {
			return nil
		}
		st.unlock()
	}
	timeout := time.NewTimer(time.Until(giveUp))
	defer timeout.Stop()
	st.mu.Lock()
	settled := st.settled
	st.mu.Unlock()
	select {
	case <-settled:
	case <-timeout.C:
		return st.whyDown()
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

func (st *station) whyDown() error {
	if err := st.snapshot().ReaderError; err != nil {
		return err
	}
	return fmt.Errorf("%w: it is slow to answer", ErrUnreachable)
}

func (st *station) tryLock() bool {
	select {
	case st.lock <- struct{}{}:
		return true
	default:
		return false
	}
}

func (st *station) unlock() { <-st.lock }

// check opens the reader if it is down, and polls it if it is idle. It switches
// off a card that no session can use.
func (st *station) check(ctx context.Context, vacant func() bool) {
	if !st.snapshot().ReaderUp {
		st.connect(ctx)
		return
	}
	if !st.tryLock() {
		return
	}
	defer st.unlock()
	if st.reader == nil {
		return
	}
	ctx = context.WithoutCancel(ctx)
	if err := st.poll(ctx); (st.power == 0 || vacant()) && (err == nil || errors.Is(err, ErrNoCard)) {
		st.powerOff(ctx)
	}
}

func (st *station) connect(ctx context.Context) {
	bounded, cancel := context.WithTimeout(ctx, openTimeout)
	reader, err := st.open(bounded)
	cancel()
	st.lock <- struct{}{}
	defer st.unlock()
	defer st.settle()
	if err != nil {
		if !errors.Is(err, ErrWrongReader) {
			err = fault.Unreachable(err)
		}
		if ctx.Err() == nil && err.Error() != st.whyDown().Error() {
			st.log.Warn("reader is down", "cause", err)
		}
		st.update(func(s *State) { s.ReaderError = err })
		return
	}
	// An earlier gateway may have left the card on, with its PIN verified.
	ctx = context.WithoutCancel(ctx)
	st.reader, st.needOff = reader, true
	if st.powerOff(ctx); st.reader != nil {
		_ = st.poll(ctx) // its outcome is in the state
	}
	if st.reader != nil {
		st.log.Info("reader is up", "device", reader.String())
		st.update(func(s *State) { s.ReaderUp, s.Reader, s.ReaderError = true, reader.String(), nil })
	}
}

func (st *station) settle() {
	st.mu.Lock()
	defer st.mu.Unlock()
	select {
	case <-st.settled:
	default:
		close(st.settled)
	}
}

// poll asks for the card's status. It fails if there is no card.
func (st *station) poll(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, controlTimeout)
	defer cancel()
	presence, err := st.reader.Status(ctx)
	switch {
	case errors.Is(err, ErrReaderBusy):
		return err
	case err != nil:
		return st.lose(err)
	case presence != SameCard:
		st.power = 0
		st.sawCard(presence == NewCard, nil)
	case st.power == 0:
		st.sawCard(true, st.snapshot().ATR)
	}
	if presence == NoCard {
		return ErrNoCard
	}
	return nil
}

func (st *station) reset(ctx context.Context, giveUp time.Time, limit time.Duration) ([]byte, powerUp, error) {
	bounded, cancel := context.WithTimeout(ctx, max(limit, time.Until(giveUp)+time.Second))
	defer cancel()
	st.power, st.needOff = 0, true
	atr, err := st.reader.Reset(bounded, giveUp)
	if err != nil {
		if !errors.Is(err, ErrReaderBusy) {
			st.fail(ctx, err)
		}
		return nil, 0, err
	}
	st.resets++
	st.power = st.resets
	trace.Step(ctx, "card reset", trace.Hex("atr", atr))
	st.sawCard(true, slices.Clone(atr))
	return atr, st.power, nil
}

// fail leaves the card off, or the reader closed, after a failed command.
func (st *station) fail(ctx context.Context, err error) {
	if errors.Is(err, ErrUnreachable) {
		_ = st.lose(err)
		return
	}
	st.powerOff(ctx)
	if errors.Is(err, ErrNoCard) {
		st.sawCard(false, nil)
	}
}

// release powers off the card, if it is still the one that a session powered.
func (st *station) release(ctx context.Context, power powerUp) {
	st.lock <- struct{}{}
	defer st.unlock()
	if st.reader != nil && st.power == power {
		st.powerOff(ctx)
	}
}

// powerOff forgets the power-up at once. If the device is busy with its other
// slot, the next check switches the card off.
func (st *station) powerOff(ctx context.Context) {
	st.power = 0
	if !st.needOff {
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), controlTimeout)
	defer cancel()
	switch err := st.reader.PowerOff(ctx); {
	case err == nil:
		st.needOff = false
		st.update(func(s *State) { s.CardPowered = false })
	case !errors.Is(err, ErrReaderBusy):
		_ = st.lose(err)
	}
}

// lose closes a reader that has failed, and returns the cause as it is shown.
func (st *station) lose(err error) error {
	err = fault.Unreachable(err)
	_ = st.reader.Close() // it has failed already
	st.reader, st.power = nil, 0
	st.mu.Lock()
	defer st.mu.Unlock()
	if st.state.ReaderUp {
		st.log.Warn("reader lost", "cause", err)
		st.settled = make(chan struct{})
	}
	st.state = State{ReaderError: err}
	return err
}

func (st *station) close() error {
	st.lock <- struct{}{}
	defer st.unlock()
	defer st.settle()
	defer st.update(func(s *State) {
		*s = State{ReaderError: fmt.Errorf("%w: the gateway is stopping", ErrUnreachable)}
	})
	if st.reader != nil {
		st.powerOff(context.Background())
	}
	reader := st.reader
	if reader == nil {
		return nil
	}
	st.reader = nil
	return reader.Close()
}

func (st *station) sawCard(present bool, atr []byte) {
	var changed bool
	st.update(func(s *State) {
		changed = s.CardPresent != present
		s.CardPresent, s.CardPowered, s.ATR = present, st.power != 0, atr
	})
	switch {
	case changed && present:
		st.log.Info("card inserted")
	case changed:
		st.log.Info("card removed")
	}
}

func (st *station) update(change func(*State)) {
	st.mu.Lock()
	defer st.mu.Unlock()
	change(&st.state)
}

func (st *station) snapshot() State {
	st.mu.Lock()
	defer st.mu.Unlock()
	state := st.state
	state.ATR = slices.Clone(state.ATR)
	return state
}
