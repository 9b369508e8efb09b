package carddata

import (
	"bytes"
	"slices"
)

// A PC/SC reader must report an ATR for every card, so for a memory card it makes
// one up, in one of two forms.
var (
	// headerPrefix announces four historical bytes, which are the card's header.
	headerPrefix = []byte{0x3B, HeaderSize}
	// storagePrefix is from PC/SC part 3. A [Standard] follows.
	storagePrefix = []byte{0x3B, 0x8F, 0x80, 0x01, 0x80, 0x4F, 0x0C, 0xA0, 0x00, 0x00, 0x03, 0x06}
)

// I2CHeader is what ACS readers give as the header of an I2C card, which has none.
const I2CHeader = "I2C."

// WrapHeader returns the ATR that PC/SC readers make of a memory card's header.
func WrapHeader(header []byte) []byte { return slices.Concat(headerPrefix, header) }

// WrappedHeader undoes [WrapHeader]. A few processor cards have such an ATR too.
func WrappedHeader(atr []byte) (header []byte, ok bool) {
	header, ok = bytes.CutPrefix(atr, headerPrefix)
	return header, ok && len(header) == HeaderSize
}

// Standard is the kind of a storage card in PC/SC part 3.
type Standard byte

// The standards with contacts. The others are contactless.
const (
	StandardI2C       Standard = 0x0D
	StandardLargeI2C  Standard = 0x0E
	StandardTwoWire   Standard = 0x0F
	StandardThreeWire Standard = 0x10
)

// StorageStandard returns the standard that an ATR of PC/SC part 3 names.
func StorageStandard(atr []byte) (standard Standard, ok bool) {
	rest, ok := bytes.CutPrefix(atr, storagePrefix)
	if !ok || len(rest) == 0 {
		return 0, false
	}
	return Standard(rest[0]), true
}
