package memcard

import "scardgw/internal/carddata"

// The high nibble of H1 names the bus (ISO/IEC 7816-10).
const (
	busI2C       = 0x8
	busThreeWire = 0x9
	busTwoWire   = 0xA
)

// NoHeader is what a reset reads from a line that no chip drives.
var NoHeader = [HeaderSize]byte{0xFF, 0xFF, 0xFF, 0xFF}

// i2cHeader makes up a header for a chip that has none.
func i2cHeader(size int) [HeaderSize]byte {
	return [HeaderSize]byte{busI2C<<4 | 2, carddata.SizeByte(size), 0x10, 0x84}
}
