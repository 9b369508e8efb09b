package parport

import (
	"errors"
	"time"

	"scardgw/internal/sim/chip"
)

// burnTime is how long CLK must be high for an armed write to stick.
const burnTime = 10 * time.Millisecond

// phone is a chip like the SLE4406. Its address moves on with each pulse, and wraps.
type phone struct {
	chip     *chip.Phone
	bit      int
	inReset  bool // RST is high
	clocked  bool // and CLK has risen since
	armed    bool // the next CLK pulse writes
	clkRose  time.Time
	wasReset bool
}

func (*phone) limits() limits {
	return limits{phase: 10 * time.Microsecond, period: 20 * time.Microsecond, gap: 10 * time.Microsecond}
}

func (p *phone) pullsIO() bool {
	return p.wasReset && !p.inReset && p.chip.Memory[p.bit/8]>>(p.bit%8)&1 == 0
}

func (p *phone) take(e event) error {
	switch {
	case e.edge == rstRises:
		p.inReset, p.clocked = true, false
	case e.edge == rstFalls:
		p.inReset, p.armed = false, !p.clocked
		if p.armed {
			return errors.New("an RST pulse without a CLK pulse arms a write to the phone card")
		}
	case e.edge == clkRises && p.inReset:
		p.bit, p.clocked, p.wasReset = 0, true, true
	case e.edge == clkRises:
		p.clkRose = e.at
	case e.edge == clkFalls && p.armed:
		p.armed = false
		if e.at.Sub(p.clkRose) >= burnTime {
			p.chip.Memory[p.bit/8] &^= 1 << (p.bit % 8)
			p.chip.Writes++
		}
		return errors.New("a CLK pulse writes to the phone card")
	case e.edge == clkFalls && !p.inReset:
		p.bit = (p.bit + 1) % (8 * len(p.chip.Memory))
	}
	return nil
}
