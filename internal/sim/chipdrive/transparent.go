package chipdrive

import (
	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
)

// passing is the state of transparent mode.
type passing struct {
	slot     *slot  // whose card has the line
	preamble []byte // still to come after the header
	left     int    // bytes still to go to the card
	turnDue  bool   // a lone F8 must come before the next command
}

func (r *Reader) startPassing(s *slot, n int) {
	r.pass = passing{slot: s, left: n}
	if r.baud > 9600 {
		r.pass.preamble, r.pass.turnDue = []byte{0xFE, 0xF8}, true
	}
}

// passOn takes a byte that belongs to transparent mode, and reports whether it did.
func (r *Reader) passOn(b sim.Byte, out *sim.Output) bool {
	p := &r.pass
	switch {
	case len(p.preamble) > 0:
		r.outOfStep = b.Value != p.preamble[0]
		p.preamble = p.preamble[1:]
	case p.left > 0:
		p.left--
		r.toCard(p.slot, b, out)
	case r.baud > 9600 && b.Value == 0xF8 && len(r.command) == 0:
		p.turnDue = false
	case p.turnDue:
		// It misses the command, and is back in step after the pause.
		r.outOfStep, p.turnDue = true, false
	default:
		return false
	}
	return true
}

// processor returns the slot's card if it is a powered processor card.
func (r *Reader) processor(s *slot) (*card.Processor, bool) {
	c, ok := s.card.(*card.Processor)
	return c, ok && s.powered && r.cfg.Model != KartenZwerg
}

func (r *Reader) reset(s *slot, activeHigh bool, out *sim.Output) {
	r.pass = passing{slot: s}
	c, ok := r.processor(s)
	if !ok || c.Config().ActiveHigh != activeHigh {
		return
	}
	out.Cancel()
	out.Delay(r.cfg.ResetTime)
	atr, gap := c.Reset(), c.Config().ATRGap
	if r.baud != 9600 {
		return
	}
	if gap == 0 {
		r.fromCard(c, atr, out)
		return
	}
	for i := range atr {
		r.fromCard(c, atr[i:i+1], out)
		out.Delay(gap)
	}
}

func (r *Reader) toCard(s *slot, b sim.Byte, out *sim.Output) {
	c, ok := r.processor(s)
	if !ok {
		return
	}
	inverse := c.Params().Inverse
	char := card.Char{Value: b.Value, At: b.At, Rate: r.baud, Paced: b.Paced}
	char.Damaged = b.Damaged || b.Framing != r.framing(inverse)
	if inverse {
		char.Value = mirror(b.Value)
	}
	answer, err := c.Receive(char)
	if err != nil {
		s.card, s.changed = nil, true
	}
	for _, part := range answer {
		out.Delay(part.After)
		r.fromCard(c, part.Bytes, out)
	}
}

// fromCard puts the card's characters on the host's line as they are.
func (r *Reader) fromCard(c *card.Processor, p []byte, out *sim.Output) {
	inverse := c.Params().Inverse
	framing := r.framing(inverse)
	if inverse && !r.odd && !r.hasNoParity() {
		switch r.cfg.Inverse {
		case InverseSilent:
			return
		case InverseRaw:
			framing = r.Framing()
		}
	}
	raw := make([]byte, len(p))
	for i, b := range p {
		raw[i] = b
		if inverse {
			raw[i] = mirror(b)
		}
	}
	out.Send(framing, raw...)
}

// mirror is how a UART sees a character of the inverse convention.
func mirror(b byte) (seen byte) {
	for bit := range 8 {
		if b&(1<<bit) == 0 {
			seen |= 0x80 >> bit
		}
	}
	return seen
}
