package memcard

import (
	"context"
	"errors"
	"time"
)

const (
	// maxWriteTime is twice what the slowest I2C chip takes to program a page. It
	// refuses its address meanwhile, and so drops a write that follows too soon.
	maxWriteTime = 20 * time.Millisecond
	pollInterval = 2 * time.Millisecond
	// rewrites is how often a byte that reads back wrong is written again. Besides
	// the write to a busy chip, a CHIPDRIVE is said to lose its first. Writing the
	// same bytes again is harmless, and a line fault is still never a reason for it.
	rewrites = 2
)

// store writes data, and reads each block back before the next.
func (c *i2c) store(ctx context.Context, addr int, data []byte) (status, error) {
	for start, block := range pieces(addr, data, blockSize) {
		for at, page := range pieces(start, block, c.page()) {
			if err := c.bus.Write(ctx, c.area, at, page); err != nil {
				return 0, err
			}
		}
		stored := make([]byte, len(block))
		if err := c.readBack(ctx, start, stored); err != nil {
			return 0, err
		}
		for at, page := range pieces(start, block, c.page()) {
			if sw, err := c.mendPage(ctx, at, page, stored[at-start:][:len(page)]); err != nil || sw != swOK {
				return sw, err
			}
		}
	}
	return swOK, nil
}

// mendPage writes want again from its first byte that is not stored. A reader may
// split a page, so that each write adds only the part before the chip gets busy.
func (c *i2c) mendPage(ctx context.Context, addr int, want, stored []byte) (status, error) {
	for inVain := 0; ; inVain++ {
		wrong := firstChange(stored, want)
		if wrong < 0 {
			return swOK, nil
		}
		if wrong > 0 {
			addr, want, stored, inVain = addr+wrong, want[wrong:], stored[wrong:], 0
		}
		if inVain == rewrites {
			return swNotWritten, nil
		}
		if err := c.bus.Write(ctx, c.area, addr, want); err != nil {
			return 0, err
		}
		if err := c.readBack(ctx, addr, stored); err != nil {
			return 0, err
		}
	}
}

// readBack is a read that waits for the chip to finish a write.
func (c *i2c) readBack(ctx context.Context, addr int, p []byte) error {
	for waited := time.Duration(0); ; waited += pollInterval {
		err := c.bus.Read(ctx, c.area, addr, p)
		if !errors.Is(err, ErrNoAnswer) || waited >= maxWriteTime {
			return err
		}
		time.Sleep(pollInterval)
	}
}
