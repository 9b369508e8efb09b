package engine_test

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/internal/sim/chip"
)

const (
	guardATR  = "3B4002" // T=0 with TC1 = 2
	sleHeader = "A2131091"
)

var echo255 = "80EE0000FF" + pattern(255)

// speedRow is a piece of work and its target.
type speedRow struct {
	name    string
	atr     string // empty for an SLE4442
	maxBaud int
	before  func(*rig, client) // not timed
	work    func(client) string
	want    string // how the reply ends
	// bits is the least that the work puts on the line, at 12 bits to a byte.
	bits int
	// The target is a time, or a multiple of the time for bits.
	limit time.Duration
	ratio float64
}

func send(apdu string) func(client) string { return func(c client) string { return c.data(apdu) } }

// sendTogether sends an APDU n times, in lines that come at once.
func sendTogether(n int, apdu string) func(client) string {
	return func(c client) (reply string) {
		batch := c.Arrival()
		for range n {
			reply = c.arrived(batch, apdu)
		}
		return reply
	}
}

func closeThenATR(c client) string {
	c.release()
	return c.atr()
}

// newSLEAfterAProcessor leaves a card of which nothing is known or guessed.
func newSLEAfterAProcessor(r *rig, c client) {
	r.line.Insert(0, r.card)
	closeThenATR(c)
	c.release()
	r.line.Insert(0, chip.NewSLE4442())
}

// resetBytes is power off and on, 4 bytes each with the acknowledgement.
const resetBytes = 4 + 4

var speedRows = []speedRow{
	// The reset, 5; the ATR.
	{name: "CloseThenATR", atr: t1ATR, maxBaud: 9600, work: closeThenATR, want: t1ATR, bits: 12 * (resetBytes + 5 + 14), limit: 60 * time.Millisecond},
	{name: "CloseThenATRWithoutTCK", atr: zebraATR, maxBaud: 9600, work: closeThenATR, want: zebraATR, bits: 12 * (resetBytes + 5 + 13), limit: 60 * time.Millisecond},
	// The reader's header, 4; a block of 9; a block of 14.
	{name: "ShortCommand", atr: t1ATR, maxBaud: 9600, work: send(getSerial), want: serialNumber, bits: 12 * (4 + 9 + 14), ratio: 1.05},
	{name: "TwentyLinesAtOnce", atr: t1ATR, maxBaud: 9600, work: sendTogether(20, getSerial), want: serialNumber, bits: 20 * 12 * (4 + 9 + 14), ratio: 1.05},
	// The reader's header, 4; a block of 13; a block of 6. Two, for both sequence numbers.
	{
		name: "BareStatusTwice", atr: t1ATR, maxBaud: 9600, work: func(c client) string { return c.data(verifyPIN) + c.data(verifyPIN) },
		want: "90009000", bits: 2 * 12 * (4 + 13 + 6), ratio: 1.05,
	},
	// No wait is left over from the reset. The reader's header, 4; the TPDU's, 5; the reply, 11.
	{
		name: "CommandAfterATR", atr: t0ATR, maxBaud: 9600, before: func(_ *rig, c client) { closeThenATR(c) },
		work: send(getSerial), want: serialNumber, bits: 12 * (4 + 5 + 11), ratio: 1.05,
	},
	// 257 bytes need two blocks, and an R-block between them.
	{name: "Read255", atr: t1ATR, maxBaud: 9600, work: send("00B00000FF"), want: pattern(255) + "9000", bits: 12 * (4 + 9 + 258 + 4 + 4 + 7), ratio: 1.03},
	// Each header gains a length byte, FE F8, and the F8 that hands the line back.
	{name: "Read255At115200", atr: fastATR, maxBaud: 115200, work: send("00B00000FF"), want: pattern(255) + "9000", bits: 12 * (8 + 9 + 258 + 8 + 4 + 7), ratio: 1.15},
	{name: "Write255WithGuardTime", atr: guardATR, maxBaud: 9600, work: send(echo255), want: "61FF", bits: 14 * 255, ratio: 1.15},
	// The synchronous reset, 6; the header's read, 7.
	{name: "ResetSLE4442", maxBaud: 9600, work: closeThenATR, want: sleHeader, bits: 12 * (resetBytes + 6 + 7), limit: 70 * time.Millisecond},
	{name: "ResetSLE4442At115200", maxBaud: 115200, work: closeThenATR, want: sleHeader, bits: 12 * (resetBytes + 6 + 7 + 4), limit: 25 * time.Millisecond},
	{
		name: "FirstResetSLE4442", atr: t0ATR, maxBaud: 9600, before: newSLEAfterAProcessor,
		work: client.atr, want: sleHeader, bits: 12 * (resetBytes + 6 + 7), limit: 350 * time.Millisecond,
	},
	{
		name: "FirstResetSLE4442At115200", atr: t0ATR, maxBaud: 115200, before: newSLEAfterAProcessor,
		work: client.atr, want: sleHeader, bits: 12 * (resetBytes + 6 + 7 + 4), limit: 350 * time.Millisecond,
	},
	// 18 reads, which add four bytes each. The last byte waits for GET RESPONSE.
	{name: "ReadSLE4442At115200", maxBaud: 115200, work: send("00B0000000"), want: "6101", bits: 12 * (256 + 18*4), ratio: 1.15},
}

func (row speedRow) floor() time.Duration {
	return time.Duration(row.bits) * time.Second / time.Duration(row.maxBaud)
}

// start returns a function that does the work once, and says how long it took.
func (row speedRow) start(tb testing.TB, isRealTime bool) func() time.Duration {
	s := setup{atr: row.atr, maxBaud: row.maxBaud}
	s.line.BusyWait = isRealTime
	r := newRig(tb, s)
	if row.atr == "" {
		r.line.Insert(0, chip.NewSLE4442())
	}
	c := r.connect("speed")
	do := func() time.Duration {
		if row.before != nil {
			row.before(r, c)
		}
		reply, took := timed(func() string { return row.work(c) })
		require.True(tb, strings.HasSuffix(reply, row.want), reply)
		return took
	}
	do()
	return do
}

// On the simulated clock, only bytes on the line and the driver's waits count.
func TestWaitsAndBytesAreWithinTheTargets(t *testing.T) {
	for _, row := range speedRows {
		t.Run(row.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				took := row.start(t, false)()
				t.Logf("%v, %.3f × floor", took, float64(took)/float64(row.floor()))
				require.LessOrEqual(t, took, max(row.limit, time.Duration(row.ratio*float64(row.floor()))))
			})
		})
	}
}

// BenchmarkWire runs on the paced simulator, in real time. The floor is the
// time that the fewest possible bytes need on the line.
func BenchmarkWire(b *testing.B) {
	for _, row := range speedRows {
		b.Run(row.name, func(b *testing.B) {
			do := row.start(b, true)
			var took time.Duration
			for b.Loop() {
				took += do()
			}
			each := took / time.Duration(b.N)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(each.Seconds()*1000, "ms/op")
			b.ReportMetric(float64(each)/float64(row.floor()), "×floor")
		})
	}
}
