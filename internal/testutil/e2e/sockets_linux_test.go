package e2e

// These tests use sockets as ordinary programs leave them, with the system's own
// buffers, Nagle's algorithm and delayed ACKs.

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/sim/chipdrive"
	"scardgw/internal/testutil/certs"
)

// countingCard counts the commands that it runs.
func countingCard(runs *atomic.Int32) sim.Card {
	return card.New(card.Config{ATR: card.ZebraATR(), Ran: func(_, _ []byte) { runs.Add(1) }})
}

func TestABatchFromADefaultSocketNeverReachesASwappedCard(t *testing.T) {
	t.Parallel()
	for _, setting := range []string{"--require-atr=false", "--require-atr"} {
		t.Run(setting, func(t *testing.T) {
			t.Parallel()
			var onOld, onNew atomic.Int32
			line, device := ownReader(t, chipdrive.Config{}, sim.Options{}, countingCard(&onOld))
			g := serve(t, "--reader", "towitoko:"+device, setting)
			conn := dial(t, g.Addr)
			require.NoError(t, conn.SetNoDelay(false))
			converse(t, conn, atrLine, atrReply)
			for range 20 { // until Linux stops sending its ACKs at once
				converse(t, conn, serialLine, serialReply)
			}
			line.Insert(0, nil)
			g.Await(1, "card removed")
			line.Insert(0, countingCard(&onNew))
			g.Await(2, "card inserted")

			converse(t, conn, serialLine, "")
			converse(t, conn, serialLine, "")
			converse(t, conn, serialLine, "152115211521")
			require.Zero(t, onNew.Load())
			converse(t, conn, atrLine+serialLine, atrReply+serialReply)
			require.EqualValues(t, 1, onNew.Load())
		})
	}
}

// frugalConn reads no further than it must, as OpenSSL does.
type frugalConn struct{ net.Conn }

func (c frugalConn) Read(b []byte) (int, error) { return iotest.OneByteReader(c.Conn).Read(b) }

func TestATLSClientMaySendAndClose(t *testing.T) {
	t.Parallel()
	var runs atomic.Int32
	_, device := ownReader(t, chipdrive.Config{}, sim.Options{Paced: true}, countingCard(&runs))
	printer, cert := newNetworkPrinter(t), certs.New(t, "gateway", time.Hour)
	g := serve(t, "--reader", "towitoko:"+device, "--printer", printer.Addr().String(), "--tls-cert", cert.CertFile, "--tls-key", cert.KeyFile)
	g.Await(1, "card inserted")
	roots := x509.NewCertPool()
	roots.AddCert(cert.Pair.Leaf)
	connect := func() net.Conn {
		// With a cache it asks for a session ticket, which it never reads.
		return tls.Client(frugalConn{dial(t, g.Addr)}, &tls.Config{
			RootCAs: roots, ServerName: "127.0.0.1", MinVersion: tls.VersionTLS13, ClientSessionCache: tls.NewLRUClientSessionCache(1),
		})
	}

	sendAndClose(t, connect(), serialLine)
	require.Eventually(t, func() bool { return runs.Load() == 1 }, patience, 10*time.Millisecond)
	sendAndClose(t, connect(), label(1, 1<<20))
	expectPrinted(t, printer, label(1, 1<<20))
}

func TestCommandsRunAgainOnceTheBacklogOfAStallIsGone(t *testing.T) {
	t.Parallel()
	printer := newNetworkPrinter(t)
	g := serve(t, "--printer", printer.Addr().String(), "--busy-timeout", "100ms")
	conn, backlog := dial(t, g.Addr), strings.Repeat(label(1, 1<<20), 22)

	// It sends until the gateway has read nothing for longer than a command may wait.
	sent := 0
	for n := 1; n > 0 && sent < len(backlog); sent += n {
		require.NoError(t, conn.SetWriteDeadline(time.Now().Add(300*time.Millisecond)))
		n, _ = io.WriteString(conn, backlog[sent:])
	}
	require.NoError(t, conn.SetDeadline(time.Now().Add(patience)))
	go func() { _, _ = io.WriteString(conn, backlog[sent:]) }() // a failure shows at the printer
	expectPrinted(t, printer, backlog)

	// It never pauses for long enough that a silence could end the backlog.
	for reply := make([]byte, 2); fmt.Sprintf("%X", reply) != serialReply[:4]; {
		converse(t, conn, label(2, 1600)+serialLine, "")
		expectPrinted(t, printer, label(2, 1600))
		_, err := io.ReadFull(conn, reply)
		require.NoError(t, err, "the last reply was %X", reply)
	}
}
