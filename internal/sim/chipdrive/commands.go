package chipdrive

import (
	"bytes"

	"scardgw/internal/sim"
)

// maxCommand is a write of 16 bytes with its length byte and checksum.
const maxCommand = 20

type parseState uint8

const (
	incomplete parseState = iota
	complete
	invalid
)

func sum(start byte, p []byte) byte {
	s := int(start)
	for _, b := range p {
		s ^= int(b)
		s = (s<<1 | ^s>>7&1) & 0xFF
	}
	return byte(s)
}

// parse looks at the bytes so far. A whole command comes back without its
// length byte and checksum, with the slot that the checksum selects.
func (r *Reader) parse() (body []byte, slot int, state parseState) {
	body = r.command
	if r.baud == 115200 {
		body = body[1:]
	}
	if len(body) < 2 {
		return nil, 0, incomplete
	}
	n := r.length(body)
	switch {
	case n < 0:
		return nil, 0, invalid
	case len(body) <= n:
		return nil, 0, incomplete
	case r.baud == 115200 && int(r.command[0]) != n:
		return nil, 0, invalid
	}
	summed, check := r.command[:len(r.command)-1], body[n]
	switch {
	case sum(0, summed) == check:
		return body[:n], 0, complete
	case sum(1, summed) == check && r.cfg.Model == Twin:
		return body[:n], 1, complete
	}
	return nil, 0, invalid
}

// length returns the length of the command that starts with head, without its
// checksum, or -1 if there is no such command. While that is still open it
// returns at least len(head), which is at least 2.
func (r *Reader) length(head []byte) int {
	switch head[0] {
	case 0x00, 0x03:
		return 1
	case 0x60, 0x61, 0x6A, 0x6B:
		return 2
	case 0x6F:
		if len(head) > 2 && head[2] == 0x6A {
			return 4
		}
		return 3
	case 0x80, 0xA0:
		return 4
	case 0x6E:
		return 5
	}
	return r.memoryLength(head)
}

// reply sends data and the checksum, which runs on from the command's.
func (r *Reader) reply(out *sim.Output, data ...byte) {
	out.Send(r.framing(false), append(data, sum(0x01, data))...)
}

// run does a command, and reports whether it is one. The command ended with last.
func (r *Reader) run(s *slot, body []byte, last sim.Byte, out *sim.Output) bool {
	is := func(want ...byte) bool { return bytes.Equal(body, want) }
	if is(0x6F, 0x40, 0x6A, 0x0F) || is(0x6F, 0x80, 0x6A, 0x0F) {
		if r.hasNoParity() || last.Framing != r.framing(false) {
			return false
		}
		r.changeParity(body[1] == 0x80, out)
		return true
	}
	switch {
	case last.Framing != r.Framing():
		return false
	case is(0xA0, 0x6F, 0x00, 0x05), is(0x80, 0x6F, 0x00, 0x05):
		r.busyUntil = last.At.Add(r.cfg.ResetTime)
		r.reset(s, body[0] == 0x80, out)
		return true
	case is(0x6F, body[min(1, len(body)-1)], 0x05):
		r.startPassing(s, int(body[1]))
		return true
	case r.odd: // no driver sends anything else at odd parity
		return false
	}
	return r.runOwn(s, body, last, out)
}

// runOwn does the commands that the reader answers itself.
func (r *Reader) runOwn(s *slot, body []byte, last sim.Byte, out *sim.Output) bool {
	is := func(want ...byte) bool { return bytes.Equal(body, want) }
	r.pass.slot = nil
	switch {
	case is(0x00):
		r.reply(out, r.cfg.Model, firmware)
		return true
	case is(0x03):
		r.reply(out, s.status())
		return true
	case is(0x60, 0x0F):
		s.powered = true
	case is(0x61, 0x0F):
		out.Cancel()
		s.powerOff()
	case is(0x6A, 0x0F), is(0x6B, 0x0F):
		r.led = body[0] == 0x6A
	case len(body) == 4 && body[1] <= 3 && is(0x6F, body[1], 0x6A, 0x0F):
		r.led = body[1] != 0
	case body[0] == 0x6E:
		return r.changeRate(body, last, out)
	default:
		return r.runMemory(s, body, last, out)
	}
	r.reply(out)
	return true
}

func (s *slot) status() byte {
	status := 0x03 | s.memory.statusBits()
	if s.card != nil {
		status |= 0x40
	}
	if s.changed {
		status |= 0x80
	}
	s.changed = false
	return status
}

func (r *Reader) changeParity(odd bool, out *sim.Output) {
	acksAtOdd := r.cfg.ParityAck == AckAtNew && odd || r.cfg.ParityAck == AckAtOld && r.odd
	r.odd = odd
	out.Send(r.framing(acksAtOdd), 0x01)
}

var bauds = map[[4]byte]int{
	{0x0B, 0x56, 0x02, 0x08}: 9600, {0x07, 0x5A, 0x01, 0x08}: 14400, {0x05, 0x58, 0x02, 0x08}: 19200,
	{0x03, 0x5E, 0x00, 0x08}: 28800, {0x02, 0x5F, 0x00, 0x08}: 38400, {0x01, 0x5C, 0x00, 0x08}: 57600,
	{0x80, 0xDD, 0x00, 0x08}: 115200,
}

func (r *Reader) changeRate(body []byte, last sim.Byte, out *sim.Output) bool {
	baud, ok := bauds[[4]byte(body[1:])]
	ignores := r.cfg.Rate == RateIgnores || r.cfg.Rate == RateUpTo57600 && baud > 57600
	if !ok || r.hasNoParity() || ignores {
		return false
	}
	r.reply(out)
	if r.cfg.Rate != RateAcksOnly {
		r.baud, r.busyUntil = baud, last.At.Add(switchTime)
	}
	return true
}
