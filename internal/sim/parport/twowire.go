package parport

import (
	"errors"
	"time"

	"scardgw/internal/sim/chip"
)

// mode is what an SLE chip is doing.
type mode uint8

const (
	idle mode = iota
	resetting
	listening
	starting // the command is in, and the pulse that holds its STOP is still high
	sending
	programming
)

var errCutShort = errors.New("RST rises while the chip is programming")

// twoWire is an SLE4432/42. As in its data sheet, it sends four bytes after a
// reset, and heeds no START while it sends or programs.
type twoWire struct {
	chip       *chip.TwoWire
	mode       mode
	command    command
	out        shifter
	pulsesLeft int
}

func (*twoWire) limits() limits {
	return limits{phase: 9 * time.Microsecond, period: 20 * time.Microsecond, gap: 5 * time.Microsecond}
}

func (c *twoWire) pullsIO() bool {
	return c.mode == programming || c.mode == sending && c.out.isLow()
}

func (c *twoWire) take(e event) error {
	switch {
	case e.edge == rstRises:
		was := c.mode
		c.mode = idle
		if was == programming {
			return errCutShort
		}
	case e.edge == clkRises && e.rst:
		c.mode = resetting
	case e.edge == rstFalls && c.mode == resetting:
		c.mode, c.out = sending, shifter{data: c.chip.SyncReset()[:4]}
	case e.rst:
	case e.isStart() && (c.mode == idle || c.mode == listening):
		c.mode, c.command = listening, command{}
	case e.edge == clkRises && c.mode == listening:
		c.command.add(e.io)
	case e.isStop() && c.mode == listening:
		c.mode = idle
		if c.command.bits == commandBits+1 {
			c.mode = starting
		}
	case e.edge == clkFalls:
		c.advance()
	}
	return nil
}

func (c *twoWire) advance() {
	control, address, data := c.command.bytes[0], c.command.bytes[1], c.command.bytes[2]
	switch c.mode {
	case starting:
		c.mode, c.pulsesLeft = programming, 2
		switch control {
		case 0x30, 0x31, 0x34:
			c.mode, c.out = sending, shifter{data: c.chip.Command(control, address, data)}
		case 0x38, 0x39, 0x3C:
			c.pulsesLeft = 255 // to erase and write
		}
	case sending:
		c.out.bit++
	case programming:
		c.pulsesLeft--
		if c.pulsesLeft == 0 {
			c.mode = idle
			c.chip.Command(control, address, data)
		}
	}
	if c.mode == sending && c.out.done() {
		c.mode = idle
	}
}
