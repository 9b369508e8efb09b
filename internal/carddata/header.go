package carddata

import "math/bits"

// HeaderSize is the length of a memory card's header, which is its answer to a
// synchronous reset (ISO/IEC 7816-10).
const HeaderSize = 4

// smallestUnit is the size that each step of H2's size field doubles.
const smallestUnit = 64

// MemorySize returns the bytes that the second byte of a header announces, or 0
// if it states no size.
func MemorySize(h2 byte) int {
	doublings := h2 >> 3 & 0x0F
	if doublings == 0 {
		return 0
	}
	return smallestUnit << doublings
}

// SizeByte returns the second byte of a header that announces size bytes, a
// power of two from 128 on.
func SizeByte(size int) byte {
	const unitsOfEightBits = 3
	return byte(bits.TrailingZeros(uint(size/smallestUnit)))<<3 | unitsOfEightBits
}
