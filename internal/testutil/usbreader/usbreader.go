// Package usbreader simulates the firmware with which ACS and HID Omnikey readers
// drive memory cards. A card behind it poses as a T=0 card, and fits package
// pcscd or a virtual reader. Processor cards need no firmware.
package usbreader

import (
	"math/bits"
	"slices"

	"scardgw/internal/sim"
	"scardgw/internal/sim/chip"
)

// Habits are the readings that the makers' documents leave open.
type Habits struct {
	// StorageATR makes the ATR that of PC/SC part 3, and not 3B 04 and the header.
	StorageATR bool
	// HidesCode keeps an SLE4442's code out of the reply that holds its counter.
	HidesCode bool
	// IgnoresAck has an ACS reader return FF bytes where no I2C chip acknowledges.
	IgnoresAck bool
	// AppendsLockBits has an ACS reader end each read of an SLE4442 with its 32 lock bits.
	AppendsLockBits bool
	// NestedReplies has an Omnikey reader answer raw commands under tag BD, not 9D.
	NestedReplies bool
}

var (
	ok            = []byte{0x90, 0x00}
	wrongLength   = []byte{0x67, 0x00}
	notSupported  = []byte{0x6A, 0x81}
	badAddress    = []byte{0x6A, 0x82}
	noInstruction = []byte{0x6D, 0x00}
	noClass       = []byte{0x6E, 0x00}
)

const counterAt = 0x3FD

// slot is what both makers' firmware does with a chip.
type slot struct {
	Habits
	chip sim.Card
}

// PowerOff switches the chip off.
func (s *slot) PowerOff() { s.chip.PowerOff() }

// atr cycles the power. i2cHeader stands in for the header of a chip without one.
func (s *slot) atr(i2cHeader string) []byte {
	s.chip.PowerOff()
	header, standard := []byte(i2cHeader), byte(0)
	if synchronous, answers := s.chip.(chip.Synchronous); answers {
		header = synchronous.SyncReset()[:4]
	}
	switch s.chip.(type) {
	case *chip.I2C:
		standard = 0x0D
	case *chip.TwoWire:
		standard = 0x0F
	case *chip.ThreeWire:
		standard = 0x10
	}
	if !s.StorageATR || standard == 0 {
		return slices.Concat([]byte{0x3B, 0x04}, header)
	}
	atr := []byte{0x3B, 0x8F, 0x80, 0x01, 0x80, 0x4F, 0x0C, 0xA0, 0, 0, 3, 6, standard, 0, 0, 0, 0, 0, 0}
	var check byte
	for _, b := range atr[1:] {
		check ^= b
	}
	return append(atr, check)
}

// command is a short APDU. Without data, length is Le.
type command struct {
	ins    byte
	addr   int
	length int
	data   []byte
}

// parse returns a status word for a command that the firmware does not take.
func parse(apdu []byte) (command, []byte) {
	switch {
	case apdu[0] != 0xFF:
		return command{}, noClass
	case len(apdu) < 5:
		return command{}, wrongLength
	}
	c := command{ins: apdu[1], addr: int(apdu[2])<<8 | int(apdu[3]), length: int(apdu[4]), data: apdu[5:]}
	if c.ins == 0x70 { // a vendor command needs its Le
		if len(c.data) != c.length+1 {
			return command{}, wrongLength
		}
		c.data = c.data[:c.length]
	}
	if len(c.data) > 0 && len(c.data) != c.length {
		return command{}, wrongLength
	}
	if c.length == 0 {
		c.length = 256
	}
	return c, nil
}

// clockOut returns n bytes of what a chip sends. Behind that the line is high.
func clockOut(sent []byte, n int) []byte { return slices.Concat(sent, chip.Blank(n))[:n:n] }

func (s *slot) twoWire(control, address, data byte) []byte {
	if c, fits := s.chip.(*chip.TwoWire); fits {
		return c.Command(control, address, data)
	}
	return nil
}

func (s *slot) threeWire(op byte, addr int, data byte) []byte {
	if c, fits := s.chip.(*chip.ThreeWire); fits {
		return c.Command(op|byte(addr>>8)<<6, byte(addr), data)
	}
	return nil
}

// sle is the firmware's way to drive one family.
type sle struct {
	size, codeSize int
	allTries       byte
	read           func(addr int) []byte
	write          func(addr int, b byte)
	security       func() []byte
	lowerCounter   func(value byte)
	compare        func(index int, b byte)
	eraseCounter   func()
	writeCode      func(index int, b byte)
}

func (s *slot) sle4442() sle {
	return sle{
		size: 256, codeSize: 3, allTries: 0x07,
		read:         func(addr int) []byte { return s.twoWire(0x30, byte(addr), 0) },
		write:        func(addr int, b byte) { s.twoWire(0x38, byte(addr), b) },
		security:     func() []byte { return clockOut(s.twoWire(0x31, 0, 0), 4) },
		lowerCounter: func(value byte) { s.twoWire(0x39, 0, value) },
		compare:      func(i int, b byte) { s.twoWire(0x33, byte(1+i), b) },
		eraseCounter: func() { s.twoWire(0x39, 0, 0xFF) },
		writeCode:    func(i int, b byte) { s.twoWire(0x39, byte(1+i), b) },
	}
}

func (s *slot) sle4428() sle {
	return sle{
		size: 1024, codeSize: 2, allTries: 0xFF,
		read:         func(addr int) []byte { return s.threeWire(0x0E, addr, 0) },
		write:        func(addr int, b byte) { s.threeWire(0x33, addr, b) },
		security:     func() []byte { return clockOut(s.threeWire(0x0E, counterAt, 0), 3) },
		lowerCounter: func(value byte) { s.threeWire(0x32, counterAt, value) },
		compare:      func(i int, b byte) { s.threeWire(0x0D, counterAt+1+i, b) },
		eraseCounter: func() { s.threeWire(0x33, counterAt, 0xFF) },
		writeCode:    func(i int, b byte) { s.threeWire(0x33, counterAt+1+i, b) },
	}
}

// verify spends a try if one is left, and returns the counter afterwards.
func (f sle) verify(code []byte) byte {
	counter := f.security()[0] & f.allTries
	if counter == 0 {
		return 0
	}
	f.lowerCounter(counter &^ (1 << (bits.Len8(counter) - 1))) // the top bit
	for i, b := range code {
		f.compare(i, b)
	}
	f.eraseCounter()
	return f.security()[0] & f.allTries
}

// i2cAddress starts a transfer, and reports whether the chip acknowledged it all.
func (s *slot) i2cAddress(address ...byte) (*chip.I2C, bool) {
	c, fits := s.chip.(*chip.I2C)
	if !fits {
		return nil, false
	}
	c.Start()
	for _, b := range address {
		if !c.Send(b) {
			c.Stop()
			return nil, false
		}
	}
	return c, true
}

// i2cRead returns nil if no chip acknowledges. address starts with the device select.
func (s *slot) i2cRead(address []byte, n int) []byte {
	_, acked := s.i2cAddress(address...)
	if !acked {
		return nil
	}
	c, acked := s.i2cAddress(address[0] | 1)
	if !acked {
		return nil
	}
	defer c.Stop()
	data := make([]byte, n)
	for i := range data {
		data[i] = c.Receive()
	}
	return data
}

func (s *slot) i2cWrite(address, data []byte) bool {
	c, acked := s.i2cAddress(slices.Concat(address, data)...)
	if acked {
		c.Stop()
	}
	return acked
}
