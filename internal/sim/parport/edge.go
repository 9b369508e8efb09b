package parport

import (
	"fmt"
	"time"

	"scardgw/internal/sim"
	"scardgw/internal/sim/chip"
)

// edge is a change of one contact by the host.
type edge string

const (
	rstRises edge = "RST rises"
	rstFalls edge = "RST falls"
	clkRises edge = "CLK rises"
	clkFalls edge = "CLK falls"
	ioRises  edge = "I/O rises"
	ioFalls  edge = "I/O falls"
)

func edgesBetween(last, next signals) []edge {
	var edges []edge
	add := func(was, is bool, rises, falls edge) {
		if is && !was {
			edges = append(edges, rises)
		} else if was && !is {
			edges = append(edges, falls)
		}
	}
	add(last.clk, next.clk, clkRises, clkFalls)
	add(last.rst, next.rst, rstRises, rstFalls)
	add(last.io, next.io, ioRises, ioFalls)
	return edges
}

// event is an edge, and the signals after it.
type event struct {
	edge edge
	signals
	at     time.Time
	period time.Duration // since CLK last made the same edge
}

// The conditions that frame a command on the 2-wire and I2C buses.
func (e event) isStart() bool { return e.edge == ioFalls && e.clk }
func (e event) isStop() bool  { return e.edge == ioRises && e.clk }

// device is a powered chip, as seen from its contacts.
type device interface {
	// take returns an error for an edge that misuses the chip.
	take(e event) error
	pullsIO() bool
	limits() limits
}

// newDevice returns a chip that has just got its power, or nil for a card that
// this reader's slow clock leaves silent.
func newDevice(card sim.Card) device {
	switch c := card.(type) {
	case *chip.Phone:
		return &phone{chip: c}
	case *chip.TwoWire:
		return &twoWire{chip: c}
	case *chip.ThreeWire:
		return &threeWire{chip: c}
	case *chip.I2C:
		return &i2c{chip: c}
	}
	return nil
}

// limits are a chip's shortest times.
type limits struct {
	phase  time.Duration // of CLK, high or low
	period time.Duration // of CLK
	gap    time.Duration // between any two edges: the longest of its set-up and hold times
}

// stopwatch holds the times of the last edges.
type stopwatch struct{ anyEdge, clkRose, clkFell time.Time }

func (s *stopwatch) check(e edge, now time.Time, least limits) (period time.Duration, err error) {
	tooSoon := func(since time.Time, least time.Duration, after string) {
		if took := now.Sub(since); took < least && err == nil {
			err = fmt.Errorf("%s %v after %s, where the chip needs %v", e, took, after, least)
		}
	}
	tooSoon(s.anyEdge, least.gap, "the last edge")
	s.anyEdge = now
	if e != clkRises && e != clkFalls {
		return 0, err
	}
	same, other := &s.clkRose, s.clkFell
	if e == clkFalls {
		same, other = &s.clkFell, s.clkRose
	}
	tooSoon(other, least.phase, "the last edge of CLK")
	tooSoon(*same, least.period, "it last did")
	period, *same = now.Sub(*same), now
	return period, err
}

// shifter is the output of a chip that sends the lowest bit first. Past the end of
// its data the line is high.
type shifter struct {
	data []byte
	bit  int // -1 before the first
}

func (s *shifter) isLow() bool {
	return s.bit >= 0 && !s.done() && s.data[s.bit/8]>>(s.bit%8)&1 == 0
}

func (s *shifter) done() bool { return s.bit >= 8*len(s.data) }

// command gathers the three bytes of a 2-wire or 3-wire command, lowest bit first.
type command struct {
	bytes [3]byte
	bits  int
}

const commandBits = 24

func (c *command) add(high bool) {
	if high && c.bits < commandBits {
		c.bytes[c.bits/8] |= 1 << (c.bits % 8)
	}
	c.bits++
}
