// Package parport simulates the parallel-port reader of the article "German
// Chip-cards", and the chips in it, edge by edge.
//
// It complains of timing that breaks a data sheet's minimum, of a signal into a
// card without power, and of any pulse that would write to a phone card. A
// complaint fails the write to the port that caused it. A long pause is no fault.
package parport

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"scardgw/internal/sim"
)

// Config is how the reader was built. The zero value is the article's circuit.
type Config struct {
	// NoPowerSwitch leaves out the power transistor, as the article's author did.
	NoPowerSwitch bool
	// Interrupt gives the port an interrupt line.
	Interrupt bool
	// CardClosesSwitch is a socket whose switch works the other way.
	CardClosesSwitch bool
}

// signals are the levels that the circuit gives the card's contacts. True is high,
// and for I/O it means that the circuit leaves the line to its pull-up.
type signals struct{ vcc, rst, clk, io bool }

// fromControl follows the control register through the port and the circuit.
func fromControl(value byte) signals {
	// The port inverts all of these pins but 16.
	pin1, pin14, pin16, pin17 := value&0x01 == 0, value&0x02 == 0, value&0x04 != 0, value&0x08 == 0
	// Each pin feeds a 4049 inverter. Two of those drive a transistor to ground.
	shortsVCC, pullsIO := !pin1, !pin17
	return signals{vcc: !shortsVCC, rst: !pin14, clk: !pin16, io: !pullsIO}
}

const (
	// claimedControl is what Linux writes when the port is claimed.
	claimedControl = 0x0C
	// outputDelay is how long after an edge a chip's new bit is on the line.
	outputDelay = 3500 * time.Nanosecond
)

var errUnplugged = errors.New("the parallel port is gone")

// Reader is the port, the circuit and the card in it. It is safe for concurrent use.
type Reader struct {
	cfg Config

	mu         sync.Mutex
	host       signals
	card       sim.Card
	chip       device // nil unless a memory card has power
	timing     stopwatch
	wasPulling bool      // the chip's output before its last change
	outputAt   time.Time // of that change
	interrupts int
	unplugged  bool
	complaint  error
	recording  *Recording
}

// New returns an empty reader on a port that has just been claimed.
func New(cfg Config) *Reader { return &Reader{cfg: cfg, host: fromControl(claimedControl)} }

// Insert puts a card in, or with nil takes it out. There is only slot 0.
func (r *Reader) Insert(_ int, card sim.Card) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.cutPower()
	r.card = card
	if r.isSwitchOpen() && r.cfg.Interrupt {
		r.interrupts++
	}
	if r.hasPower() {
		r.chip = newDevice(card)
	}
}

// isSwitchOpen reports whether pin 10 is left to its pull-up.
func (r *Reader) isSwitchOpen() bool { return (r.card != nil) != r.cfg.CardClosesSwitch }

// ForeignInterrupt is one of another device on the same line.
func (r *Reader) ForeignInterrupt() { r.Inspect(func() { r.interrupts++ }) }

// Inspect runs f while the card stands still.
func (r *Reader) Inspect(f func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	f()
}

// Unplug makes the port fail, as when its adapter card is removed.
func (r *Reader) Unplug() {
	r.Inspect(func() {
		r.cutPower()
		r.unplugged, r.host = true, signals{}
	})
}

// Plug undoes Unplug.
func (r *Reader) Plug() { r.Inspect(func() { r.unplugged = false }) }

// Complaint returns the first thing that the host did wrong, or nil.
func (r *Reader) Complaint() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.complaint
}

func (r *Reader) hasPower() bool { return r.host.vcc || r.cfg.NoPowerSwitch }

func (r *Reader) cutPower() {
	if r.card != nil {
		r.card.PowerOff()
	}
	r.chip, r.wasPulling = nil, false
}

func (r *Reader) chipPulls() bool { return r.chip != nil && r.chip.pullsIO() }

// SetControl writes the port's control register.
func (r *Reader) SetControl(value byte) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.unplugged {
		return errUnplugged
	}
	err := r.drive(fromControl(value), time.Now())
	r.recording.add(r.host, r.chipPulls())
	if err == nil {
		return nil
	}
	err = fmt.Errorf("the simulated card complains: %w", err)
	if r.complaint == nil {
		r.complaint = err
	}
	return err
}

func (r *Reader) drive(next signals, now time.Time) error {
	last := r.host
	r.host = next
	switch {
	case r.card == nil:
		return nil
	case !r.hasPower() && (next.rst || next.clk):
		r.cutPower()
		return errors.New("RST or CLK is high while the card has no power")
	case !r.hasPower():
		r.cutPower()
		return nil
	case r.chip == nil:
		r.chip, r.timing = newDevice(r.card), stopwatch{anyEdge: now}
		return nil
	}
	edges := edgesBetween(last, next)
	if len(edges) > 1 && next.vcc {
		return errors.New("two contacts change at once")
	}
	for _, e := range edges {
		period, tooFast := r.timing.check(e, now, r.chip.limits())
		pulled := r.chip.pullsIO()
		misuse := r.chip.take(event{edge: e, signals: next, at: now, period: period})
		if r.chip.pullsIO() != pulled {
			r.wasPulling, r.outputAt = pulled, now
		}
		if err := errors.Join(misuse, tooFast); err != nil {
			return err
		}
	}
	return nil
}

// Status reads the port's status register.
func (r *Reader) Status() (byte, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.unplugged {
		return 0, errUnplugged
	}
	pulls := r.chipPulls()
	if time.Since(r.outputAt) < outputDelay {
		pulls = r.wasPulling
	}
	status := byte(0x3F) // the pins that nothing is connected to
	if r.isSwitchOpen() {
		status |= 0x40
	}
	// I/O passes an inverter to pin 11, which the port inverts again.
	if pin11 := !r.host.io || pulls; !pin11 {
		status |= 0x80
	}
	return status, nil
}

// Interrupts returns their number since the last call.
func (r *Reader) Interrupts() (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.unplugged {
		return 0, errUnplugged
	}
	n := r.interrupts
	r.interrupts = 0
	return n, nil
}

// Close leaves the pins as they are, and the port can be used again.
func (*Reader) Close() error { return nil }
