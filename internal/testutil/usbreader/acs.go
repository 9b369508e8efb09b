package usbreader

import (
	"slices"

	"scardgw/internal/sim"
	"scardgw/internal/sim/chip"
)

// ACSName is what pcscd calls such a reader, before its numbers.
const ACSName = "ACS ACR39U ICC Reader"

const (
	acsSmallI2C  = 0x01
	acsLargeI2C  = 0x02
	acsThreeWire = 0x05
	acsTwoWire   = 0x06
	acsPhone     = 0x07
)

// ACS is a memory card in an ACR39. It drives the chip as the type that it was
// told, right or wrong, and never says that a write failed.
type ACS struct {
	slot
	cardType byte
	page     int
}

// NewACS puts a chip into the reader.
func NewACS(c sim.Card, habits Habits) *ACS { return &ACS{slot: slot{habits, c}} }

// Reset returns the reader to its default type.
func (a *ACS) Reset() []byte {
	a.cardType, a.page = acsSmallI2C, 8
	return a.atr("I2C.")
}

// Exchange answers a command to the reader.
func (a *ACS) Exchange(apdu []byte) ([]byte, error) {
	c, refusal := parse(apdu)
	switch {
	case refusal != nil:
		return refusal, nil
	case c.ins == 0xA4:
		return a.setType(c), nil
	case a.cardType == acsTwoWire:
		return a.runSLE(a.sle4442(), c), nil
	case a.cardType == acsThreeWire:
		return a.runSLE(a.sle4428(), c), nil
	case a.cardType == acsPhone:
		return a.runPhone(c), nil
	}
	return a.runI2C(c), nil
}

func (a *ACS) setType(c command) []byte {
	if len(c.data) != 1 || !slices.Contains([]byte{acsSmallI2C, acsLargeI2C, acsThreeWire, acsTwoWire, acsPhone}, c.data[0]) {
		return notSupported
	}
	a.Reset()
	a.cardType = c.data[0]
	return ok
}

func (a *ACS) runSLE(f sle, c command) []byte {
	switch {
	case c.addr+c.length > f.size:
		return badAddress
	case c.ins == 0xB0 && a.AppendsLockBits && a.cardType == acsTwoWire:
		return slices.Concat(clockOut(f.read(c.addr), c.length), clockOut(a.twoWire(0x34, 0, 0), 4), ok)
	case c.ins == 0xB0:
		return append(clockOut(f.read(c.addr), c.length), ok...)
	case c.ins == 0xB1:
		shown := f.security()
		if a.HidesCode {
			clear(shown[1:])
		}
		return append(shown, ok...)
	case c.ins == 0xD0:
		for i, b := range c.data {
			f.write(c.addr+i, b)
		}
		return ok
	case c.ins != 0x20 && c.ins != 0xD2:
		return noInstruction
	case len(c.data) != f.codeSize:
		return wrongLength
	case c.ins == 0x20:
		return []byte{0x90, f.verify(c.data)}
	}
	for i, b := range c.data {
		f.writeCode(i, b)
	}
	return ok
}

func (a *ACS) runPhone(c command) []byte {
	if c.ins != 0xB0 {
		return noInstruction
	}
	var sent []byte
	if synchronous, answers := a.chip.(chip.Synchronous); answers {
		sent = synchronous.SyncReset()
	}
	return append(clockOut(sent, c.addr+c.length)[c.addr:], ok...)
}

func (a *ACS) address(addr int) []byte {
	if a.cardType == acsLargeI2C {
		return []byte{0xA0, byte(addr >> 8), byte(addr)}
	}
	return []byte{0xA0 | byte(addr>>8&7)<<1, byte(addr)}
}

func (a *ACS) runI2C(c command) []byte {
	switch {
	case c.ins == 0x01 && len(c.data) == 1 && c.data[0] >= 3 && c.data[0] <= 7:
		a.page = 1 << c.data[0]
		return ok
	case c.ins == 0xB0:
		data := a.i2cRead(a.address(c.addr), c.length)
		if data == nil && !a.IgnoresAck {
			return badAddress
		}
		return append(clockOut(data, c.length), ok...)
	case c.ins != 0xD0:
		return noInstruction
	}
	for addr, data := c.addr, c.data; len(data) > 0; {
		n := min(len(data), a.page-addr%a.page)
		a.i2cWrite(a.address(addr), data[:n])
		addr, data = addr+n, data[n:]
	}
	return ok
}
