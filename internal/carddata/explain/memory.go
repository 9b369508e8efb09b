package explain

import (
	"bytes"
	"fmt"

	"scardgw/internal/carddata"
	"scardgw/internal/iso7816"
)

// IsHeader tells a memory card's first four bytes from an ATR. A phone card's
// first byte can be anything, even TS.
func IsHeader(raw []byte) bool {
	if len(raw) != carddata.HeaderSize {
		return false
	}
	return carddata.IsPhoneCard(raw) || raw[0] != iso7816.TSDirect && raw[0] != iso7816.TSInverse
}

// Memory is what a memory card's header says (ISO/IEC 7816-10).
type Memory struct {
	Bus  string `json:"bus"`                  // "I2C", "3-wire", "2-wire" or "unknown"
	Size int    `json:"size_bytes,omitempty"` // 0 if not stated
}

const (
	i2cBus       = "I2C"
	threeWireBus = "3-wire"
	twoWireBus   = "2-wire"
	unknownBus   = "unknown"
)

func newMemory(header []byte) *Memory {
	bus, ok := map[byte]string{0x8: i2cBus, 0x9: threeWireBus, 0xA: twoWireBus}[header[0]>>4]
	if !ok || carddata.IsPhoneCard(header) {
		return &Memory{Bus: unknownBus}
	}
	return &Memory{Bus: bus, Size: carddata.MemorySize(header[1])}
}

// A PC/SC reader must report an ATR for every card, so it makes one up.
var (
	// headerPrefix announces four historical bytes, which are the header.
	headerPrefix = []byte{iso7816.TSDirect, carddata.HeaderSize}
	// storagePrefix is from PC/SC part 3. A byte for the card's standard follows.
	storagePrefix = []byte{0x3B, 0x8F, 0x80, 0x01, 0x80, 0x4F, 0x0C, 0xA0, 0x00, 0x00, 0x03, 0x06}
	storageBuses  = map[byte]string{0x0D: i2cBus, 0x0E: i2cBus, 0x0F: twoWireBus, 0x10: threeWireBus}
)

// WrapHeader returns the ATR that PC/SC readers make of a memory card's header.
func WrapHeader(header []byte) []byte { return append(bytes.Clone(headerPrefix), header...) }

// WrappedHeader undoes [WrapHeader]. A few processor cards have such an ATR too.
func WrappedHeader(raw []byte) (header []byte, ok bool) {
	header, ok = bytes.CutPrefix(raw, headerPrefix)
	return header, ok && len(header) == carddata.HeaderSize
}

// behindPCSC returns the memory card for which a PC/SC reader has made up raw, or
// nil. The note says what else there is to know of such an ATR.
func behindPCSC(raw []byte) (card *Memory, note string) {
	const (
		madeUp         = "a PC/SC reader makes this ATR up for a memory card"
		standardLayout = 0x10 // H3
	)
	if rest, ok := bytes.CutPrefix(raw, storagePrefix); ok && len(rest) > 0 {
		if bus := storageBuses[rest[0]]; bus != "" {
			return &Memory{Bus: bus}, madeUp
		}
		return nil, "a PC/SC reader makes this ATR up for a contactless storage card, such as a MIFARE Classic"
	}
	switch header, ok := WrappedHeader(raw); {
	case !ok:
		return nil, ""
	case string(header) == "I2C.":
		return &Memory{Bus: i2cBus}, madeUp
	case header[2] == standardLayout && header[0] >= 0x80, carddata.IsPhoneCard(header):
		return newMemory(header), madeUp
	default:
		return nil, fmt.Sprintf("a PC/SC reader also gives this ATR to a memory card that starts with %s", Hex(header))
	}
}

func (m *Memory) facts() []Fact {
	if m.Bus == unknownBus {
		return []Fact{fact("Card", "memory card without a standard header, such as a phone card")}
	}
	size := "not stated"
	if m.Size != 0 {
		size = fmt.Sprintf("%d bytes", m.Size)
	}
	return []Fact{fact("Card", "memory card"), fact("Bus", m.Bus), fact("Size", size)}
}
