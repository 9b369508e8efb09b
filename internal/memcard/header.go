package memcard

import "math/bits"

// The high nibble of H1 names the bus (ISO/IEC 7816-10).
const (
	busI2C       = 0x8
	busThreeWire = 0x9
	busTwoWire   = 0xA
)

var noHeader = [HeaderSize]byte{0xFF, 0xFF, 0xFF, 0xFF}

// HeaderBytes returns the size of the memory that a header announces.
func HeaderBytes(header [HeaderSize]byte) int { return 64 << (header[1] >> 3 & 0x0F) }

// i2cHeader makes up a header for a chip that has none. The low bits of H2 say
// that the size counts units of eight bits.
func i2cHeader(size int) [HeaderSize]byte {
	return [HeaderSize]byte{busI2C<<4 | 2, byte(bits.Len(uint(size/64))-1)<<3 | 3, 0x10, 0x84}
}
