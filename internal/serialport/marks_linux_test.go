package serialport

import (
	"encoding/binary"
	"slices"
	"testing"
	"time"
	"unsafe"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"scardgw/internal/testutil/hextest"
)

func TestMarksAreDecodedHoweverReadsSplitThem(t *testing.T) {
	for _, c := range []struct {
		name, queued, want string
		damaged            []int
	}{
		{"clean", "11 00 22", "11 00 22", nil},
		{"true FF", "FFFF 00 41 FFFF FFFF", "FF 00 41 FF FF", nil},
		{"a damaged USB packet", "1122 FF0033 FF0044 FF0055 667788 9000", "1122 000000 667788 9000", []int{2, 3, 4}},
		{"a damaged FF", "FF00FF FFFF 01", "00 FF 01", []int{0}},
		{"a break", "01 FF0000", "01 00", []int{1}},
		{"input from before marking was on", "FF41 42 FF", "00 42 00", []int{0, 2}},
	} {
		for size := 1; size <= len(c.queued); size++ {
			queue := hextest.Bytes(c.queued)
			var decoder markDecoder
			source := func(b []byte, timeout time.Duration) (int, error) {
				require.False(t, decoder.markLength > 0 && timeout != 0, "it waits for the rest of a mark")
				n := copy(b, queue)
				queue = queue[n:]
				return n, nil
			}
			var got []byte
			for b := make([]byte, size); ; {
				n, isDamaged, err := decoder.read(b, time.Second, source)
				require.NoError(t, err)
				isInThisRead := func(i int) bool { return len(got) <= i && i < len(got)+n }
				require.Equal(t, slices.ContainsFunc(c.damaged, isInThisRead), isDamaged, "%s in reads of %d", c.name, size)
				if n == 0 {
					break
				}
				got = append(got, b[:n]...)
			}
			require.Equal(t, hextest.Bytes(c.want), got, "%s in reads of %d", c.name, size)
		}
	}
}

func TestLowLatencyChangesOnlyItsFlag(t *testing.T) {
	const size, flagsOffset = 72, 16 // of struct serial_struct, on a 64-bit processor
	var kept [size]byte
	for i := range kept {
		kept[i] = byte(i)
	}
	want := kept
	binary.NativeEndian.PutUint32(want[flagsOffset:], binary.NativeEndian.Uint32(kept[flagsOffset:])|0x2000)
	require.NotEqual(t, want, kept)
	askForLowLatency(func(request uintptr, argument unsafe.Pointer) error {
		switch request {
		case unix.TIOCGSERIAL:
			*(*[size]byte)(argument) = kept
		case unix.TIOCSSERIAL:
			kept = *(*[size]byte)(argument)
		}
		return nil
	})
	assert.Equal(t, want, kept)

	askForLowLatency(func(request uintptr, _ unsafe.Pointer) error {
		assert.EqualValues(t, unix.TIOCGSERIAL, request, "nothing is set that could not be read")
		return unix.ENOTTY
	})
}
