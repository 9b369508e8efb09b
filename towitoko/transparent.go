package towitoko

import (
	"context"
	"fmt"
	"math/bits"
	"time"
)

const maxSend = 255

// Rates lists the rates at which the slot can talk to a processor card, in
// ascending order. It is empty for a model that takes only memory cards.
func (s *Slot) Rates() []int {
	switch s.reader.model {
	case KartenZwerg:
		return nil
	case KartenZwerg2:
		return []int{baseRate}
	}
	all := make([]int, len(rates))
	for i, r := range rates {
		all[i] = r.bps
	}
	return all
}

// SetRate selects one of Rates until the next Reset. If the error does not wrap
// [ErrUnreachable], the old rate still holds.
func (s *Slot) SetRate(ctx context.Context, bps int) error {
	if err := s.reader.setRate(ctx, bps); err != nil {
		return err
	}
	s.rate = bps
	return nil
}

// Reset resets a powered processor card, at 9600 bps. Its ATR is then there to
// Receive. Nearly all cards have an active-low reset. With inverse, Send and
// Receive translate from and to the inverse convention.
func (s *Slot) Reset(ctx context.Context, activeHigh, inverse bool) error {
	s.isProcessor = true
	s.inverse = inverse
	s.rate = baseRate
	if err := s.takeLine(ctx); err != nil {
		return err
	}
	command := []byte{0xA0, 0x6F, 0x00, 0x05}
	if activeHigh {
		command[0] = 0x80
	}
	return s.reader.write(ctx, s.reader.frame(s.number, command))
}

// takeLine sets the line as this slot's card needs it.
func (s *Slot) takeLine(ctx context.Context) error {
	if err := s.reader.setRate(ctx, s.rate); err != nil {
		return err
	}
	return s.reader.setParity(ctx, s.number, s.inverse)
}

// Send passes 1 to 255 bytes to the card, with a pause of guard before each.
// The reader neither acknowledges nor echoes them.
func (s *Slot) Send(ctx context.Context, p []byte, guard time.Duration) error {
	if len(p) == 0 || len(p) > maxSend {
		return fmt.Errorf("the reader passes 1 to %d bytes at a time, not %d", maxSend, len(p))
	}
	if err := s.takeLine(ctx); err != nil {
		return err
	}
	r := s.reader
	out := r.frame(s.number, []byte{0x6F, byte(len(p)), 0x05})
	if r.rate > baseRate {
		// As libtowitoko does, which is the only source for the higher rates.
		out = append(out, 0xFE, turnByte)
		r.owesTurnByte = true
	}
	header := len(out)
	out = append(out, p...)
	s.translate(out[header:])
	if guard == 0 {
		return r.write(ctx, out)
	}
	if err := r.write(ctx, out[:header]); err != nil {
		return err
	}
	return r.line.WritePaced(ctx, out[header:], guard)
}

// Receive fills p with bytes from the card. It waits for each up to wait, plus
// 40 ms for USB adapters; a wait of zero takes only what has arrived. A short
// count without an error means that the card fell silent. If the port reports
// a parity error, Receive reads on and returns it with the count.
func (s *Slot) Receive(ctx context.Context, p []byte, wait time.Duration) (int, error) {
	n, err := s.reader.line.Read(ctx, p, wait)
	if n > 0 {
		s.seenAt = time.Now()
	}
	s.translate(p[:n])
	return n, err
}

// translate converts between the two conventions, in either direction.
func (s *Slot) translate(p []byte) {
	if s.inverse {
		for i, b := range p {
			p[i] = ^bits.Reverse8(b)
		}
	}
}
