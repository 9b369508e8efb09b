// Package chipdrive simulates Towitoko's serial readers at the level of wire
// bytes. Like the device, it says nothing to a command that it cannot use: a
// wrong checksum, rate or parity, or a gap of over 50 ms between bytes.
package chipdrive

import (
	"time"

	"go.bug.st/serial"

	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/sim/chip"
)

const (
	firmware   = 0x43
	byteGap    = 50 * time.Millisecond
	switchTime = 100 * time.Millisecond // it ignores the line this long after a change of rate
)

// Reader is a [sim.Reader].
type Reader struct {
	cfg   Config
	slots [2]slot

	baud int
	odd  bool
	led  bool

	lastByteAt time.Time
	chipClock  time.Time // the time for a chip, which runs on during a write
	busyUntil  time.Time
	outOfStep  bool   // it ignores bytes until the line has rested
	command    []byte // so far
	pass       passing
}

type slot struct {
	card       sim.Card
	changed    bool
	powered    bool
	memory     memory
	wasWritten bool // over I2C, since power-on
}

// New returns a reader with empty slots.
func New(cfg Config) *Reader {
	if cfg.Model == 0 {
		cfg.Model = Micro
	}
	return &Reader{cfg: cfg}
}

// LED reports whether the LED is lit.
func (r *Reader) LED() bool { return r.led }

// Powered reports whether a slot's contacts are on.
func (r *Reader) Powered(slot int) bool { return r.slots[slot].powered }

// Framing returns the reader's present line setting.
func (r *Reader) Framing() sim.Framing { return r.framing(r.odd) }

func (r *Reader) hasNoParity() bool {
	return r.cfg.Model == KartenZwerg || r.cfg.Model == KartenZwerg2 && !r.cfg.Zwerg2At8E2
}

func (r *Reader) framing(odd bool) sim.Framing {
	switch {
	case r.hasNoParity():
		return sim.Framing{Baud: r.baud}
	case odd:
		return sim.Framing{Baud: r.baud, Parity: serial.OddParity, TwoStopBits: true}
	}
	return sim.Framing{Baud: r.baud, Parity: serial.EvenParity, TwoStopBits: true}
}

// PowerCycle implements [sim.Reader].
func (r *Reader) PowerCycle(out *sim.Output) {
	out.Cancel()
	*r = Reader{cfg: r.cfg, slots: r.slots, baud: 9600}
	for i := range r.slots {
		r.slots[i].powerOff()
	}
}

// Insert implements [sim.Reader]. The contacts stay as they are: nothing says
// that the device cuts their power when a card leaves.
func (r *Reader) Insert(index int, card sim.Card, out *sim.Output) {
	s := &r.slots[index]
	if s.card != nil {
		s.card.PowerOff()
	}
	if r.pass.slot == s {
		out.Cancel()
	}
	s.card, s.changed = card, true
	r.adjust(card)
}

// adjust gives a card the behaviour that the Config asks for.
func (r *Reader) adjust(inserted sim.Card) {
	switch c := inserted.(type) {
	case *card.Processor:
		if r.cfg.NeedsSecondReset {
			c.SetMuteResets(1)
		}
	case *chip.TwoWire:
		c.HeaderOnly = c.HeaderOnly || r.cfg.HeaderOnly
	case *chip.I2C:
		if r.cfg.AcksBeforeWritten {
			c.WriteTime, c.Now = programTime, func() time.Time { return r.chipClock }
		}
	}
}

func (s *slot) powerOff() {
	if s.card != nil {
		s.card.PowerOff()
	}
	*s = slot{card: s.card, changed: s.changed}
}

// Receive implements [sim.Reader].
func (r *Reader) Receive(b sim.Byte, out *sim.Output) {
	if b.At.Sub(r.lastByteAt) > byteGap {
		r.outOfStep, r.command, r.pass.left, r.pass.preamble = false, nil, 0, nil
	}
	r.lastByteAt, r.chipClock = b.At, b.At
	r.outOfStep = r.outOfStep || !r.hears(b)
	if r.outOfStep {
		return
	}
	if r.passOn(b, out) {
		return
	}
	if b.Damaged || len(r.command) >= maxCommand {
		r.outOfStep = true
		return
	}
	r.command = append(r.command, b.Value)
	body, index, state := r.parse()
	if state == incomplete {
		return
	}
	r.command = nil
	r.outOfStep = state == invalid || !r.run(&r.slots[index], body, b, out)
}

// hears reports whether the reader has power and its UART can frame the byte.
func (r *Reader) hears(b sim.Byte) bool {
	wrongRTS := sim.Low
	if r.cfg.Model == Twin {
		wrongRTS = sim.High
	}
	return b.RTS != wrongRTS && !b.At.Before(r.busyUntil) &&
		(b.Framing == r.framing(false) || b.Framing == r.framing(r.odd))
}
