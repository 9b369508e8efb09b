package e2e

import (
	"errors"
	"fmt"
	"io"
	"net"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/internal/sim"
	"scardgw/internal/testutil/program"
)

// label returns a CPCL label with a bitmap of a size.
func label(number, size int) string {
	return fmt.Sprintf("! 0 200 200 210 1\r\nTEXT 4 0 0 0 %05d\r\nCG 1 %d 0 0 %s\r\nPRINT\r\n", number, size, strings.Repeat("x", size))
}

// networkPrinter serves one connection at a time, and reads only as the test does.
type networkPrinter struct {
	*net.TCPListener
	current net.Conn
}

func newNetworkPrinter(tb testing.TB) *networkPrinter {
	l, err := net.Listen("tcp", anyPort)
	require.NoError(tb, err)
	p := &networkPrinter{TCPListener: l.(*net.TCPListener)}
	tb.Cleanup(func() {
		_ = p.Close()
		if p.current != nil {
			_ = p.current.Close()
		}
	})
	return p
}

func (p *networkPrinter) Read(b []byte) (n int, err error) {
	deadline := time.Now().Add(patience)
	if p.current == nil {
		_ = p.SetDeadline(deadline) // a failure shows in Accept
		if p.current, err = p.Accept(); err != nil {
			return 0, err
		}
	}
	_ = p.current.SetDeadline(deadline)
	if n, err = p.current.Read(b); errors.Is(err, io.EOF) {
		err = p.current.Close()
		p.current = nil
	}
	return n, err
}

// expectPrinted reads what a printer must get next.
func expectPrinted(tb testing.TB, printer io.Reader, want string) {
	tb.Helper()
	got := make([]byte, len(want))
	n, err := io.ReadFull(printer, got)
	require.NoError(tb, err, "after %d of %d bytes", n, len(want))
	require.True(tb, string(got) == want, "the printer got %.2000q", got)
}

// sendAndClose does as Zebra's SDK and CUPS do.
func sendAndClose(tb testing.TB, conn io.WriteCloser, text string) {
	_, err := io.WriteString(conn, text)
	require.NoError(tb, err)
	require.NoError(tb, conn.Close())
}

// metric returns the value of a metric's first series.
func metric(tb testing.TB, g program.Gateway, name string) float64 {
	_, page := g.Get("/metrics")
	found := regexp.MustCompile(`(?m)^` + name + `\S* (\S+)`).FindStringSubmatch(page)
	require.NotNil(tb, found, name)
	value, err := strconv.ParseFloat(found[1], 64)
	require.NoError(tb, err)
	return value
}

func TestLabelsOnOneConnectionEachKeepTheirOrder(t *testing.T) {
	t.Parallel()
	printer := newNetworkPrinter(t)
	g := serve(t, "--printer", printer.Addr().String())
	var all string
	for number := range 100 {
		sendAndClose(t, dial(t, g.Addr), label(number, 10))
		all += label(number, 10)
	}
	expectPrinted(t, printer, all)
}

func TestALabelThatItsClientResetsCountsAsLost(t *testing.T) {
	t.Parallel()
	printer := newNetworkPrinter(t)
	g := serve(t, "--printer", printer.Addr().String())
	conn, half := dial(t, g.Addr), label(1, 1000)[:500]
	converse(t, conn, half, "")
	expectPrinted(t, printer, half)
	require.NoError(t, conn.SetLinger(0))
	require.NoError(t, conn.Close())
	require.Eventually(t, func() bool { return metric(t, g, "scard_printer_lost_jobs_total") == 1 }, patience, 10*time.Millisecond)
}

// BenchmarkSerialPrinter sends 100 labels as "nc -N" does, each after the close of
// the one before, to a pseudo-terminal that is read at the pace of a line.
func BenchmarkSerialPrinter(b *testing.B) {
	const labels, baud = 100, 115200
	const byteTime = 10 * time.Second / baud
	line, device, err := sim.OpenPTY()
	require.NoError(b, err)
	defer line.Close()
	defer device.Close()
	g := serve(b, "--printer", device.Name(), "--printer-baud", strconv.Itoa(baud))

	size := labels * len(label(0, 200))
	for b.Loop() {
		require.NoError(b, line.SetDeadline(time.Now().Add(5*patience)))
		printed := make(chan error, 1)
		go func() { printed <- readAtPace(line, size, byteTime) }()
		for number := range labels {
			netcat(b, g.Addr, label(number, 200))
		}
		require.NoError(b, <-printed)
	}
	b.ReportMetric(float64(b.Elapsed())/float64(time.Duration(b.N*size)*byteTime), "×wire")
}

// readAtPace reads size bytes. A line cannot make up for the time that it lay idle.
func readAtPace(line io.Reader, size int, byteTime time.Duration) error {
	for buf := make([]byte, 4<<10); size > 0; {
		n, err := line.Read(buf)
		if err != nil {
			return err
		}
		size -= n
		time.Sleep(time.Duration(n) * byteTime)
	}
	return nil
}

// BenchmarkLabelBesideIdleConnection compares the time from a client's call to the
// printer's last byte, with and without a silent connection from the same address.
func BenchmarkLabelBesideIdleConnection(b *testing.B) {
	printer := newNetworkPrinter(b)
	g := serve(b, "--printer", printer.Addr().String())
	timeLabel := func() time.Duration {
		start := time.Now()
		sendAndClose(b, dial(b, g.Addr), label(1, 200))
		expectPrinted(b, printer, label(1, 200))
		took := time.Since(start)
		_, err := printer.Read(make([]byte, 1)) // to the end of the turn
		require.NoError(b, err)
		return took
	}
	timeLabel()
	var alone, beside time.Duration
	for b.Loop() {
		alone += timeLabel()
		idle := dial(b, g.Addr)
		beside += timeLabel()
		require.NoError(b, idle.Close())
	}
	b.ReportMetric((beside-alone).Seconds()*1000/float64(b.N), "ms-more")
}
