package parport

import (
	"time"

	"scardgw/internal/sim/chip"
)

// i2c is a 24Cxx in standard mode. RST is not connected.
type i2c struct {
	chip     *chip.I2C
	mode     mode // idle, listening or sending
	pulses   int  // of the nine that a byte takes
	value    byte
	isSelect bool // the byte is the first after a START
	acked    bool // by the chip while it listens, and by the host while it sends
	pulling  bool
}

func (*i2c) limits() limits {
	return limits{phase: 4700 * time.Nanosecond, period: 10 * time.Microsecond, gap: 4700 * time.Nanosecond}
}

func (c *i2c) pullsIO() bool { return c.pulling }

func (c *i2c) take(e event) error {
	switch {
	case e.isStart() && !c.pulling:
		c.chip.Start()
		*c = i2c{chip: c.chip, mode: listening, isSelect: true}
	case e.isStop() && !c.pulling:
		c.chip.Stop()
		c.mode = idle
	case c.mode == idle:
	case e.edge == clkRises:
		c.sample(e.io)
	case e.edge == clkFalls:
		c.shift()
	}
	return nil
}

func (c *i2c) sample(high bool) {
	c.pulses++
	switch {
	case c.mode == sending && c.pulses == 9:
		c.acked = !high
	case c.mode == listening && c.pulses <= 8:
		c.value <<= 1
		if high {
			c.value |= 1
		}
	}
}

func (c *i2c) shift() {
	if c.pulses == 9 {
		wantsData := c.isSelect && c.value&1 == 1
		c.pulses, c.isSelect = 0, false
		switch {
		case !c.acked:
			c.mode = idle
		case wantsData, c.mode == sending:
			c.mode, c.value = sending, c.chip.Receive()
		}
	}
	switch {
	case c.mode == listening && c.pulses == 8:
		c.acked = c.chip.Send(c.value)
		c.pulling = c.acked
	case c.mode == sending && c.pulses < 8:
		c.pulling = c.value<<c.pulses&0x80 == 0
	default:
		c.pulling = false
	}
}
