package memcard

import (
	"bytes"
	"context"
	"iter"
)

// blockSize is what one address byte reaches.
const blockSize = 256

// pieces cuts data, which lies at addr, at each multiple of page.
func pieces(addr int, data []byte, page int) iter.Seq2[int, []byte] {
	return func(yield func(int, []byte) bool) {
		for len(data) > 0 {
			n := min(len(data), page-addr%page)
			if !yield(addr, data[:n]) {
				return
			}
			addr, data = addr+n, data[n:]
		}
	}
}

func fetch(ctx context.Context, bus Bus, area Area, addr, n int) ([]byte, error) {
	p := make([]byte, n)
	return p, bus.Read(ctx, area, addr, p)
}

// store writes data page by page, and reads each block back before the next.
func store(ctx context.Context, bus Bus, area Area, addr int, data []byte, page int) (status, error) {
	for start, block := range pieces(addr, data, blockSize) {
		for at, piece := range pieces(start, block, page) {
			if err := bus.Write(ctx, area, at, piece); err != nil {
				return 0, err
			}
		}
		stored, err := fetch(ctx, bus, area, start, len(block))
		if err != nil || !bytes.Equal(stored, block) {
			return swNotWritten, err
		}
	}
	return swOK, nil
}

// firstChange is the first index at which data differs from old, or -1.
func firstChange(old, data []byte) int {
	for i := range data {
		if data[i] != old[i] {
			return i
		}
	}
	return -1
}

// firstOther is the first index at which data holds anything but fill, or -1.
func firstOther(data []byte, fill byte) int {
	for i, b := range data {
		if b != fill {
			return i
		}
	}
	return -1
}
