package parport

import "errors"

// The control bytes of the 2-wire bus (SLE4432/42).
const (
	twoWireRead          = 0x30
	twoWireReadSecurity  = 0x31
	twoWireCompare       = 0x33
	twoWireWrite         = 0x38
	twoWireWriteSecurity = 0x39

	twoWireSize, twoWireSecuritySize = 256, 4
)

// The control bits of the 3-wire bus (SLE4418/28).
const (
	threeWireCompare = 0x0D
	threeWireRead    = 0x0E
	threeWireLower   = 0x32 // clears bits of the error counter
	threeWireWrite   = 0x33

	threeWireCounterAt = 0x3FD
)

// maxProgramPulses is twice the most that a capture or a data sheet shows.
const maxProgramPulses = 600

var errStillProgramming = errors.New("the chip holds I/O low, and does not end a write")

// send clocks bytes out, lowest bit first.
func (c *contacts) send(data ...byte) {
	for _, b := range data {
		for bit := range 8 {
			c.pulse(b>>bit&1 == 1)
		}
	}
}

// receive clocks bytes in, lowest bit first.
func (c *contacts) receive(p []byte) {
	for i := range p {
		p[i] = 0
		for bit := range 8 {
			if c.pulse(high) == high {
				p[i] |= 1 << bit
			}
		}
	}
}

// reset is the synchronous reset of ISO/IEC 7816-10. It fills p with what follows.
func (c *contacts) reset(p []byte) {
	c.setIO(high)
	c.setRST(high)
	c.pulse(high)
	c.setRST(low)
	c.receive(p)
}

func (c *contacts) twoWireCommand(control byte, addr int, data byte) {
	c.start()
	c.send(control, byte(addr), data)
	c.stop()
}

// readTwoWire reads from an area of this size, whose end the chip always goes on to.
func (c *contacts) readTwoWire(control byte, size, addr int, p []byte) {
	c.twoWireCommand(control, addr, 0)
	c.receive(p)
	if addr+len(p) == size {
		c.pulse(high)
	} else {
		c.reset(make([]byte, 4)) // never the shorter abort: see the package's comment
	}
}

// programTwoWire sends a command for each byte, and clocks until the chip lets go of I/O.
func (c *contacts) programTwoWire(control byte, addr int, data ...byte) {
	for i, b := range data {
		c.twoWireCommand(control, addr+i, b)
		if !c.clockUntil(high) {
			c.fail(errStillProgramming)
		}
	}
}

func (c *contacts) threeWireCommand(control byte, addr int, data byte) {
	c.setRST(high)
	c.send(byte(addr>>8)<<6|control, byte(addr), data)
	c.setRST(low)
	c.setIO(high)
}

func (c *contacts) readThreeWire(addr int, p []byte) {
	c.threeWireCommand(threeWireRead, addr, 0)
	c.pulse(high) // brings the first bit
	c.receive(p)
}

// programThreeWire sends a command for each byte, and clocks until the chip pulls
// I/O low. A chip that refuses the command may never do so.
func (c *contacts) programThreeWire(control byte, addr int, data ...byte) {
	for i, b := range data {
		c.threeWireCommand(control, addr+i, b)
		c.clockUntil(low)
	}
}

// clockUntil reports whether I/O reached this level in time.
func (c *contacts) clockUntil(want level) bool {
	for range maxProgramPulses {
		if c.pulse(high) == want {
			return true
		}
	}
	return false
}
