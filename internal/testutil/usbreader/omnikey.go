package usbreader

import (
	"bytes"
	"math/bits"
	"slices"

	"scardgw/internal/sim"
	"scardgw/internal/sim/chip"
)

// OmnikeyName is what pcscd calls such a reader, before its numbers.
const OmnikeyName = "HID Global OMNIKEY 3x21 Smart Card Reader"

// vendorFailure is the firmware's own error, which comes with 9000.
var vendorFailure = []byte{0x9E, 0x02, 0x00, 0x2A, 0x90, 0x00}

// Omnikey is a memory card in an Omnikey 3121, which finds the card's bus by itself.
type Omnikey struct{ slot }

// NewOmnikey puts a chip into the reader.
func NewOmnikey(c sim.Card, habits Habits) *Omnikey { return &Omnikey{slot{habits, c}} }

// Reset returns the ATR that the reader makes up.
func (o *Omnikey) Reset() []byte { return o.atr("\xFF\xFF\xFF\xFF") }

// Exchange answers a command to the reader.
func (o *Omnikey) Exchange(apdu []byte) ([]byte, error) {
	c, refusal := parse(apdu)
	switch {
	case refusal != nil:
		return refusal, nil
	case c.ins == 0x70 && c.addr == 0x076B:
		return o.runRaw(c.data), nil
	}
	switch o.chip.(type) {
	case *chip.TwoWire:
		return runOmnikeySLE(o.sle4442(), c), nil
	case *chip.ThreeWire:
		f := o.sle4428()
		f.size = counterAt // the least that the firmware may count as data
		return runOmnikeySLE(f, c), nil
	}
	return notSupported, nil
}

func runOmnikeySLE(f sle, c command) []byte {
	switch {
	case c.addr+c.length > f.size:
		return badAddress
	case c.ins == 0xB0:
		return append(clockOut(f.read(c.addr), c.length), ok...)
	case c.ins == 0xD6:
		for i, b := range c.data {
			f.write(c.addr+i, b)
		}
		if !bytes.HasPrefix(f.read(c.addr), c.data) {
			return []byte{0x65, 0x81}
		}
		return ok
	case c.ins != 0x20 && c.ins != 0x21:
		return noInstruction
	case len(c.data) != f.codeSize*int(c.ins-0x1F): // the code, and for 21 the new one
		return wrongLength
	case f.security()[0] == 0:
		return []byte{0x69, 0x83}
	}
	counter := f.verify(c.data[:f.codeSize])
	if counter != f.allTries {
		return []byte{0x63, 0xC0 | byte(bits.OnesCount8(counter))}
	}
	for i, b := range c.data[f.codeSize:] {
		f.writeCode(i, b)
	}
	return ok
}

func (o *Omnikey) runRaw(tlv []byte) []byte {
	if len(tlv) < 7 || tlv[0] != 0xA6 || int(tlv[1]) != len(tlv)-2 || int(tlv[3]) != len(tlv)-4 {
		return vendorFailure
	}
	bus, p := tlv[2], tlv[4:]
	var data []byte
	switch {
	case bus == 0xA0 && len(p) == 3 && p[0] == 0x31 && !o.HidesCode:
		data = clockOut(o.twoWire(p[0], p[1], p[2]), 4)
	case bus == 0xA0 && len(p) == 3:
		data = clockOut(o.twoWire(p[0], p[1], p[2]), 1)
	case bus == 0xA1 && len(p) == 3:
		data = clockOut(o.threeWire(p[0]&0x3F, int(p[0]>>6)<<8|int(p[1]), p[2]), 1)
	case bus == 0xA2 && len(p) >= 5:
		data = o.runI2C(p)
	}
	switch {
	case data == nil:
		return vendorFailure
	case o.NestedReplies:
		return slices.Concat([]byte{0xBD, byte(len(data) + 2), bus, byte(len(data))}, data, ok)
	}
	return slices.Concat([]byte{0x9D, byte(len(data))}, data, ok)
}

// runI2C returns nil for a failure.
func (o *Omnikey) runI2C(p []byte) []byte {
	addressSize, n, data := int(p[0]), int(p[1]), p[5:]
	if addressSize < 2 || addressSize > 3 || n < 1 || n > 32 {
		return nil
	}
	address, reads := []byte{p[2] &^ 1, p[3], p[4]}[:addressSize], p[2]&1 == 1
	switch {
	case reads && len(data) == 0:
		return o.i2cRead(address, n)
	case !reads && len(data) == n && o.i2cWrite(address, data):
		return []byte{}
	}
	return nil
}
