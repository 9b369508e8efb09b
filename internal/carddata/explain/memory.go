package explain

import (
	"fmt"

	"scardgw/internal/carddata"
	"scardgw/internal/iso7816"
)

// isHeader tells a memory card's first four bytes from an ATR. A phone card's
// first byte can be anything, even TS.
func isHeader(raw []byte) bool {
	return len(raw) == 4 && (carddata.IsPhoneCard(raw) || raw[0] != iso7816.TSDirect && raw[0] != iso7816.TSInverse)
}

// Memory is what a memory card's header says (ISO/IEC 7816-10).
type Memory struct {
	Bus  string `json:"bus"`                  // "I2C", "3-wire", "2-wire" or "unknown"
	Size int    `json:"size_bytes,omitempty"` // 0 if not stated
}

const unknownBus = "unknown"

func newMemory(header []byte) *Memory {
	bus, ok := map[byte]string{0x8: "I2C", 0x9: "3-wire", 0xA: "2-wire"}[header[0]>>4]
	if !ok || carddata.IsPhoneCard(header) {
		return &Memory{Bus: unknownBus}
	}
	return &Memory{Bus: bus, Size: carddata.MemorySize(header[1])}
}

func (m *Memory) facts() []Fact {
	if m.Bus == unknownBus {
		return []Fact{{"Card", "memory card without a standard header, such as a phone card"}}
	}
	size := "not stated"
	if m.Size != 0 {
		size = fmt.Sprintf("%d bytes", m.Size)
	}
	return []Fact{{"Card", "memory card"}, {"Bus", m.Bus}, {"Size", size}}
}
