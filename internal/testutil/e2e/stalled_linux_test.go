package e2e

import (
	"io"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/sim/chipdrive"
	"scardgw/internal/testutil/program"
)

// BenchmarkStalledPrinter has 200 clients fill the print queue of a gateway whose
// printer reads nothing. It compares card commands there with those on a gateway
// that has no such clients, in turns, and then makes garbage by scraping.
func BenchmarkStalledPrinter(b *testing.B) {
	const clients, commands = 200, 20
	printer := newNetworkPrinter(b)
	reader := func() string {
		_, device := ownReader(b, chipdrive.Config{}, sim.Options{Paced: true}, card.New(card.Config{ATR: append(card.ZebraATR(), 0x4B)}))
		return "towitoko:" + device
	}
	idle := program.Release.Build(b).Serve(b, "--reader", reader(), "--printer", printer.Addr().String())
	loaded := program.Release.Build(b).Serve(b, "--reader", reader(), "--printer", printer.Addr().String())

	var senders sync.WaitGroup
	b.Cleanup(senders.Wait) // after the connections are closed
	job := "CG 1024 16384 0 0 " + strings.Repeat("x", 16<<20)
	for range clients {
		conn := dial(b, loaded.Addr)
		require.NoError(b, conn.SetDeadline(time.Time{}))
		senders.Go(func() { _, _ = io.Copy(conn, struct{ io.Reader }{strings.NewReader(job)}) })
	}
	queuedMiB := func() float64 { return metric(b, loaded, "scard_printer_queued_bytes") / (1 << 20) }
	require.Eventually(b, func() bool { return queuedMiB() > 60 }, patience, 100*time.Millisecond)

	work := func(conn net.Conn) time.Duration {
		start := time.Now()
		require.NoError(b, conn.SetDeadline(start.Add(patience)))
		for range commands {
			converse(b, conn, serialLine, serialReply)
		}
		return time.Since(start)
	}
	toIdle, toLoaded := dial(b, idle.Addr), dial(b, loaded.Addr)
	work(toIdle)
	work(toLoaded)
	var withNone, withAll time.Duration
	for b.Loop() {
		withNone += work(toIdle)
		withAll += work(toLoaded)
	}
	for range 1000 {
		queuedMiB()
	}
	b.ReportMetric(float64(withAll)/float64(withNone), "×none")
	b.ReportMetric(queuedMiB(), "queued-MiB")
	b.ReportMetric(peakMiB(b, loaded), "MiB")
}
