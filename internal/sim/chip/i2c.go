package chip

import "time"

// HalfAddress is what a large I2C chip does with only its first address byte.
// Data sheets leave that open.
type HalfAddress uint8

// The ways that a driver must be ready for.
const (
	KeepsAddress  HalfAddress = iota // it reads on from where it was
	KeepsLowByte                     // it takes the high byte
	ClearsLowByte                    // it takes the high byte, and 0 as the low one
)

type i2cState uint8

const (
	idle i2cState = iota
	wantsSelect
	wantsHigh
	wantsLow
	takesData
	givesData
)

// I2C is a 24C01 to 24C512. Above 2,048 bytes it takes two address bytes.
type I2C struct {
	EEPROM
	// Page is the size of a write page. A write rolls over within its page.
	Page int
	// AnySelect makes the chip answer whatever its unused select bits are.
	AnySelect bool
	// Protected makes the chip refuse data, as with its write control pin high.
	Protected bool
	// WritesAtStart makes a START program pending data. By the standard only a STOP does.
	WritesAtStart bool
	// Half matters only to a large chip.
	Half HalfAddress
	// WriteTime is how long the chip refuses its address after a write. A real one
	// takes 3 to 5 ms.
	WriteTime time.Duration
	// Now is the clock for WriteTime, which a simulated reader may replace.
	Now func() time.Time

	busyUntil time.Time
	state     i2cState
	address   int
	high      int
	pending   map[int]byte
}

// NewI2C returns the usual chip for this memory, whose length is a power of two.
func NewI2C(memory []byte) *I2C {
	c := &I2C{EEPROM: EEPROM{Memory: memory}, Now: time.Now, pending: map[int]byte{}}
	switch size := len(memory); {
	case size <= 256:
		c.Page = 8
	case size <= 2048:
		c.Page = 16
	case size <= 8192:
		c.Page = 32
	case size <= 32768:
		c.Page = 64
	default:
		c.Page = 128
	}
	return c
}

func (c *I2C) large() bool { return len(c.Memory) > 2048 }

// PowerOff loses the address, and any data that no STOP has followed.
func (c *I2C) PowerOff() {
	c.state, c.address = idle, 0
	clear(c.pending)
}

// Start is a START condition. It abandons a write.
func (c *I2C) Start() {
	if c.WritesAtStart {
		c.Stop()
	}
	c.state = wantsSelect
	clear(c.pending)
}

// Stop is a STOP condition. It programs the data of a write.
func (c *I2C) Stop() {
	if len(c.pending) > 0 && c.WriteTime > 0 {
		c.busyUntil = c.Now().Add(c.WriteTime)
	}
	for at, value := range c.pending {
		c.Memory[at] = value
		c.Writes++
	}
	c.state = idle
	clear(c.pending)
}

// Send gives the chip a byte, and reports whether it acknowledged.
func (c *I2C) Send(b byte) bool {
	switch {
	case c.state == wantsSelect:
		return c.selectDevice(b)
	case c.state == wantsHigh:
		c.high, c.state = int(b), wantsLow
		switch c.Half {
		case KeepsLowByte:
			c.seek(c.address & 0xFF)
		case ClearsLowByte:
			c.seek(0)
		}
	case c.state == wantsLow:
		c.seek(int(b))
		c.state = takesData
	case c.state == takesData && !c.Protected:
		c.pending[c.address] = b
		c.address = c.address&^(c.Page-1) | (c.address+1)&(c.Page-1)
	default:
		return false
	}
	return true
}

func (c *I2C) seek(low int) { c.address = (c.high<<8 | low) % len(c.Memory) }

func (c *I2C) selectDevice(b byte) bool {
	block := int(b >> 1 & 7)
	hasBlock := !c.large() && block<<8 < len(c.Memory)
	mine := block == 0 || c.AnySelect || hasBlock
	switch {
	case b>>4 != 0xA, !mine, c.Now().Before(c.busyUntil):
		c.state = idle
		return false
	case b&1 == 1:
		c.state = givesData
	case c.large():
		c.state = wantsHigh
	default:
		c.high, c.state = block, wantsLow
	}
	return true
}

// Receive clocks a byte out. A read wraps at the end of the memory.
func (c *I2C) Receive() byte {
	if c.state != givesData {
		return 0xFF
	}
	b := c.Memory[c.address]
	c.address = (c.address + 1) % len(c.Memory)
	return b
}
