package memory

import (
	"bytes"

	"scardgw/internal/carddata"
	"scardgw/internal/memcard"
)

type header = [memcard.HeaderSize]byte

// A reader makes up one of two ATRs for a memory card: 3B 04 and the card's
// header, or that of PC/SC part 3 with a byte that names the bus.
var (
	headerATR  = []byte{0x3B, 0x04}
	storageATR = []byte{0x3B, 0x8F, 0x80, 0x01, 0x80, 0x4F, 0x0C, 0xA0, 0x00, 0x00, 0x03, 0x06}

	storageBuses = map[byte]memcard.Area{0x0D: memcard.SmallI2C, 0x0E: memcard.LargeI2C, 0x0F: memcard.TwoWire, 0x10: memcard.ThreeWire}
	// i2cHeader stands in ACS's ATR for the header that an I2C card lacks.
	i2cHeader = header{'I', '2', 'C', '.'}
)

// clue is what an ATR says of a memory card: its header, or else its bus.
type clue struct {
	header *header
	area   memcard.Area
}

func readATR(atr []byte) (c clue, isMemory bool) {
	if rest, ok := bytes.CutPrefix(atr, storageATR); ok && len(rest) > 0 {
		area, ok := storageBuses[rest[0]]
		return clue{area: area}, ok
	}
	rest, ok := bytes.CutPrefix(atr, headerATR)
	switch {
	case !ok || len(rest) != memcard.HeaderSize:
		return clue{}, false
	case header(rest) == i2cHeader:
		return clue{area: memcard.SmallI2C}, true
	}
	return clue{header: new(header(rest))}, true
}

// namesBus reports whether the card can be probed without a guess. With any
// other header it may as well be a processor card whose ATR starts 3B 04.
func (c clue) namesBus() bool {
	if c.header == nil || *c.header == memcard.NoHeader || carddata.IsPhoneCard(c.header[:]) {
		return true
	}
	const busI2C, busTwoWire = 0x8, 0xA // and between them 3-wire
	bus := c.header[0] >> 4
	return bus >= busI2C && bus <= busTwoWire
}

// Doubt says why the gateway will not answer for a card with this ATR, though it
// looks like a memory card. It returns nil for every other card.
func Doubt(readerName string, atr []byte) error {
	c, isMemory := readATR(atr)
	switch {
	case !isMemory:
		return nil
	case dialectOf(readerName) == nil:
		return errNoDialect
	case !c.namesBus():
		return &memcard.HeaderError{Header: *c.header}
	}
	return nil
}
