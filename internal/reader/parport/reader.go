package parport

import (
	"cmp"
	"context"
	"errors"
	"time"

	"scardgw/engine"
	"scardgw/internal/fault"
	"scardgw/internal/memcard"
)

// watchInterval is how often the switch is looked at while a powered card is idle.
const watchInterval = quickestSwap / 4

// Options are the operator's choices, and a seam for tests.
type Options struct {
	// Name says which port this is, for people.
	Name string
	// CardType is zero to have the card detected.
	CardType memcard.Type
	// CardClosesSwitch is for a socket whose switch works the other way than the article's.
	CardClosesSwitch bool
	// Wait, if set, stands in for spinning between edges.
	Wait func(time.Duration)
}

// reader is an [engine.Reader].
type reader struct {
	name string

	lock    chan struct{} // full while someone uses the fields below
	bus     bus
	card    *memcard.Card
	watcher *time.Timer // runs while the card has power
}

// Open switches the card off, and returns the reader on port. Nothing shows
// whether one is connected. If it fails, the port is closed.
func Open(port Port, opts Options) (engine.Reader, error) {
	r := &reader{name: opts.Name, lock: make(chan struct{}, 1)}
	r.bus.contacts = contacts{port: port, wait: opts.Wait, changed: true}
	if opts.Wait == nil {
		r.bus.wait = spin
	}
	if !opts.CardClosesSwitch {
		r.bus.cardInStatus = statusSwitchOpen
	}
	r.card = memcard.NewTyped(&r.bus, opts.CardType)
	// A port that has just been claimed powers the card.
	if err := r.bus.write(allOff); err != nil {
		_ = port.Close() // it has failed already
		return nil, err
	}
	return r, nil
}

func (r *reader) String() string { return "parallel-port reader on " + r.name }

// begin takes the lock and looks for a change of card. It fails only if the port
// does, and from then on.
func (r *reader) begin() error {
	r.lock <- struct{}{}
	b := &r.bus
	if err := b.resume(); err != nil {
		return err
	}
	b.lookAfterPause()
	if !b.present {
		b.presentedIn = 0
	}
	return b.resume()
}

// end gives the lock back, and has a powered card watched until the next begin.
func (r *reader) end() {
	if r.watcher != nil {
		r.watcher.Stop()
	}
	if r.bus.powered() {
		r.watcher = time.AfterFunc(watchInterval, r.watch)
	}
	<-r.lock
}

func (r *reader) watch() {
	_ = r.begin() // the next call gets the same failure
	r.end()
}

func (r *reader) Status(context.Context) (engine.Presence, error) {
	err := r.begin()
	defer r.end()
	switch {
	case err != nil, !r.bus.present:
		return engine.NoCard, err
	case r.bus.changed:
		r.bus.changed = false
		return engine.NewCard, nil
	}
	return engine.SameCard, nil
}

func (r *reader) Reset(ctx context.Context, _ time.Time) ([]byte, error) {
	err := r.begin()
	defer r.end()
	if err != nil {
		return nil, err
	}
	if !r.bus.present {
		return nil, fault.ErrNoCard
	}
	defer r.bus.endWaveform()
	r.bus.changed = false
	return r.card.Reset(ctx)
}

func (r *reader) Transmit(ctx context.Context, apdu []byte) ([]byte, error) {
	err := r.begin()
	defer r.end()
	switch {
	case err != nil:
		return nil, fault.NotSent(err)
	case !r.bus.present:
		return nil, fault.NotSent(fault.ErrNoCard)
	case !r.bus.powered():
		return nil, fault.NotSent(errMaybeNew)
	}
	defer r.bus.endWaveform()
	return r.card.Transmit(ctx, apdu)
}

func (r *reader) PowerOff(context.Context) error {
	err := r.begin()
	defer r.end()
	if err != nil || !r.bus.powered() {
		return err
	}
	return r.bus.switchOff()
}

func (r *reader) Close() error {
	r.lock <- struct{}{}
	defer r.end()
	err := r.bus.switchOff()
	r.bus.err = fault.Unreachable(errors.New("the port is closed"))
	return cmp.Or(r.bus.port.Close(), err)
}
