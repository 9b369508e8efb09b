package explain

import (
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

var storageBuses = map[carddata.Standard]string{
	carddata.StandardI2C: i2cBus, carddata.StandardLargeI2C: i2cBus,
	carddata.StandardTwoWire: twoWireBus, carddata.StandardThreeWire: threeWireBus,
}

// behindPCSC returns the memory card for which a PC/SC reader has made up raw, or
// nil. The note says what else there is to know of such an ATR.
func behindPCSC(raw []byte) (card *Memory, note string) {
	const (
		madeUp         = "a PC/SC reader makes this ATR up for a memory card"
		standardLayout = 0x10               // H3
		idleLine       = "\xFF\xFF\xFF\xFF" // an I2C card does not answer a reset
	)
	if standard, ok := carddata.StorageStandard(raw); ok {
		if bus := storageBuses[standard]; bus != "" {
			return &Memory{Bus: bus}, madeUp
		}
		return nil, "a PC/SC reader makes this ATR up for a contactless storage card, such as a MIFARE Classic"
	}
	switch header, ok := carddata.WrappedHeader(raw); {
	case !ok:
		return nil, ""
	case string(header) == carddata.I2CHeader, string(header) == idleLine:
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
