package engine_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// BenchmarkWire runs on the paced simulator, in real time. The floor is the
// time that the fewest possible bytes need on the line, at 12 bits each.
func BenchmarkWire(b *testing.B) {
	read255 := func(c client) string { return c.data("00B00000FF") }
	for _, bench := range []struct {
		name  string
		setup setup
		work  func(client) string
		want  string
		bytes int
	}{
		// Power off and on, 4 bytes each with the acknowledgement; reset, 5; ATR, 14.
		{"CloseThenATR", setup{atr: t1ATR, maxBaud: 9600}, func(c client) string { c.release(); return c.atr() }, t1ATR, 4 + 4 + 5 + 14},
		// The reader's header, 4; a block of 9; a block of 14.
		{"ShortCommand", setup{atr: t1ATR, maxBaud: 9600}, func(c client) string { return c.data(getSerial) }, serialNumber, 4 + 9 + 14},
		// 257 bytes need two blocks, and an R-block between them.
		{"Read255", setup{atr: t1ATR, maxBaud: 9600}, read255, pattern(255) + "9000", 4 + 9 + 258 + 4 + 4 + 7},
		// Each header gains a length byte, FE F8, and the F8 that hands the line back.
		{"Read255At115200", setup{atr: fastATR, maxBaud: 115200}, read255, pattern(255) + "9000", 8 + 9 + 258 + 8 + 4 + 7},
	} {
		b.Run(bench.name, func(b *testing.B) {
			c := newRig(b, bench.setup).connect("bench")
			require.Equal(b, bench.want, bench.work(c))
			for b.Loop() {
				require.Equal(b, bench.want, bench.work(c))
			}
			each := b.Elapsed() / time.Duration(b.N)
			floor := time.Duration(bench.bytes) * 12 * time.Second / time.Duration(bench.setup.maxBaud)
			b.ReportMetric(each.Seconds()*1000, "ms/op")
			b.ReportMetric(float64(each)/float64(floor), "×floor")
		})
	}
}
