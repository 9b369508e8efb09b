package e2e

import (
	"fmt"
	"net"
	"os"
	"regexp"
	"strconv"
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

// peakMiB is the most resident memory that the process has had.
func peakMiB(tb testing.TB, g program.Gateway) float64 {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", g.PID()))
	require.NoError(tb, err)
	kib, err := strconv.Atoi(string(regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(status)[1]))
	require.NoError(tb, err)
	return float64(kib) / 1024
}

// BenchmarkIdleMemory starts a gateway, uses it once, and lets it poll for 5 s.
func BenchmarkIdleMemory(b *testing.B) {
	for b.Loop() {
		g := program.Release.Build(b).Serve(b)
		require.Equal(b, atrReply+serialReply, netcat(b, g.Addr, atrLine+serialLine+closeLine))
		g.Get("/metrics")
		time.Sleep(5 * time.Second)
		b.ReportMetric(peakMiB(b, g), "MiB")
	}
}

// BenchmarkManyReaders serves 64 paced readers on pseudo-terminals from one
// gateway, and compares the slowest of them, all at work, with one alone.
func BenchmarkManyReaders(b *testing.B) {
	const readers, commands = 64, 50
	var config strings.Builder
	config.WriteString("readers:\n")
	for i := range readers {
		_, device := ownReader(b, chipdrive.Config{}, sim.Options{Paced: true}, card.New(card.Config{ATR: append(card.ZebraATR(), 0x4B)}))
		fmt.Fprintf(&config, "  - {name: r%d, listen: %q, reader: \"towitoko:%s\"}\n", i, anyPort, device)
	}
	g := program.Release.Build(b).ServeWith(b, "--config", writeFile(b, config.String()))
	conns := make([]net.Conn, readers)
	for i := range conns {
		conns[i] = dial(b, g.Listener(i+1))
	}
	work := func(conns []net.Conn) time.Duration {
		start := time.Now()
		var all sync.WaitGroup
		for _, conn := range conns {
			require.NoError(b, conn.SetDeadline(start.Add(patience)))
			all.Go(func() {
				for range commands {
					converse(b, conn, serialLine, serialReply)
				}
			})
		}
		all.Wait()
		return time.Since(start)
	}
	work(conns)
	var alone, together time.Duration
	for b.Loop() {
		alone += work(conns[:1])
		together += work(conns)
	}
	b.ReportMetric(float64(together)/float64(alone), "×alone")
	b.ReportMetric(peakMiB(b, g), "MiB")
}
