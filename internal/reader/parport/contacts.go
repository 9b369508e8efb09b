package parport

import (
	"errors"
	"fmt"
	"io"
	"time"

	"scardgw/internal/fault"
)

// Port is the registers of a parallel port that the driver has to itself.
type Port interface {
	io.Closer
	// SetControl writes the control register: pins 1, 14, 16 and 17.
	SetControl(value byte) error
	// Status reads the status register: pins 10 and 11, among others.
	Status() (byte, error)
	// Interrupts counts those since the last call: one for each rise of pin 10, and
	// those of any device that shares the line. A port without an interrupt gives 0.
	Interrupts() (int, error)
}

// What a set bit means, after the port's and the circuit's inverters.
const (
	controlPowerOff = 0x01
	controlRSTHigh  = 0x02
	controlCLKLow   = 0x04
	controlIOLow    = 0x08
	allOff          = controlPowerOff | controlCLKLow | controlIOLow

	statusSwitchOpen = 0x40
	statusIOHigh     = 0x80
)

const (
	phase     = 25 * time.Microsecond // of a 20 kHz clock
	halfPhase = phase / 2
	// quickestSwap is the least time for which a hand leaves the slot empty.
	quickestSwap = 200 * time.Millisecond
	// maxUnwatched is the longest that the switch may go unseen while the card in
	// it still counts as the same.
	maxUnwatched = time.Second
)

var (
	errPulledOut = fmt.Errorf("%w: it was pulled out", fault.ErrNoCard)
	errMaybeNew  = fmt.Errorf("%w: the card may have been swapped", fault.ErrNoATR)
	errUnpowered = errors.New("the card has no power")
)

// level is the state of a contact.
type level bool

const (
	low  level = false
	high level = true
)

// contacts moves the card's contacts, one edge at a time. The first failure cuts
// the power and stays in err, and from then on nothing moves. So a waveform need
// not check each edge.
type contacts struct {
	port Port
	wait func(time.Duration)
	// cardInStatus is what statusSwitchOpen reads with a card in.
	cardInStatus byte
	err          error

	control  byte
	lastEdge time.Time
	lastLook time.Time // at the switch
	present  bool
	changed  bool // a card may have gone in or out since this was cleared
	// mayShareInterrupt says that an interrupt has come while the switch seemed still.
	mayShareInterrupt bool
	// awaitsCLK says that RST has risen and CLK has not. A failure now would lower
	// RST, and so arm a write on a phone card.
	awaitsCLK bool
}

func (c *contacts) powered() bool { return c.control&controlPowerOff == 0 }

func (c *contacts) write(control byte) error {
	c.control = control
	err := c.port.SetControl(control)
	c.lastEdge = time.Now()
	return fault.Unreachable(err)
}

func (c *contacts) switchOff() error {
	c.hold(halfPhase)
	return c.write(allOff)
}

// fail keeps the first failure, and cuts the power.
func (c *contacts) fail(err error) {
	if err == nil || c.err != nil {
		return
	}
	c.err = err
	if !c.powered() {
		return
	}
	if err := c.write(allOff); err != nil {
		c.err = err
	}
}

// resume forgets a failure that was the card's, and returns one of the port.
func (c *contacts) resume() error {
	if !errors.Is(c.err, fault.ErrUnreachable) {
		c.err = nil
	}
	return c.err
}

// hold returns once d has passed since the last edge.
func (c *contacts) hold(d time.Duration) {
	if c.err == nil {
		c.wait(d - time.Since(c.lastEdge))
	}
}

// setBit changes one bit of the control register, half a phase or more after the
// last edge.
func (c *contacts) setBit(bit byte, set bool) {
	control := c.control &^ bit
	if set {
		control |= bit
	}
	if c.err != nil || control == c.control {
		return
	}
	c.hold(halfPhase)
	c.fail(c.write(control))
}

func (c *contacts) setRST(l level) {
	c.setBit(controlRSTHigh, l == high)
	c.awaitsCLK = l == high
}

func (c *contacts) setCLK(l level) { c.setBit(controlCLKLow, l == low) }

// setIO pulls I/O low, or leaves it to the pull-up and the card.
func (c *contacts) setIO(l level) { c.setBit(controlIOLow, l == low) }

// look reads the switch and I/O. It fails if a powered card may be another by now.
func (c *contacts) look() level {
	if c.err != nil {
		return high
	}
	status, err := c.port.Status()
	if err != nil {
		c.fail(fault.Unreachable(err))
		return high
	}
	now := time.Now()
	// A suspend stops the monotonic clock, but not the wall clock.
	unwatched := max(now.Sub(c.lastLook), now.Round(0).Sub(c.lastLook.Round(0)))
	c.lastLook = now
	c.present = status&statusSwitchOpen == c.cardInStatus
	switch {
	case !c.present:
		c.changed = true
		c.fail(errPulledOut)
	case !c.powered(), unwatched < quickestSwap:
	case unwatched > maxUnwatched, c.wasInterrupted():
		c.noteSwap()
	}
	return status&statusIOHigh != 0
}

// lookAfterPause is look for contacts that have been at rest. An interrupt that
// the switch does not explain is either a very brief swap or another device's. The
// first counts as a swap. Later ones count only in look, where a hand had the time.
func (c *contacts) lookAfterPause() {
	wasPresent := c.present
	c.look()
	if !c.wasInterrupted() || c.present != wasPresent || c.mayShareInterrupt {
		return
	}
	c.mayShareInterrupt = true
	c.noteSwap()
}

// endWaveform forgets the interrupts that came during one. Each of its pulses has
// looked at the switch, so they are another device's, or its edges have leaked.
func (c *contacts) endWaveform() {
	if c.wasInterrupted() && !c.changed {
		c.mayShareInterrupt = true
	}
}

// wasInterrupted reports whether the port has had an interrupt since the last call.
func (c *contacts) wasInterrupted() bool {
	n, err := c.port.Interrupts()
	c.fail(fault.Unreachable(err))
	return n > 0
}

func (c *contacts) noteSwap() {
	c.changed = true
	c.fail(errMaybeNew)
}

// rise ends a low phase of CLK, with I/O set to out from its middle on. It
// returns I/O as it was just before the edge, or high for the first under RST.
func (c *contacts) rise(out level) level {
	if ioIsHigh := c.control&controlIOLow == 0; level(ioIsHigh) == out {
		c.hold(phase)
	} else {
		c.setIO(out)
		c.hold(halfPhase)
	}
	in := high
	if !c.awaitsCLK {
		in = c.look()
	}
	c.setCLK(high)
	c.awaitsCLK = false
	return in
}

// pulse is one cycle of the clock that sends out, and returns the bit on the line.
// To receive, send high.
func (c *contacts) pulse(out level) level {
	in := c.rise(out)
	c.hold(phase)
	c.setCLK(low)
	return in
}

// start is the START of the 2-wire and I2C buses: I/O falls while CLK is high.
func (c *contacts) start() { c.flipWhileHigh(high) }

// stop is their STOP: I/O rises while CLK is high.
func (c *contacts) stop() { c.flipWhileHigh(low) }

func (c *contacts) flipWhileHigh(from level) {
	c.rise(from)
	c.setIO(!from)
	c.setCLK(low)
}

// spin waits without giving up the processor, since a sleep would overshoot a
// phase many times.
func spin(d time.Duration) {
	start := time.Now()
	for waited := time.Duration(0); waited < d; {
		waited = time.Since(start)
	}
}
