package memcard_test

import (
	"fmt"
	"math/bits"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"scardgw/internal/sim/chip"
	"scardgw/internal/testutil/hextest"
)

// eachChip runs test on I2C chips of every size and habit.
func eachChip(t *testing.T, contents func(size int) []byte, test func(*testing.T, *chip.I2C)) {
	for size := 128; size <= 65536; size *= 2 {
		for _, anySelect := range []bool{false, true} {
			for habit := range chip.HalfAddress(3) {
				if size <= 2048 && habit == chip.ClearsLowByte {
					continue
				}
				c := chip.NewI2C(contents(size))
				c.AnySelect, c.Half, c.WritesAtStart = anySelect, habit, size <= 2048 && habit != 0
				run(t, fmt.Sprintf("%d bytes, any select %t, habit %d", size, anySelect, habit), func(t *testing.T) { test(t, c) })
			}
		}
	}
}

func headerFor(size int) string {
	return fmt.Sprintf("82 %02X 10 84", bits.TrailingZeros(uint(size/64))<<3|3)
}

func typeFor(size int) string {
	if size > 2048 {
		return setLarge
	}
	return setSmall
}

func filled(fill byte, at int, data ...byte) func(int) []byte {
	return func(size int) []byte {
		memory := slices.Repeat([]byte{fill}, size)
		copy(memory[at:], data)
		return memory
	}
}

func random(rng *rand.Rand, n int) []byte {
	data := make([]byte, n)
	for i := range data {
		data[i] = byte(rng.Uint32())
	}
	return data
}

func TestI2CKindAndSizeAreReadOffTheContents(t *testing.T) {
	for name, contents := range map[string]func(int) []byte{
		"pattern":           chip.Pattern,
		"random":            func(size int) []byte { return random(rand.New(rand.NewPCG(1, 2)), size) },
		"two bytes":         filled(0xFF, 0, 1, 2),
		"byte 1":            filled(0xFF, 1, 0),
		"one byte in zeros": filled(0x00, 0x70, 0xFF),
		"a run of zeros":    filled(0xFF, 0, make([]byte, 32)...),
		"a small header":    filled(0xFF, 0, 0x82, 0x13, 0x10, 0x91),
		"counting": func(size int) []byte {
			memory := make([]byte, size)
			for i := range memory {
				memory[i] = byte(i + i>>8)
			}
			return memory
		},
	} {
		t.Run(name, func(t *testing.T) {
			eachChip(t, contents, func(t *testing.T, c *chip.I2C) {
				size, before := len(c.Memory), slices.Clone(c.Memory)
				r := newRig(t, c)
				header := r.reset()
				require.Equal(t, before, c.Memory, "not even a chip that writes at a START is changed")
				require.True(t, c.WritesAtStart || c.Writes == 0)
				if size > 2048 && c.AnySelect && header == headerFor(2048) {
					// It answers like a 24C16, and showed nothing through one-byte addresses.
					r.expect("00 D6 0000 01 55", "6985")
					return
				}
				require.Equal(t, headerFor(size), header)
				require.Equal(t, append(before[:128:128], 0x90, 0x00), r.send(readAPDU(0, 128)))
				require.Equal(t, hextest.Bytes("6B00"), r.send(writeAPDU(size-1, []byte{0x55, 0x55})))
				require.Equal(t, hextest.Bytes("9000"), r.send(writeAPDU(size-1, []byte{0x55})))
				before[size-1] = 0x55
				require.Equal(t, before, c.Memory)
			})
		})
	}
}

func TestI2CWithOnlyItsFirstByteSet(t *testing.T) {
	for _, fill := range []byte{0x00, 0xFF} {
		eachChip(t, filled(fill, 0, 0x42), func(t *testing.T, c *chip.I2C) {
			r := newRig(t, c)
			if header := r.reset(); len(c.Memory) <= 2048 || !c.AnySelect {
				require.Equal(t, headerFor(len(c.Memory)), header)
			}
			r.expect(typeFor(len(c.Memory)), "9000", "00 B0 0000 02", fmt.Sprintf("42 %02X 9000", fill))
		})
	}
}

func TestBlankI2C(t *testing.T) {
	for _, fill := range []byte{0x00, 0xFF} {
		eachChip(t, filled(fill, 0), func(t *testing.T, c *chip.I2C) {
			size, want := len(c.Memory), slices.Clone(c.Memory)
			r := newRig(t, c)
			r.reset()
			r.expect("00 B0 007F 01", fmt.Sprintf("%02X 9000", fill), "00 D6 0000 01 55", "6985")
			require.Equal(t, want, c.Memory)
			require.True(t, c.WritesAtStart || c.Writes == 0)

			// Its size is hidden, yet a write past the end must not stay.
			r.expect(typeFor(size), "9000")
			require.Equal(t, hextest.Bytes("6B00"), r.send(writeAPDU(size-1, []byte{fill, 1, 2})))
			require.Equal(t, want, c.Memory)

			r.reset()
			r.expect(typeFor(size), "9000")
			require.Equal(t, hextest.Bytes("9000"), r.send(writeAPDU(size-2, []byte{1, 2})))
			require.Equal(t, hextest.Bytes("0102 6282"), r.send(readAPDU(size-2, 3)))
			copy(want[size-2:], []byte{1, 2})
			require.Equal(t, want, c.Memory)
		})
	}
}

func TestI2CThatStartsBlank(t *testing.T) {
	run(t, "a read proves a small chip", func(t *testing.T) {
		r := newRig(t, chip.NewI2C(filled(0xFF, 0x540, 1, 2)(2048)))
		r.reset()
		r.expect("00 D6 0000 01 55", "6985", "00 B0 053F 04", "FF0102FF 9000", "00 D6 0000 01 55", "9000", setLarge, "6A81")
	})
	run(t, "a read in doubt never shows another address", func(t *testing.T) {
		for habit := range chip.HalfAddress(3) {
			c := chip.NewI2C(slices.Concat(chip.Blank(0x400), chip.Pattern(0x1C00)))
			c.Half = habit
			r := newRig(t, c)
			r.reset()
			for addr := range 200 {
				require.Equal(t, append(chip.Blank(16), 0x90, 0x00), r.send(readAPDU(addr, 16)))
			}
			r.expect(setSmall, "6A81", "00 B0 0400 02", "0007 9000")
		}
	})
	run(t, "a read that proves a large chip goes on past the first block", func(t *testing.T) {
		c := chip.NewI2C(filled(0xFF, 0x400, 1, 2)(8192))
		c.Half = chip.ClearsLowByte
		r := newRig(t, c)
		require.Equal(t, headerFor(256), r.reset())
		require.Equal(t, slices.Concat(c.Memory[4:0x404], []byte{0x90, 0x00}), r.send(readAPDU(4, 0x400)))
	})
	run(t, "a write never wraps onto data", func(t *testing.T) {
		c := chip.NewI2C(filled(0xFF, 0x1100, 1, 2)(8192))
		r := newRig(t, c)
		r.reset()
		r.expect(setLarge, "9000", "00 D6 3100 02 AAAA", "6B00")
		require.Zero(t, c.Writes)
		r.reset()
		r.expect(setSmall, "9000", setLarge, "9000", "00 B0 3100 02", "6B00", "00 B0 1100 02", "0102 9000")
	})
}

func TestI2CWithRepeatingContentsSeemsSmaller(t *testing.T) {
	run(t, "24c64", func(t *testing.T) {
		r := newRig(t, chip.NewI2C(slices.Repeat(chip.Pattern(4096), 2)))
		require.Equal(t, headerFor(4096), r.reset())
		r.expect("00 D6 1000 01 55", "6B00", "00 D6 0000 01 55", "9000")
		require.Equal(t, headerFor(8192), r.reset())
	})
}
