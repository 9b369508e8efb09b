// Package sim is the serial line between a real driver and a simulated reader.
// The readers and cards are in the packages below it.
//
// A reader is a state machine that runs inside the host's Write and queues its
// answer with arrival times. So a line needs no goroutine, and it keeps exact
// time under testing/synctest. Nothing under sim shares framing code with a
// driver, so that one mistake cannot pass on both sides.
package sim

import (
	"time"

	"go.bug.st/serial"
)

// Framing is a line setting with eight data bits.
type Framing struct {
	Baud        int
	Parity      serial.Parity
	TwoStopBits bool
}

// CharTime is how long one byte takes on the line.
func (f Framing) CharTime() time.Duration {
	bits := time.Duration(10)
	if f.Parity != serial.NoParity {
		bits++
	}
	if f.TwoStopBits {
		bits++
	}
	return bits * time.Second / time.Duration(f.Baud)
}

// Byte is one byte from the host, as a reader's UART gets it.
type Byte struct {
	Value   byte
	At      time.Time // when its last bit arrived
	Framing Framing   // the host's setting; a reader at another one sees noise
	Damaged bool      // its parity bit is wrong
	RTS     Level
	Paced   bool // At is exact enough to judge guard times
}

// Level is the state of a modem line.
type Level uint8

// A pseudo-terminal has no modem lines.
const (
	Unknown Level = iota
	High
	Low
)

// Card is anything that fits a slot: a *card.Processor or a memory chip.
type Card interface {
	// PowerOff makes the card forget what it holds only while powered.
	PowerOff()
}

// Reader is a simulated device. Its line calls one method at a time.
type Reader interface {
	// Receive takes one byte from the host.
	Receive(b Byte, out *Output)
	// Insert puts a card into a slot, counted from 0. Nil empties the slot.
	Insert(slot int, card Card, out *Output)
	// PowerCycle returns the device to its state after being plugged in.
	PowerCycle(out *Output)
}

// Options say how lifelike a line is. The zero value is instant and loses nothing.
type Options struct {
	// Paced makes every byte take its time on the line.
	Paced bool
	// Burst delivers to the host only at this interval, as a USB adapter does.
	Burst time.Duration
	// SkipSilence ends a read at once if the reader has nothing on its way, so
	// that a driver does not sit out its time-outs.
	SkipSilence bool
	// HideParity delivers a byte with bad parity as 00 with no error, like a
	// system that does not count line errors.
	HideParity bool
	// DamagesPacket has one byte with bad parity damage all that are delivered
	// with it, as a PL2303 flags a whole USB packet.
	DamagesPacket bool
	// SendFrame lets a write of the host start only at this interval, as an adapter
	// does that gets its data once in each USB frame.
	SendFrame time.Duration
	// BusyWait delivers on time to the microsecond, where a timer would be up to a
	// millisecond late. It is for benchmarks, and hangs under testing/synctest.
	BusyWait bool
	// Mishaps decides the fate of each message. Nil means none.
	Mishaps Mishaps
}

// USBBurst is the default latency of common USB serial adapters.
const USBBurst = 16 * time.Millisecond
