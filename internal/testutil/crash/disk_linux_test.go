//go:build soak

package crash

import (
	"io"
	"net"
	"os"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/testutil/program"
)

func send(t *testing.T, g program.Gateway, number int) {
	client, err := net.Dial("tcp", g.Addr)
	require.NoError(t, err)
	defer client.Close()
	_, err = io.WriteString(client, label(number))
	require.NoError(t, err)
}

func metric(g program.Gateway, name string) int {
	_, page := g.Get("/metrics")
	value, _ := strconv.Atoi(regexp.MustCompile(`(?m)^` + name + `\{.*\} (\d+)`).FindStringSubmatch(page)[1])
	return value
}

func await(t *testing.T, what string, holds func() bool) {
	t.Helper()
	require.Eventually(t, holds, program.Patience, 20*time.Millisecond, what)
}

func TestSoakAFullDiskCostsNoJob(t *testing.T) {
	if !program.Isolate(t) {
		return
	}
	const disk, dir = "/run/disk", "/run/disk/spool"
	require.NoError(t, os.Mkdir(disk, 0o700))
	require.NoError(t, syscall.Mount("tmpfs", disk, "tmpfs", 0, "size=128k"))
	printer := newPrinter(t, 0)
	serve := func() program.Gateway {
		return program.Build(t).Serve(t, "--printer", printer.String(), "--spool-dir", dir)
	}
	const large = 7
	g := serve()
	send(t, g, large)
	await(t, "spooled", func() bool { return len(jobsIn(dir)) == 1 })
	require.ErrorIs(t, os.WriteFile(disk+"/filler", make([]byte, 128<<10), 0o600), syscall.ENOSPC)

	// A job is marked as begun without any free space.
	printer.setMood(jammed)
	await(t, "begun", func() bool { return metric(g, "scard_printer_forwarded_bytes_total") > 0 })
	assert.True(t, jobsIn(dir)[large])
	assert.Zero(t, metric(g, "scard_spool_failures_total"))
	g.Kill()
	printer.setMood(off)
	before := printer.printed()

	// The gateway starts on a full disk, and keeps in memory what does not fit.
	g = serve()
	await(t, "the begun job is removed", func() bool { return !jobsIn(dir)[large] })
	assert.Equal(t, 1, metric(g, "scard_printer_lost_jobs_total"))
	require.ErrorIs(t, os.WriteFile(disk+"/more", make([]byte, 128<<10), 0o600), syscall.ENOSPC)
	send(t, g, 9)
	g.Await(1, "the spool failed.*no space left")
	assert.Equal(t, 1, metric(g, "scard_spool_failures_total"))
	printer.setMood(working)
	await(t, "printed", func() bool { return strings.HasSuffix(printer.printed(), label(9)) })
	require.Zero(t, g.Stop(syscall.SIGTERM))
	assert.Equal(t, before+label(9), printer.printed())
	files, err := os.ReadDir(dir)
	require.NoError(t, err)
	assert.Empty(t, files)
}

// BenchmarkALabelThatNeedNotWait sends labels through two gateways in turn, and
// reports the time with the spool on as a share of that with it off.
func BenchmarkALabelThatNeedNotWait(b *testing.B) {
	job, dir := []byte(label(1)), b.TempDir()
	path := func(args ...string) (printOne func() time.Duration) {
		printer, err := net.Listen("tcp", program.AnyPort)
		require.NoError(b, err)
		b.Cleanup(func() { _ = printer.Close() })
		g := program.Build(b).Serve(b, append(args, "--printer", printer.Addr().String())...)
		client, err := net.Dial("tcp", g.Addr)
		require.NoError(b, err)
		b.Cleanup(func() { _ = client.Close() })
		_, err = client.Write(job)
		require.NoError(b, err)
		paper, err := printer.Accept()
		require.NoError(b, err)
		b.Cleanup(func() { _ = paper.Close() })
		got := make([]byte, len(job))
		_, err = io.ReadFull(paper, got)
		require.NoError(b, err)
		return func() time.Duration {
			start := time.Now()
			_, _ = client.Write(job)
			_, err := io.ReadFull(paper, got)
			require.NoError(b, err)
			return time.Since(start)
		}
	}
	without, with := path(), path("--spool-dir", dir)
	var timeWithout, timeWith time.Duration
	for b.Loop() {
		timeWithout += without()
		timeWith += with()
	}
	b.ReportMetric(float64(timeWith)/float64(timeWithout), "on/off")
}
