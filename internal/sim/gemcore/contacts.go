package gemcore

import (
	"scardgw/internal/sim"
	"scardgw/internal/sim/chip"
)

// contacts are a synchronous card as the interpreter drives it. The card clocks
// out its bits after a reset, and obeys no command on the I/O line.
type contacts struct {
	card         sim.Card
	rst, clk, c4 bool
	pullsIO      bool // the reader holds the line low

	stream     []byte // since the card's reset
	bit        int
	wasClocked bool // CLK has risen since RST did
	isArmed    bool // RST has pulsed without CLK, so the next CLK pulse writes
}

func (c *contacts) io() bool {
	cardPulls := c.bit/8 < len(c.stream) && c.stream[c.bit/8]>>(c.bit%8)&1 == 0
	return !cardPulls && !c.pullsIO
}

func (c *contacts) setRST(high bool) {
	switch {
	case high && !c.rst:
		c.wasClocked = false
	case !high && c.rst:
		c.isArmed = !c.wasClocked
	}
	c.rst = high
}

func (c *contacts) setCLK(high bool) {
	rises, falls := high && !c.clk, !high && c.clk
	c.clk = high
	if gpm, ok := c.card.(*chip.Gemplus); ok && gpm.Model == chip.GPM256 {
		c.clockGPM256(gpm, rises, falls)
		return
	}
	switch {
	case rises && c.rst:
		c.bit, c.wasClocked, c.isArmed = 0, true, false
		if card, ok := c.card.(chip.Synchronous); ok {
			c.stream = card.SyncReset()
		}
	case falls && c.isArmed:
		c.isArmed = false
		c.clearBit()
	case falls && !c.rst:
		c.bit++
	}
}

// clockGPM256 resets the address while C4 is low, and writes while RST is high too.
func (c *contacts) clockGPM256(gpm *chip.Gemplus, rises, falls bool) {
	switch {
	case rises && !c.c4:
		c.bit, c.stream = 0, gpm.Shown()
	case falls && c.c4 && c.rst:
		c.clearBit()
	case falls && c.c4:
		c.bit++
	}
}

// clearBit writes however short the pulse was, which is the worst that a card may do.
func (c *contacts) clearBit() {
	at, mask := c.bit/8, ^byte(1<<(c.bit%8))
	switch card := c.card.(type) {
	case *chip.Gemplus:
		card.Write(at, mask)
	case *chip.Phone:
		card.Memory[at%len(card.Memory)] &= mask
		card.Writes++
	}
}

func (c *contacts) pulseCLK(times int) {
	for range times {
		c.setCLK(false)
		c.setCLK(true)
		c.setCLK(false)
	}
}
