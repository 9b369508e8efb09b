package chip

import (
	"bytes"
	"slices"
)

// Phone is a German phone card, which can only be read here.
type Phone struct{ EEPROM }

// NewPhone returns a made-up 12 DM card from Gemplus, with 7.30 DM left.
func NewPhone() *Phone {
	return &Phone{EEPROM{Memory: []byte{
		0x2F, 0xF4, 0xFF, 0x53, 0x65, 0x54, 0x34, 0x12, 0x00, 0x80, 0xE0, 0xE0, 0xC0, 0xFF, 0xFF, 0xFF,
	}}}
}

// NewLargePhone returns a made-up 12 DM card of 64 bytes, with 0.20 DM left.
func NewLargePhone() *Phone {
	memory := Blank(64)
	copy(memory, []byte{0x1B, 0xF4, 0x3F, 0x53, 0x65, 0x13, 0x34, 0x12, 0x00, 0x00, 0x00, 0xC0, 0xF0})
	return &Phone{EEPROM{Memory: memory}}
}

// PowerOff does nothing, as the chip keeps no state.
func (*Phone) PowerOff() {}

// SyncReset returns the memory from its start.
func (c *Phone) SyncReset() []byte { return slices.Clone(c.Memory) }

// HealthCard returns the 256 bytes of a made-up person's German health card.
// h1 names the bus: 82 for I2C, A2 for 2-wire.
func HealthCard(h1 byte) []byte {
	var fields []byte
	for _, f := range []struct {
		tag  byte
		text string // DIN 66003
	}{
		{0x80, "Beispielkasse S}d"}, {0x81, "9999999"}, {0x8F, "99999"}, {0x82, "123456789012"},
		{0x83, "1000"}, {0x90, "1"}, {0x84, "Dr."}, {0x85, "J|rg"}, {0x86, "von"}, {0x87, "M}~igg{nger"},
		{0x88, "29021964"}, {0x89, "[u~ere \\lstra~e 7"}, {0x8A, "D"}, {0x8B, "99999"},
		{0x8C, "]bungsstadt"}, {0x8D, "1209"},
	} {
		fields = append(append(fields, f.tag, byte(len(f.text))), f.text...)
	}
	template := slices.Concat([]byte{0x60, 0x81, byte(len(fields) + 3)}, fields, []byte{0x8E, 0x01})
	var sum byte
	for _, b := range template {
		sum ^= b
	}
	memory := slices.Concat(
		[]byte{h1, 0x13, 0x10, 0x91},
		[]byte{0x46, 0x0B, 0x00, 0x00, 'D', 'E', 'S', 'I', 'M', 0x00, 0x00, 0x00, 0x01},      // the maker
		[]byte{0x61, 0x0B, 0x4F, 0x06, 0xD2, 0x76, 0x00, 0x00, 0x01, 0x01, 0x53, 0x01, 0x00}, // the directory
		template, []byte{sum},
	)
	spaces := 256 - len(memory) - 3
	return slices.Concat(memory, []byte{0xC0, byte(spaces)}, bytes.Repeat([]byte{' '}, spaces), []byte{0x00})
}
