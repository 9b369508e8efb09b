package memcard

import (
	"bytes"
	"context"
	"math"

	"scardgw/internal/carddata"
	"scardgw/internal/iso7816"
)

// file is the part of the memory that offsets count in. The chip may end sooner.
type file struct{ start, end int }

var (
	wholeMemory = file{0, math.MaxInt}
	masterFile  = []byte{0x3F, 0x00}
)

const (
	selectByID   = 0x00
	selectByName = 0x04
	noResponse   = 0x0C // P2, which is all the same here
)

// selectFile keeps the old selection if it fails.
func (c *Card) selectFile(ctx context.Context, cmd iso7816.APDU) (status, error) {
	switch {
	case cmd.P1 != selectByID && cmd.P1 != selectByName, cmd.P2 != 0 && cmd.P2 != noResponse:
		return swWrongP1P2, nil
	case cmd.P1 == selectByID && (len(cmd.Data) == 0 || bytes.Equal(cmd.Data, masterFile)):
		c.file = wholeMemory
		return swOK, nil
	case cmd.P1 == selectByID:
		return swNotFound, nil
	}
	head := make([]byte, min(carddata.DirectorySize, c.chip.size()))
	if err := c.chip.read(ctx, 0, head); err != nil {
		return 0, err
	}
	start, end, found := carddata.FindApplication(head, cmd.Data)
	if !found {
		return swNotFound, nil
	}
	c.file = file{start, end}
	return swOK, nil
}
