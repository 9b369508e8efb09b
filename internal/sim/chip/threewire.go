package chip

import "slices"

const (
	threeWireSize = 1024
	counterAt     = 0x3FD
)

// ThreeWire is an SLE4428, or without a guard an SLE4418. A guard's counter and
// code stand in for the last three bytes of Memory.
type ThreeWire struct {
	EEPROM
	Guard *Guard
	// Locked marks the bytes that are locked for good.
	Locked [threeWireSize]bool

	wasRead bool // it changes nothing until it has been read since power-on
}

// NewSLE4418 returns a chip with a locked header and [Pattern].
func NewSLE4418() *ThreeWire {
	c := &ThreeWire{EEPROM: EEPROM{Memory: Pattern(threeWireSize)}, Locked: [threeWireSize]bool{true, true, true, true}}
	copy(c.Memory, []byte{0x92, 0x23, 0x10, 0x91})
	return c
}

// NewSLE4428 returns the same with the code 12 34.
func NewSLE4428() *ThreeWire {
	c := NewSLE4418()
	c.Guard = &Guard{Counter: 0xFF, Code: []byte{0x12, 0x34}}
	return c
}

// PowerOff makes the chip forget that its code was verified.
func (c *ThreeWire) PowerOff() {
	c.wasRead = false
	c.Guard.powerOff()
}

// SyncReset returns the memory from its start.
func (c *ThreeWire) SyncReset() []byte { return c.Command(0x0E, 0, 0) }

// Command runs the three bytes of a command, and returns what the chip then
// clocks out. The top two bits of control are address bits 8 and 9. The rest is
// 0E (read), 33 (erase and write), 31 (the same, and lock), 30 (lock, if the
// data matches), 32 (lower the counter) or 0D (compare a byte of the code).
func (c *ThreeWire) Command(control, address, data byte) []byte {
	op, at := control&0x3F, int(control>>6)<<8|int(address)
	if op == 0x0E {
		c.wasRead = true
	}
	if !c.wasRead {
		return nil
	}
	if op != 0x0D {
		c.Guard.interrupt()
	}
	guarded := c.Guard != nil && at >= counterAt
	writable := c.Guard.Verified() && !c.Locked[at]
	programs := op == 0x33 || op == 0x31 || op == 0x30 && *c.cell(at) == data
	switch {
	case op == 0x0E:
		shown := slices.Clone(c.Memory)
		if c.Guard != nil {
			copy(shown[counterAt:], c.Guard.shown())
		}
		return shown[at:]
	case op == 0x0D && guarded && at > counterAt:
		c.Guard.compare(at-counterAt-1, data)
	case op == 0x32 && guarded && at == counterAt:
		c.Guard.lower(data)
		c.Writes++
	case writable && programs:
		*c.cell(at), c.Locked[at] = data, op != 0x33
		c.Writes++
	}
	return nil
}

func (c *ThreeWire) cell(at int) *byte {
	switch {
	case c.Guard == nil || at < counterAt:
		return &c.Memory[at]
	case at == counterAt:
		return &c.Guard.Counter
	}
	return &c.Guard.Code[at-counterAt-1]
}
