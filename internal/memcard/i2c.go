package memcard

import (
	"bytes"
	"context"
)

// The sizes of I2C chips, in bytes: 1 to 16 kbit, and 32 to 512 kbit.
const (
	minSmall = 128
	maxSmall = 2048
	minLarge = 4096
	maxLarge = 65536
)

// certainty is how well an I2C chip's addressing is known.
type certainty uint8

const (
	inDoubt  certainty = iota // read as a small chip, and never written
	declared                  // by Set type
	proven
)

// i2c is a 24C01 to 24C512. It says neither how it is addressed nor how large
// it is, so both are read off its contents. Where those are uniform, the answer
// waits for the first other byte that a command comes across.
type i2c struct {
	bus        Bus
	area       Area
	certainty  certainty
	ackedBytes int  // the bytes behind the device selects that answer
	fill       byte // what the chip holds, as far as it looks uniform
	measured   int  // the size, or 0 while the contents hide it
}

// openI2C returns a chip of a named type, if its last address is acknowledged.
func openI2C(ctx context.Context, bus Bus, t Type) (chip, error) {
	c := &i2c{bus: bus, area: t.Area(), certainty: proven, measured: t.Size()}
	return c, bus.Read(ctx, c.area, t.Size()-1, nil)
}

// bounds returns the sizes that the chip may have.
func (c *i2c) bounds() (least, most int) {
	switch {
	case c.measured != 0:
		return c.measured, c.measured
	case c.area == LargeI2C:
		return minLarge, maxLarge
	case c.ackedBytes == blockSize, c.ackedBytes == maxSmall:
		// A chip may ignore its top address bit, or all the select bits.
		return minSmall, c.ackedBytes
	}
	return c.ackedBytes, c.ackedBytes
}

func (c *i2c) size() int {
	_, most := c.bounds()
	return most
}

// announced is the size for the header: the likeliest, where it is hidden.
func (c *i2c) announced() int {
	least, most := c.bounds()
	if c.area == LargeI2C {
		return least
	}
	return most
}

// page divides the write page of every chip that this may be. Large chips have
// 32 to 128 bytes, but a CHIPDRIVE writes them 16 at a time.
func (c *i2c) page() int {
	if least, _ := c.bounds(); least <= blockSize || c.area == Gemplus {
		return 8
	}
	return 16
}

func (c *i2c) setType(t cardType) bool {
	area := SmallI2C
	if t == typeLargeI2C {
		area = LargeI2C
	} else if t != typeSmallI2C {
		return false
	}
	if c.certainty == proven {
		return area == c.area || area == SmallI2C && c.area == Gemplus
	}
	if area != c.area {
		c.area, c.measured = area, 0
	}
	c.certainty = declared
	return true
}

func (c *i2c) read(ctx context.Context, addr int, p []byte) error {
	// Some small chips wrap within a block. A large chip is read in pieces only so
	// that a line fault does not cost all of a long read.
	origin, step := 0, blockSize
	if c.area == LargeI2C {
		origin, step = addr, 4*blockSize
	}
	for at, piece := range pieces(addr-origin, p, step) {
		if err := c.bus.Read(ctx, c.area, origin+at, piece); err != nil {
			return err
		}
	}
	i := firstOther(p, c.fill)
	switch {
	case i < 0, c.measured != 0:
		return nil
	case c.certainty != inDoubt:
		return c.measure(ctx, addr+i)
	}
	if err := c.resolveDoubt(ctx, addr+i); err != nil || c.area == SmallI2C {
		return err
	}
	return c.read(ctx, addr, p) // once more only, as the doubt is gone
}

func (c *i2c) write(ctx context.Context, addr int, data []byte) (status, error) {
	if c.certainty == inDoubt {
		return swRefused, nil
	}
	if least, _ := c.bounds(); addr+len(data) > least {
		if sw, err := c.checkRoom(ctx, addr, data); err != nil || sw != swOK {
			return sw, err
		}
	}
	sw, err := c.store(ctx, addr, data)
	if err != nil || sw != swOK {
		return sw, err
	}
	if i := firstOther(data, c.fill); c.measured == 0 && i >= 0 {
		err = c.measure(ctx, addr+i)
	}
	return swOK, err
}

// checkRoom finds out whether a write fits a chip whose size is hidden. Any data
// in its place shows the size. In a blank place, one byte of the write shows it,
// and is taken back if the write does not fit.
func (c *i2c) checkRoom(ctx context.Context, addr int, data []byte) (status, error) {
	old := make([]byte, len(data))
	if err := c.read(ctx, addr, old); err != nil {
		return 0, err
	}
	i := firstChange(old, data)
	trial := c.measured == 0 && i >= 0
	if trial {
		if sw, err := c.store(ctx, addr+i, data[i:i+1]); err != nil || sw != swOK {
			return sw, err
		}
		if err := c.measure(ctx, addr+i); err != nil {
			return 0, err
		}
	}
	if addr+len(data) <= c.size() {
		return swOK, nil
	}
	if trial {
		if sw, err := c.store(ctx, (addr+i)%c.size(), old[i:i+1]); err != nil || sw != swOK {
			return sw, err
		}
	}
	return swOutside, nil
}

// measure finds the size by wrap-around, given the address of a byte that is
// not the fill. A chip ignores the address bits that it lacks, so it is half as
// large for as long as flipping the top bit changes nothing. Contents that
// repeat make the result too small, which is safe; it is never too large.
func (c *i2c) measure(ctx context.Context, mark int) error {
	const window = 16
	sample := func(flip int) ([]byte, error) {
		p := make([]byte, 2*window)
		if err := c.bus.Read(ctx, c.area, flip, p[:window]); err != nil {
			return nil, err
		}
		return p, c.bus.Read(ctx, c.area, max(mark-mark%window, window)^flip, p[window:])
	}
	want, err := sample(0)
	if err != nil || firstOther(want, want[0]) < 0 {
		return err
	}
	least, size := c.bounds()
	for ; size > least; size /= 2 {
		got, err := sample(size / 2)
		if err != nil {
			return err
		}
		if !bytes.Equal(got, want) {
			break
		}
	}
	c.measured = size
	return nil
}
