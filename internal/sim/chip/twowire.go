package chip

import "slices"

var twoWireHeader = []byte{0xA2, 0x13, 0x10, 0x91}

// TwoWire is an SLE4442, or without a guard an SLE4432.
type TwoWire struct {
	EEPROM
	Guard *Guard
	// Locked marks the bytes that are locked for good.
	Locked [32]bool
	// HeaderOnly makes a reset give four bytes and then FF, as the data sheet has
	// it, and not all of the memory.
	HeaderOnly bool

	wasRead bool // it changes nothing until it has been read since power-on
}

// NewSLE4432 returns a chip with these 256 bytes, its header locked.
func NewSLE4432(memory []byte) *TwoWire {
	return &TwoWire{EEPROM: EEPROM{Memory: memory}, Locked: [32]bool{true, true, true, true}}
}

// NewSLE4442 returns a chip with a header, [Pattern], and the code 12 34 56.
func NewSLE4442() *TwoWire {
	c := NewSLE4432(Pattern(256))
	copy(c.Memory, twoWireHeader)
	c.Guard = &Guard{Counter: 0x07, Code: []byte{0x12, 0x34, 0x56}}
	return c
}

// PowerOff makes the chip forget that its code was verified.
func (c *TwoWire) PowerOff() {
	c.wasRead = false
	c.Guard.powerOff()
}

// SyncReset returns the memory from its start.
func (c *TwoWire) SyncReset() []byte {
	memory := c.Command(0x30, 0, 0)
	if c.HeaderOnly {
		return memory[:len(twoWireHeader)]
	}
	return memory
}

// Command runs the three bytes of a command, and returns what the chip then
// clocks out. It knows 30 and 38 (read and update main memory), 34 and 3C (read
// and write the locks), 31 and 39 (read and update security memory), and 33
// (compare a byte of the code).
func (c *TwoWire) Command(control, address, data byte) []byte {
	if control == 0x30 || control == 0x31 || control == 0x34 {
		c.wasRead = true
	}
	if !c.wasRead {
		return nil
	}
	if control != 0x33 {
		c.Guard.interrupt()
	}
	lockable := int(address) < len(c.Locked)
	switch control {
	case 0x30:
		return slices.Clone(c.Memory[address:])
	case 0x38:
		if c.Guard.Verified() && (!lockable || !c.Locked[address]) {
			c.Memory[address] = data
			c.Writes++
		}
	case 0x34:
		return c.locks()
	case 0x3C:
		if c.Guard.Verified() && lockable && c.Memory[address] == data {
			c.Locked[address] = true
			c.Writes++
		}
	case 0x31, 0x33, 0x39:
		if c.Guard != nil {
			return c.security(control, int(address), data)
		}
	}
	return nil
}

func (c *TwoWire) locks() []byte {
	out := make([]byte, len(c.Locked)/8)
	for i, locked := range c.Locked {
		if !locked {
			out[i/8] |= 1 << (i % 8)
		}
	}
	return out
}

func (c *TwoWire) security(control byte, address int, data byte) []byte {
	g := c.Guard
	inCode := address >= 1 && address <= len(g.Code)
	switch {
	case control == 0x31:
		return g.shown()
	case control == 0x33 && inCode:
		g.compare(address-1, data)
	case control == 0x39 && address == 0:
		g.lower(data)
		if g.verified {
			g.Counter = data & 0x07
		}
		c.Writes++
	case control == 0x39 && inCode && g.verified:
		g.Code[address-1] = data
		c.Writes++
	}
	return nil
}
