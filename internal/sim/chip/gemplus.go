package chip

import (
	"bytes"
	"math/bits"
	"slices"
)

// GemplusModel is one of Gemplus's cards whose writes only clear bits.
type GemplusModel uint8

// The memory maps are inferred from the GemCore firmware's commands for them.
const (
	GPM103 GemplusModel = iota
	GPM256
	GPM416
	GPM896
	GAM144
)

// secret is where a code lies.
type secret struct{ at, size int }

// gemplusMaps has each model's card code first, and its erase codes behind that.
// The low four bits of the byte behind the card code are its tries.
var gemplusMaps = [...]struct {
	size    int
	secrets []secret
}{
	GPM103: {size: 13},
	GPM256: {size: 32},
	GPM416: {52, []secret{{0x08, 2}, {0x28, 4}}},
	GPM896: {112, []secret{{0x0A, 2}, {0x36, 6}, {0x5C, 4}}},
	GAM144: {size: 18},
}

const (
	issuerBytes = 8 // locked, except for personalisation
	abacusAt    = 8 // five rows, in which a set bit is worth eight of the next row's
	abacusEnd   = 13
)

// Gemplus is a GPM or GAM card.
type Gemplus struct {
	EEPROM
	Model GemplusModel
	// Tries counts the tries ever spent, by right and wrong card codes alike.
	Tries int

	isVerified      bool
	isPersonalising bool
}

// NewGemplus returns a made-up card. Any card code is 12 34, and any counter
// holds 730 units.
func NewGemplus(model GemplusModel) *Gemplus {
	c := &Gemplus{EEPROM: EEPROM{Memory: Blank(gemplusMaps[model].size)}, Model: model}
	copy(c.Memory, []byte{0x47, 0x50, 0x4D, 0x30 + byte(model), 0x01, 0x02, 0x03, 0x04})
	for _, s := range gemplusMaps[model].secrets {
		copy(c.Memory[s.at:][:s.size], []byte{0x12, 0x34, 0x56, 0x78, 0x9A, 0xBC})
	}
	if c.HasCounter() {
		copy(c.Memory[abacusAt:], []byte{0x00, 0x80, 0xE0, 0xE0, 0xC0})
	}
	return c
}

// NewGFM returns a GFM2K or GFM4K, by its size in bytes.
func NewGFM(size int) *I2C {
	c := NewI2C(Pattern(size))
	c.Page = 8
	return c
}

// PowerOff makes the chip forget that its code was verified, and ends personalisation.
func (c *Gemplus) PowerOff() {
	c.isVerified = false
	c.isPersonalising = false
}

// Personalise unlocks the issuer's bytes, which is a guess at what that mode does.
func (c *Gemplus) Personalise() { c.isPersonalising = true }

// SyncReset returns [Gemplus.Shown]. A GPM256 has its reset on another contact.
func (c *Gemplus) SyncReset() []byte {
	if c.Model == GPM256 {
		return nil
	}
	return c.Shown()
}

// Shown returns the memory as it reads, with FF in place of each code.
func (c *Gemplus) Shown() []byte {
	shown := slices.Clone(c.Memory)
	for _, s := range gemplusMaps[c.Model].secrets {
		copy(shown[s.at:], Blank(s.size))
	}
	return shown
}

// HasCode reports whether the card takes writes only after its card code.
func (c *Gemplus) HasCode() bool { return gemplusMaps[c.Model].secrets != nil }

// HasCounter reports whether bytes 8 to 12 count units.
func (c *Gemplus) HasCounter() bool { return c.Model == GPM103 || c.Model == GAM144 }

func (c *Gemplus) isWritable(at int) bool {
	isLocked := at < issuerBytes && !c.isPersonalising
	return !isLocked && at < len(c.Memory) && (c.isVerified || !c.HasCode())
}

// Write clears the bits that are clear in value, if the byte is not locked.
func (c *Gemplus) Write(at int, value byte) {
	if c.isWritable(at) {
		c.Memory[at] &= value
		c.Writes++
	}
}

// EraseWord sets the two bytes at an address of a verified card.
func (c *Gemplus) EraseWord(at int) {
	if c.HasCode() && c.isWritable(at) && c.isWritable(at+1) {
		c.Memory[at], c.Memory[at+1] = 0xFF, 0xFF
		c.Writes += 2
	}
}

// Present spends a try on the card code, and reports whether it was right.
func (c *Gemplus) Present(at int, code []byte) bool {
	if !c.HasCode() || gemplusMaps[c.Model].secrets[0] != (secret{at, len(code)}) {
		return false
	}
	counter := &c.Memory[at+len(code)]
	if *counter&0x0F == 0 {
		return false
	}
	*counter &= *counter - 1
	c.Tries++
	c.Writes++
	c.isVerified = c.isVerified || bytes.HasPrefix(c.Memory[at:], code)
	if c.isVerified {
		*counter = 0xFF
	}
	return c.isVerified
}

// Units returns the counter's value.
func (c *Gemplus) Units() (units int) {
	for _, row := range c.Memory[abacusAt:abacusEnd] {
		units = units*8 + bits.OnesCount8(row)
	}
	return units
}

// LowerUnits sets the counter, and reports false for a value above the present one.
func (c *Gemplus) LowerUnits(units int) bool {
	if units > c.Units() {
		return false
	}
	for at, worth := abacusAt, 4096; at < abacusEnd; at, worth = at+1, worth/8 {
		set := min(units/worth, 8)
		c.Memory[at], units = ^byte(0xFF>>set), units-set*worth
		c.Writes++
	}
	return true
}
