package explain

import "fmt"

const headerSize = 4

// Memory is what a memory card's header says (ISO/IEC 7816-10).
type Memory struct {
	Bus  string `json:"bus"`                  // "I2C", "3-wire", "2-wire" or "unknown"
	Size int    `json:"size_bytes,omitempty"` // 0 if not stated
}

const unknownBus = "unknown"

func newMemory(header []byte) *Memory {
	bus, ok := map[byte]string{0x8: "I2C", 0x9: "3-wire", 0xA: "2-wire"}[header[0]>>4]
	// A phone card's first byte is a checksum, which may look like any H1, but
	// its second has the top bit set, which H2 of these chips never has.
	if !ok || header[1]&0x80 != 0 {
		return &Memory{Bus: unknownBus}
	}
	m := &Memory{Bus: bus}
	if code := header[1] >> 3; code != 0 {
		m.Size = 64 << code
	}
	return m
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
