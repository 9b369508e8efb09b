package memory

import (
	"context"

	"scardgw/internal/memcard"
)

// acs is the dialect of the ACR38U-CCID and the ACR39. The reader must be told
// the card's type, and cycles the card's power each time it is.
type acs struct{}

const (
	insACSReadSecurity = 0xB1
	insACSWrite        = 0xD0
	insACSChangeCode   = 0xD2
)

var acsTypes = map[memcard.Area]byte{
	memcard.SmallI2C: 0x01, memcard.LargeI2C: 0x02, memcard.ThreeWire: 0x05,
	memcard.TwoWire: 0x06, memcard.TwoWireSecurity: 0x06, memcard.Stream: 0x07,
}

func (acs) typeOf(area memcard.Area) byte { return acsTypes[area] }

func (acs) maxRead(memcard.Area, int) int { return 255 }

func (acs) read(ctx context.Context, r Reader, area memcard.Area, addr, n int) ([]byte, error) {
	if area == memcard.TwoWireSecurity {
		return readBinary(ctx, r, insACSReadSecurity, 0, securitySize)
	}
	return readBinary(ctx, r, insRead, addr, n)
}

// write leaves the reader's I2C page at its default, which suits every chip.
func (acs) write(ctx context.Context, r Reader, area memcard.Area, addr int, data []byte) error {
	switch area {
	case memcard.TwoWireSecurity:
		return writeBinary(ctx, r, insACSChangeCode, addr, data)
	case memcard.Stream:
		return memcard.ErrNoAnswer
	}
	return writeBinary(ctx, r, insACSWrite, addr, data)
}

func (acs) mayOpenChip(ins byte) bool { return ins == insVerify }

// accepted looks behind the 90 for a full error counter, whose size goes with the
// code's. 9007 from an SLE4428 means three tries left.
func (acs) accepted(command []byte, sw uint16) bool {
	if len(command) > 4 && command[4] == 2 {
		return sw == 0x90FF
	}
	return sw == 0x9007
}
