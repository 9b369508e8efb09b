package serialport

import "time"

// markByte starts a mark. Under PARMRK, a byte X with a parity or framing error
// arrives as FF 00 X, a break as FF 00 00, and a true FF as FF FF.
const markByte = 0xFF

// markDecoder turns marked input back into the bytes that were on the line.
type markDecoder struct {
	markLength int // how much of a mark the input so far ends with: 0, 1 or 2
}

// read fills b from source, which returns (0, nil) at a time-out. A damaged byte
// becomes 00, as it does without PARMRK.
func (m *markDecoder) read(b []byte, timeout time.Duration, source func([]byte, time.Duration) (int, error)) (n int, isDamaged bool, err error) {
	// Any three bytes of input hold a byte of output, so this ends.
	for n == 0 && len(b) > 0 {
		if m.markLength > 0 {
			timeout = 0 // the kernel queues a mark whole
		}
		count, err := source(b, timeout)
		switch {
		case err != nil:
			return 0, false, err
		case count > 0:
			n, isDamaged = m.decode(b[:count])
		case m.markLength > 0: // no mark after all, but input from before PARMRK was on
			m.markLength, b[0] = 0, 0
			return 1, true, nil
		default:
			return 0, false, nil
		}
	}
	return n, isDamaged, nil
}

// decode works in place, and returns the new length.
func (m *markDecoder) decode(b []byte) (n int, isDamaged bool) {
	for _, c := range b {
		switch {
		case m.markLength == 0 && c == markByte, m.markLength == 1 && c == 0:
			m.markLength++
			continue
		case m.markLength == 0, m.markLength == 1 && c == markByte:
			b[n] = c
		default:
			b[n], isDamaged = 0, true
		}
		m.markLength = 0
		n++
	}
	return n, isDamaged
}
