// Package chip simulates the chips of memory cards, at the level of their buses.
// A simulated reader finds out by type which bus a card has, and drives only a
// card that it has powered.
package chip

import (
	"maps"
	"slices"

	"scardgw/internal/sim"
)

// Synchronous is a chip that answers a synchronous reset. An I2C chip does not.
type Synchronous interface {
	sim.Card
	// SyncReset returns what the chip clocks out from then on, starting with the four
	// bytes of its header. Behind that the line is high.
	SyncReset() []byte
}

// EEPROM is what every chip has. Use its fields only while the chip stands
// still, as in [sim.Line.Inspect].
type EEPROM struct {
	// Memory is the main memory.
	Memory []byte
	// Writes counts the bytes programmed, the counter and the code included.
	Writes int
}

// Contents returns e, for a caller that does not know the kind of chip.
func (e *EEPROM) Contents() *EEPROM { return e }

// Pattern returns contents in which no two blocks of 256 bytes are alike.
func Pattern(size int) []byte {
	memory := make([]byte, size)
	for i := range memory {
		memory[i] = byte(7*i + i>>8)
	}
	return memory
}

// Blank returns the contents of a new chip.
func Blank(size int) []byte { return slices.Repeat([]byte{0xFF}, size) }

var named = map[string]func() sim.Card{
	"sle4442":     func() sim.Card { return NewSLE4442() },
	"sle4428":     func() sim.Card { return NewSLE4428() },
	"24c16":       func() sim.Card { return NewI2C(Pattern(2048)) },
	"24c64":       func() sim.Card { return NewI2C(Pattern(8192)) },
	"gpm103":      func() sim.Card { return NewGemplus(GPM103) },
	"gpm256":      func() sim.Card { return NewGemplus(GPM256) },
	"gpm416":      func() sim.Card { return NewGemplus(GPM416) },
	"gpm896":      func() sim.Card { return NewGemplus(GPM896) },
	"gam144":      func() sim.Card { return NewGemplus(GAM144) },
	"gfm2k":       func() sim.Card { return NewGFM(256) },
	"gfm4k":       func() sim.Card { return NewGFM(512) },
	"kvk":         func() sim.Card { return NewSLE4432(HealthCard(twoWireHeader[0])) },
	"kvk-i2c":     func() sim.Card { return NewI2C(HealthCard(0x82)) },
	"phonecard":   func() sim.Card { return NewPhone() },
	"phonecard64": func() sim.Card { return NewLargePhone() },
}

// Named returns a new card by one of [Names].
func Named(name string) (sim.Card, bool) {
	build, ok := named[name]
	if !ok {
		return nil, false
	}
	return build(), true
}

// Names lists the ready-made cards.
func Names() []string { return slices.Sorted(maps.Keys(named)) }
