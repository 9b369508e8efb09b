package parport

import (
	"errors"
	"fmt"
	"time"

	"scardgw/internal/sim/chip"
)

// programPeriod is the shortest cycle of CLK while an SLE4418/28 programs.
const programPeriod = 50 * time.Microsecond

// threeWire is an SLE4418/28. After a reset it sends all its memory.
type threeWire struct {
	chip       *chip.ThreeWire
	mode       mode
	command    command
	out        shifter
	pulsesLeft int // at 0 the chip says that it has programmed
}

func (*threeWire) limits() limits {
	return limits{phase: 10 * time.Microsecond, period: 20 * time.Microsecond, gap: 4 * time.Microsecond}
}

func (c *threeWire) pullsIO() bool {
	return c.mode == programming && c.pulsesLeft == 0 || c.mode == sending && c.out.isLow()
}

func (c *threeWire) take(e event) error {
	busy := c.mode == programming && c.pulsesLeft > 0
	switch {
	case e.edge == rstRises:
		c.mode, c.command = listening, command{}
		if busy {
			return errCutShort
		}
	case c.mode == listening && (e.isStart() || e.isStop()):
		return errors.New("I/O changes while CLK is high, inside a 3-wire command")
	case c.mode == listening && e.edge == clkRises:
		c.command.add(e.io)
	case e.edge == rstFalls:
		return c.run()
	case e.edge == clkFalls && c.mode == sending:
		c.out.bit++
	case e.edge == clkFalls && busy:
		if e.period < programPeriod {
			return fmt.Errorf("CLK has a period of %v while the chip programs, where it needs %v", e.period, programPeriod)
		}
		c.pulsesLeft--
		if c.pulsesLeft == 0 {
			c.chip.Command(c.command.bytes[0], c.command.bytes[1], c.command.bytes[2])
		}
	}
	return nil
}

func (c *threeWire) run() error {
	c.mode = idle
	switch c.command.bits {
	case 0:
		return nil
	case 1:
		c.mode, c.out = sending, shifter{data: c.chip.SyncReset()}
		return nil
	case commandBits:
	default:
		return fmt.Errorf("a 3-wire command has %d bits", c.command.bits)
	}
	switch control := c.command.bytes[0]; control & 0x3F {
	case 0x0E:
		c.mode, c.out = sending, shifter{data: c.chip.Command(control, c.command.bytes[1], 0), bit: -1}
	case 0x0D:
		c.mode, c.pulsesLeft = programming, 3
	case 0x30, 0x32:
		c.mode, c.pulsesLeft = programming, 103
	case 0x31, 0x33:
		c.mode, c.pulsesLeft = programming, 203
	}
	return nil
}
