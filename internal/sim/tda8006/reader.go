// Package tda8006 simulates the Philips TDA8006 double reader with mask 12.
// Clause numbers refer to application note AN97074.
//
// Where that note is silent, the simulator takes the reading that is hardest
// for a host: a frame that stops short waits for its end for ever, and an ATR
// that causes an error is not passed on. [Config] has the other readings.
package tda8006

import (
	"bytes"
	"time"

	"go.bug.st/serial"

	"scardgw/internal/sim"
)

var framing = sim.Framing{Baud: 19200, Parity: serial.EvenParity, TwoStopBits: true}

const longestCommand = 265

// Reader is a [sim.Reader] with two slots. Once it is on a line, reach it
// through the line's Inspect.
type Reader struct {
	cfg    Config
	slots  [2]slot
	number byte // of the next frame to the host

	incoming     []byte
	began        time.Time // when its first byte came
	hasBadParity bool

	hadBadStray bool      // a byte with bad parity came since the last frame
	strayUntil  time.Time // a byte before then belongs to no frame

	job job
}

// job is the last command that ran.
type job struct {
	frame    []byte
	received time.Time
	done     time.Time // when the card has finished
	number   byte      // of the first frame that answers it
	held     []byte    // the presence frames that wait behind its receipt
}

// New returns a reader with empty slots.
func New(cfg Config) *Reader { return &Reader{cfg: cfg} }

// Supply returns the volts and the clock in kHz at a slot's contacts. Both are
// zero while the card is off.
func (r *Reader) Supply(slot int) (volts, kHz int) { return r.slots[slot].volts, r.slots[slot].kHz }

// PowerCycle implements [sim.Reader].
func (r *Reader) PowerCycle(out *sim.Output) {
	out.Cancel()
	*r = Reader{cfg: r.cfg, slots: r.slots}
	for i := range r.slots {
		r.slots[i].deactivate()
		r.send(out, r.presence(i))
	}
}

// Insert implements [sim.Reader]. It ignores a slot that does not exist.
func (r *Reader) Insert(slot int, card sim.Card, out *sim.Output) {
	if slot < 0 || slot >= len(r.slots) {
		return
	}
	s := &r.slots[slot]
	if s.card != nil {
		r.interrupt(slot, out)
		s.deactivate()
		s.card = nil
		r.announce(slot, out)
	}
	if card != nil {
		s.card = card
		r.announce(slot, out)
	}
}

// interrupt ends a command whose card is pulled out while it works.
func (r *Reader) interrupt(slot int, out *sim.Output) {
	j := r.job
	now := time.Now()
	isWorking := now.After(j.received) && now.Before(j.done)
	if !isWorking || j.frame[4]&0xF0 != cardControl(slot, 0) {
		return
	}
	out.Cancel()
	r.number, r.job = j.number, job{}
	for _, control := range j.held {
		r.send(out, control)
	}
	r.send(out, cardControl(slot, 0xB), 'C')
	r.send(out, 0x00, j.frame[1])
}

func (r *Reader) announce(slot int, out *sim.Output) {
	if time.Now().Before(r.job.done) {
		r.job.held = append(r.job.held, r.presence(slot))
	}
	r.send(out, r.presence(slot))
}

func (r *Reader) presence(slot int) byte {
	if r.slots[slot].card == nil {
		return cardControl(slot, 0xA)
	}
	return cardControl(slot, 0x9)
}

func cardControl(slot int, instruction byte) byte { return byte(0x10<<slot) | instruction }

func (r *Reader) send(out *sim.Output, control byte, params ...byte) {
	size := 5 + len(params)
	out.Send(framing, append([]byte{0x7E, r.number, byte(size >> 8), byte(size), control}, params...)...)
	r.number++
}

// Receive implements [sim.Reader].
func (r *Reader) Receive(b sim.Byte, out *sim.Output) {
	if b.Framing.Baud != framing.Baud {
		b.Value, b.Damaged = 0xFF, true
	}
	if len(r.incoming) == 0 {
		startsFrame := b.Value == 0x7E || r.cfg.Stray == TakesAnyHeader
		if !startsFrame || b.At.Before(r.strayUntil) {
			r.takeStray(b, out)
			return
		}
		r.began, r.hasBadParity = b.At, r.hadBadStray && r.cfg.Stray == BlamesNextFrame
	}
	r.incoming = append(r.incoming, b.Value)
	r.hasBadParity = r.hasBadParity || isDamaged(b)
	if len(r.incoming) < 5 {
		return
	}
	frame, size := r.incoming, int(r.incoming[2])<<8|int(r.incoming[3])
	possible := size >= 5 && size <= longestCommand
	if possible && len(frame) < size {
		return
	}
	r.incoming = nil
	possible = possible && frame[0] == 0x7E
	switch restart := possible && !r.hasBadParity && frame[4] == 0x05; {
	case r.isBusy(frame) && !restart: // nobody listens (III.4.1)
	case r.hasBadParity:
		r.send(out, 0x01, 'P')
	case !possible:
		r.send(out, 0x01, 'O')
	default:
		r.run(frame, b, out)
	}
	if r.hadBadStray && r.cfg.Stray == RefusesAfterNextFrame {
		out.Delay(r.cfg.Silence)
		r.send(out, 0x01, 'P')
	}
	r.hadBadStray = false
}

// isBusy reports whether a frame began before the last command was done. Time
// does not show that on an instant line, but a copy hard on its heels did.
func (r *Reader) isBusy(frame []byte) bool {
	return r.began.Before(r.job.done) ||
		bytes.Equal(frame, r.job.frame) && r.began.Sub(r.job.received) <= framing.CharTime()
}

// run executes a command, whose last byte is end.
func (r *Reader) run(frame []byte, end sim.Byte, out *sim.Output) {
	control, params := frame[4], frame[5:]
	if refusal := check(control, len(params)); refusal != 0 {
		r.send(out, 0x01, refusal)
		return
	}
	interrupted := end.At.Before(r.job.done)
	r.job = job{frame: frame, received: end.At, done: end.At, number: r.number}
	switch control {
	case 0x02: // power down, which the next command ends
	case 0x04:
		r.send(out, 0x04, 0x12, 0x10)
	case 0x05:
		if interrupted {
			out.Cancel()
			out.Send(framing, 0x7E, 0xFF, 0x00) // "bytes without sense" (II.4)
		}
		r.send(out, 0x00, frame[1])
		r.send(out, r.presence(0))
		r.send(out, r.presence(1))
		return
	default:
		wasValid := r.runOnCard(control, params, end.Paced, out)
		if !wasValid {
			r.send(out, 0x01, 'O')
			return
		}
	}
	r.send(out, 0x00, frame[1])
}

// check returns the error detection letter for a command, or 0 (IV.1).
func check(control byte, params int) byte {
	var want int
	switch control {
	case 0x12, 0x22, 0x13, 0x23:
		return 0
	case 0x02, 0x04, 0x05, 0x11, 0x21:
	case 0x10, 0x20, 0x14, 0x1C, 0x2C:
		want = 1
	default:
		if control >= 0x30 {
			return 'A'
		}
		return 'I'
	}
	if params != want {
		return 'O'
	}
	return 0
}

// runOnCard reports false for a parameter that the vendor does not allow.
func (r *Reader) runOnCard(control byte, params []byte, paced bool, out *sim.Output) bool {
	index := int(control>>4) - 1
	s := &r.slots[index]
	var o outcome
	switch instruction := control & 0x0F; {
	case instruction == 0x1:
		s.deactivate()
	case instruction == 0x4:
		return s.setClock(params[0])
	case instruction == 0xC && params[0] > 1:
		return false
	case s.card == nil: // only a receipt (II.3.1)
	case instruction == 0x0:
		o = s.reset(params[0], index == 1, r.cfg)
	case instruction == 0xC:
		o = s.pts(params[0])
	default:
		o = s.exchange(params, instruction == 0x3)
	}
	if paced {
		o.took += o.onContacts
	}
	out.Delay(o.took)
	r.job.done = r.job.done.Add(o.took)
	if o.letter != 0 {
		r.send(out, cardControl(index, 0xB), o.letter)
	}
	keepsAnswer := o.letter == 0 || o.letter == 'X' && r.cfg.ATRWithRateError
	if o.answer != nil && keepsAnswer {
		r.send(out, cardControl(index, 0x7), o.answer...)
	}
	if o.pulled {
		r.send(out, r.presence(index))
	}
	return true
}
