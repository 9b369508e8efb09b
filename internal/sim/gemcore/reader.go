// Package gemcore simulates a Gemplus GemCore reader with two card interfaces.
// It speaks GBP and TLP224, and tells them apart by a frame's first byte.
//
// It has the native command set and the 8051 interpreter. It refuses the ROS
// commands, double speed, personalisation, and what the vendor names but does not
// describe: erase codes, carries, fuses and authentication.
package gemcore

import (
	"bytes"
	"time"

	"go.bug.st/serial"

	"scardgw/internal/sim"
)

const (
	// charTimeout is the pause after which a part of a frame is dropped.
	charTimeout = 100 * time.Millisecond

	modeROS = 0x08
	modeTLP = 0x01
)

// The status codes of Appendix A that the simulator gives.
const (
	statusOK            = 0x00
	statusUnknownDriver = 0x01
	statusWrongDriver   = 0x02
	statusArguments     = 0x03
	statusUnknown       = 0x04
	statusOverflow      = 0x05
	statusBadHeader     = 0x09
	statusBadTS         = 0x10
	statusBadINS        = 0x11
	statusTooLong       = 0x12
	statusCardOff       = 0x15
	statusNoProtocol    = 0x17
	statusBadLN         = 0x1A
	statusParameters    = 0x1B
	statusMore          = 0x1B // the same code, with data
	statusBadTCK        = 0x1D
	statusUnsupported   = 0xA0
	statusMute          = 0xA2
	statusPTS           = 0xA6
	statusProcedure     = 0xE4
	statusInterrupted   = 0xE5
	statusNot9000       = 0xE7
	statusRemoved       = 0xF7
	statusAbsent        = 0xFB
)

// transport is the reader's side of GBP or TLP224.
type transport interface {
	// complete reports whether the bytes so far make a frame, good or bad.
	complete(frame []byte) bool
	// answer returns the reply to a frame. It gives a new command to run.
	answer(frame []byte, run func(command []byte) []byte) []byte
	// amend replaces the response in the last reply, and returns the new frame.
	amend(response []byte) []byte
}

// Reader is a [sim.Reader].
type Reader struct {
	cfg          Config
	delay        time.Duration // before each reply
	framing      sim.Framing
	hasSevenBits bool
	mode         byte
	slots        [2]slot

	gbp       gbp
	tlp       tlp
	transport transport // of the latest frame
	frame     []byte
	lastByte  time.Time
	busyUntil time.Time
	job       job
}

// job is the latest command's use of a card.
type job struct {
	slot       *slot     // nil if it used none
	start, end time.Time // by the host's clock
}

// New returns a reader with empty slots.
func New(cfg Config) *Reader {
	r := &Reader{cfg: cfg}
	r.PowerCycle(nil)
	r.delay = cfg.Delay
	return r
}

// PowerCycle returns to 9600 bps 8N1 and TLP mode, with the cards off.
func (r *Reader) PowerCycle(out *sim.Output) {
	if out != nil {
		out.Cancel()
	}
	old := r.slots
	*r = Reader{cfg: r.cfg, framing: sim.Framing{Baud: 9600}, mode: modeROS | modeTLP}
	r.transport = &r.gbp
	for i := range old {
		old[i].powerOff()
		r.slots[i] = slot{cfg: r.cfg, number: byte(i), card: old[i].card, cardType: typeProcessor}
	}
}

// Baud returns the rate of the line to the host.
func (r *Reader) Baud() int { return r.framing.Baud }

// Insert changes the card in slot 0 or 1. The old card loses its power, and a
// command that it is working on ends with "card removed".
func (r *Reader) Insert(index int, card sim.Card, out *sim.Output) {
	if index < 0 || index >= len(r.slots) {
		return
	}
	s := &r.slots[index]
	s.powerOff()
	s.card = card
	if now := time.Now(); r.job.slot == s && now.After(r.job.start) && now.Before(r.job.end) {
		r.job, r.busyUntil = job{}, time.Time{}
		out.Cancel()
		out.Send(r.framing, r.transport.amend([]byte{statusRemoved})...)
	}
}

// Receive takes one byte. The firmware does one thing at a time: it misses what
// comes while it works, and all that follows until the line has a gap.
func (r *Reader) Receive(b sim.Byte, out *sim.Output) {
	gap := b.Framing.CharTime() * 3 / 2
	if b.At.Sub(r.lastByte) > charTimeout {
		r.frame = nil
	}
	r.lastByte = b.At
	if b.At.Before(r.busyUntil) {
		if until := b.At.Add(gap); until.After(r.busyUntil) {
			r.busyUntil = until
		}
		return
	}
	fitsLine := b.Framing.Baud == r.framing.Baud && b.Framing.Parity == r.framing.Parity && !r.hasSevenBits
	if !fitsLine || b.Damaged {
		r.frame = nil // noise gets no answer: libgempc410 finds the rate by time-outs
		return
	}
	if len(r.frame) == 0 {
		switch b.Value {
		case gbpFromHost:
			r.transport = &r.gbp
		case '6', 'E':
			r.transport = &r.tlp
		}
	}
	r.frame = append(r.frame, b.Value)
	if !r.transport.complete(r.frame) {
		return
	}
	r.job = job{}
	reply, busy := r.transport.answer(r.frame, r.run), gap
	busy += r.delay
	if s := r.job.slot; s != nil {
		busy += s.busyTime.total(b.Paced)
		r.job.start, r.job.end = time.Now().Add(gap), time.Now().Add(busy)
	}
	r.frame, r.busyUntil = nil, b.At.Add(busy)
	out.Delay(busy)
	out.Send(r.framing, reply...)
}

// run is the command layer.
func (r *Reader) run(command []byte) []byte {
	if len(command) == 0 {
		return []byte{statusUnknown}
	}
	code, args := command[0], command[1:]
	switch {
	case code == 0x0A:
		return r.configureLine(args)
	case code == 0x01:
		return r.setMode(args)
	case bytes.Equal(command, []byte{0x22, 0x05, 0x3F, 0xE0, 0x10}):
		return append([]byte{statusOK}, "GemCore-"+r.cfg.release()+"-GM"...)
	case bytes.Equal(command, []byte{0x22, 0x05, 0x3F, 0xF0, 0x10}):
		return append([]byte{statusOK}, "OROS-R2.99-"+r.cfg.release()...)
	case len(command) == 6 && bytes.HasPrefix(command, []byte{0x23, 0x01, 0x00, 0x4C, 0x01}):
		r.delay = time.Duration(command[5]) * time.Millisecond
		return []byte{statusOK}
	case code&0xF0 == 0x10:
		r.job.slot = &r.slots[code>>3&1]
		return r.job.slot.run(code&0x07, args, r.mode&modeTLP != 0)
	}
	return []byte{statusUnknown}
}

// configureLine takes effect at once, so its reply has the new setting.
func (r *Reader) configureLine(args []byte) []byte {
	if len(args) != 1 || args[0]&0x07 == 0 {
		return []byte{statusArguments}
	}
	r.framing = sim.Framing{Baud: 153600 >> (args[0] & 0x07)}
	if args[0]&0x10 != 0 {
		r.framing.Parity = serial.EvenParity
	}
	r.hasSevenBits = args[0]&0x08 != 0
	return []byte{statusOK}
}

// setMode is itself a ROS command, so leaving ROS mode disables it.
func (r *Reader) setMode(args []byte) []byte {
	switch {
	case r.mode&modeROS == 0:
		return []byte{statusUnknownDriver}
	case len(args) == 0 || len(args) > 2 || args[0] != 0:
		return []byte{statusArguments}
	case len(args) == 2 && args[1]&modeROS == 0:
		r.mode = 0
	case len(args) == 2:
		r.mode = args[1] & (modeROS | modeTLP)
	}
	return []byte{statusOK, r.mode}
}

func parity(b []byte) byte {
	if len(b) == 0 {
		return 0
	}
	return b[0] ^ parity(b[1:])
}
