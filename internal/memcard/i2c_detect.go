package memcard

import (
	"bytes"
	"context"
	"errors"
)

// Telling a small I2C chip from a large one without writing rests on two facts.
//
// A small chip always honours a one-byte address. To a large chip that is half
// an address, and it reads on from a place of its own choosing.
//
// A small chip takes the second byte of a two-byte address for data. It drops
// that byte, because a START follows where a write has its STOP. In case some
// chip does not, the second byte is always the one that is stored there already,
// until the chip is known not to be small.
//
// The "fill" is the value that the chip holds as far as it looks uniform, and a
// "mark" is the address of a byte that differs from it.

// probeSize is how many bytes a probe reads: what a reader fetches in one go.
const probeSize = 15

func detectI2C(ctx context.Context, bus Bus) (chip, error) {
	first, err := fetch(ctx, bus, SmallI2C, 0, probeSize)
	if err != nil {
		return nil, err
	}
	c := &i2c{bus: bus, area: SmallI2C, fill: first[1]}
	large, err := c.takesTwoBytes(ctx, first)
	if err != nil {
		return nil, err
	}
	if large {
		return c, c.takeAsLarge(ctx)
	}
	mark, err := c.findMark(ctx, first)
	if err != nil {
		return nil, err
	}
	if err := c.countBlocks(ctx); err != nil {
		return nil, err
	}
	if mark >= 0 {
		if err := c.testAddressing(ctx, mark); err != nil {
			return nil, err
		}
	}
	if c.certainty == inDoubt && c.ackedBytes == blockSize {
		return c, c.searchAsLarge(ctx, first)
	}
	return c, nil
}

// takesTwoBytes reports whether a two-byte address leads where it cannot on a
// small chip: that stays at the first byte's address, or moves on by one.
func (c *i2c) takesTwoBytes(ctx context.Context, first []byte) (bool, error) {
	const at = 2 // not the last of a page, where the address would roll over
	got, err := fetch(ctx, c.bus, LargeI2C, at<<8|int(first[at]), probeSize-at-1)
	if errors.Is(err, ErrNoAnswer) {
		return false, nil // a write-protected small chip refuses data
	}
	return !bytes.HasPrefix(first[at:], got) && !bytes.HasPrefix(first[at+1:], got), err
}

// findMark returns the address of a byte in the first block that is not the
// fill, or -1. Byte 0 comes last, as no byte lies before it.
func (c *i2c) findMark(ctx context.Context, first []byte) (int, error) {
	if i := firstOther(first[1:], c.fill); i >= 0 {
		return 1 + i, nil
	}
	const step = 4 * probeSize
	for at := len(first); at < blockSize; at += step {
		p, err := fetch(ctx, c.bus, c.area, at, min(step, blockSize-at))
		if i := firstOther(p, c.fill); err != nil || i >= 0 {
			return at + i, err
		}
	}
	return firstOther(first[:1], c.fill), nil
}

func (c *i2c) countBlocks(ctx context.Context) error {
	for c.ackedBytes = blockSize; c.ackedBytes < maxSmall; c.ackedBytes *= 2 {
		if err := c.bus.Read(ctx, SmallI2C, c.ackedBytes, nil); errors.Is(err, ErrNoAnswer) {
			break
		} else if err != nil {
			return err
		}
	}
	return nil
}

// testAddressing checks whether a mark, seen through a one-byte address, stays in its
// place when the address moves. It may leave the doubt as it is.
func (c *i2c) testAddressing(ctx context.Context, mark int) error {
	n := min(probeSize-1, blockSize-mark%blockSize)
	before := (mark - 1 + c.ackedBytes) % c.ackedBytes
	wide, exact, again := make([]byte, n+1), make([]byte, n), make([]byte, n+1)
	for _, probe := range []struct {
		addr int
		into []byte
	}{{before, wide}, {mark, exact}, {before, again}} {
		if err := c.bus.Read(ctx, SmallI2C, probe.addr, probe.into); err != nil {
			return err
		}
	}
	moves := bytes.Equal(wide[1:], exact)
	// Not every small chip reads on from one block into the next.
	mustMove := mark%blockSize != 0
	switch {
	case exact[0] == c.fill, !bytes.Equal(wide, again), mustMove && !moves:
		return c.takeAsLarge(ctx)
	case moves && firstOther(wide, wide[0]) >= 0:
		c.certainty = proven
		return c.measure(ctx, mark)
	}
	return nil
}

// searchAsLarge reads the first block as a large chip would have it. A small
// chip with one block has shown all that it holds, so anything new proves a
// large one.
func (c *i2c) searchAsLarge(ctx context.Context, first []byte) error {
	// The address must end in the fill, so start just below the wrap to 0.
	start := maxLarge - blockSize + int(c.fill)
	if c.fill == 0 && first[0] == 0 {
		start = maxLarge
	}
	lead := maxLarge - start
	n := lead + blockSize
	if short, ok := c.bus.(ShortReadBus); ok { // its second address would not end in the fill
		n = min(n, short.LongestI2CRead())
	}
	p, err := fetch(ctx, c.bus, LargeI2C, start%maxLarge, n)
	switch {
	case errors.Is(err, ErrNoAnswer):
		return nil
	case err != nil:
		return err
	}
	i := firstOther(p[min(lead, n):], c.fill)
	if i < 0 {
		return nil
	}
	c.area, c.certainty = LargeI2C, proven
	return c.measure(ctx, i)
}

// resolveDoubt tests the addressing by a mark that a read has come across.
func (c *i2c) resolveDoubt(ctx context.Context, mark int) error {
	if mark > 0 && mark < blockSize {
		return c.takeAsLarge(ctx) // detection saw the fill at this address
	}
	return c.testAddressing(ctx, mark)
}

func (c *i2c) takeAsLarge(ctx context.Context) error {
	c.area, c.certainty = LargeI2C, proven
	first, err := fetch(ctx, c.bus, LargeI2C, 0, probeSize)
	if err != nil {
		return err
	}
	c.fill = first[1]
	mark, err := c.findMark(ctx, first)
	if err != nil || mark < 0 {
		return err
	}
	return c.measure(ctx, mark)
}
