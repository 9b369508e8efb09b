package memory

import (
	"scardgw/internal/carddata"
	"scardgw/internal/memcard"
)

type header = [memcard.HeaderSize]byte

var storageBuses = map[carddata.Standard]memcard.Area{
	carddata.StandardI2C: memcard.SmallI2C, carddata.StandardLargeI2C: memcard.LargeI2C,
	carddata.StandardTwoWire: memcard.TwoWire, carddata.StandardThreeWire: memcard.ThreeWire,
}

// clue is what an ATR says of a memory card: its header, or else its bus.
type clue struct {
	header *header
	area   memcard.Area
}

func readATR(atr []byte) (c clue, isMemory bool) {
	if standard, ok := carddata.StorageStandard(atr); ok {
		area, ok := storageBuses[standard]
		return clue{area: area}, ok
	}
	wrapped, ok := carddata.WrappedHeader(atr)
	switch {
	case !ok:
		return clue{}, false
	case string(wrapped) == carddata.I2CHeader:
		return clue{area: memcard.SmallI2C}, true
	}
	return clue{header: new(header(wrapped))}, true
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
