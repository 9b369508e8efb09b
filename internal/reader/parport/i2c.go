package parport

import "scardgw/internal/memcard"

const (
	i2cSelect = 0xA0
	i2cRead   = 0x01
	// maxAckPolls of 11 pulses each outlast a write cycle of 20 ms.
	maxAckPolls = 40
)

// i2cAddress returns the device select for a write, and the address bytes.
func i2cAddress(area memcard.Area, addr int) []byte {
	if area == memcard.LargeI2C {
		return []byte{i2cSelect, byte(addr >> 8), byte(addr)}
	}
	return []byte{i2cSelect | byte(addr>>8&7)<<1, byte(addr)}
}

// sendI2C is a START and then data, highest bit first. It reports whether all of
// it was acknowledged. A chip of another kind that is still clocking out its
// memory seems to acknowledge at random, but it also pulls data bits low.
func (c *contacts) sendI2C(data ...byte) bool {
	c.start()
	for _, b := range data {
		undisturbed := true
		for bit := 7; bit >= 0; bit-- {
			out := level(b>>bit&1 == 1)
			if c.pulse(out) == low && out == high {
				undisturbed = false
			}
		}
		if ack := c.pulse(high); ack != low || !undisturbed {
			return false
		}
	}
	return true
}

// acknowledges sends only a device select, which no chip can take for a write.
func (c *contacts) acknowledges(device byte) bool {
	defer c.stop()
	return c.sendI2C(device)
}

// readI2C reports whether a chip acknowledged. A small chip takes a second address
// byte for data, and only the repeated START keeps it from storing that.
func (c *contacts) readI2C(address, p []byte) bool {
	if len(p) == 0 {
		return c.acknowledges(address[0])
	}
	defer c.stop()
	if !c.sendI2C(address...) {
		c.start() // the chip may have taken all of it, and the STOP alone would write
		return false
	}
	if !c.sendI2C(address[0] | i2cRead) {
		return false
	}
	for i := range p {
		p[i] = 0
		for bit := 7; bit >= 0; bit-- {
			if c.pulse(high) == high {
				p[i] |= 1 << bit
			}
		}
		c.pulse(i == len(p)-1) // the last byte is not acknowledged
	}
	return true
}

// writeI2C writes within one page, and waits until the chip has stored it.
func (c *contacts) writeI2C(address, data []byte) {
	c.sendI2C(append(address, data...)...)
	c.stop()
	for range maxAckPolls {
		if c.acknowledges(address[0]) {
			return
		}
	}
}
