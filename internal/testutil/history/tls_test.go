package history

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"errors"
	"io"
	"log/slog"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/internal/pemfile"
	"scardgw/internal/testutil/certs"
)

// serverTLS is the product's own, since what it sends unasked matters. It must be
// called on the fake clock, which the certificate's life counts from.
func serverTLS(t *testing.T) *tls.Config {
	makeCertificate.Do(func() {
		cert := certs.New(t, "gateway", 24*time.Hour)
		files, err := pemfile.LoadServer(cert.CertFile, cert.KeyFile, "")
		require.NoError(t, err)
		certificate = cert.Pair
		serverConfig, err = files.Config(slog.New(slog.DiscardHandler)).GetConfigForClient(nil)
		require.NoError(t, err)
	})
	return serverConfig
}

var (
	makeCertificate sync.Once
	certificate     tls.Certificate
	serverConfig    *tls.Config
)

func clientTLS() *tls.Config {
	roots := x509.NewCertPool()
	roots.AddCert(certificate.Leaf)
	return &tls.Config{
		RootCAs: roots, ServerName: "127.0.0.1", CurvePreferences: []tls.CurveID{tls.X25519}, DynamicRecordSizingDisabled: true,
		ClientSessionCache: tls.NewLRUClientSessionCache(1), // so it asks for a ticket, as OpenSSL does
	}
}

const recordHeader, recordSize = 5, 16 << 10

// tlsClient lies under a client's TLS, and keeps its record in plain text. Like
// OpenSSL, it takes no more from the socket than the handshake needs. After that
// it decrypts a copy of what the gateway writes, even if the client has gone.
type tlsClient struct {
	*client
	conn  *tls.Conn
	rest  bytes.Buffer // of the handshake's last record
	plain int          // how much text the record holds that is being written
	// Guarded by the socket's lock.
	isUp       bool
	copied     bytes.Buffer // of the gateway's bytes, not yet decrypted
	travelling []record
}

// record counts the bytes of a TLS record that have yet to arrive.
type record struct{ missing, plain int }

// startTLS reports whether the handshake worked.
func (c *client) startTLS() bool {
	t := &tlsClient{client: c}
	t.conn = tls.Client(underTLS{c.socket, t}, clientTLS())
	c.update(func() { c.peer.onData, c.peer.onWrite = t.noteRecords, t.decrypt })
	_ = c.SetReadDeadline(time.Now().Add(5 * sec))
	err := t.conn.Handshake()
	c.update(func() {
		t.isUp = err == nil
		c.record.meantReset = err != nil
	})
	c.out = t
	return err == nil
}

func (t *tlsClient) Write(b []byte) (written int, err error) {
	for written < len(b) && err == nil {
		t.plain = min(len(b)-written, recordSize)
		_, err = t.conn.Write(b[written : written+t.plain])
		written += t.plain
	}
	t.plain = 0
	return written, err
}

func (t *tlsClient) CloseWrite() error {
	_ = t.conn.CloseWrite() // a failure shows in the socket's too
	return t.socket.CloseWrite()
}

func (t *tlsClient) noteRecords(b []byte) {
	for n := len(b); n > 0; {
		first := &t.travelling[0]
		part := min(n, first.missing)
		n -= part
		if first.missing -= part; first.missing > 0 {
			return
		}
		if first.plain > 0 {
			t.noteArrival(first.plain)
		} else if t.record.lastInput == 0 {
			t.record.opened = t.world.now() // it counts from the end of the handshake
		}
		t.travelling = t.travelling[1:]
	}
}

func (t *tlsClient) decrypt(b []byte) {
	t.copied.Write(b)
	for buf := make([]byte, len(b)); t.isUp; {
		n, err := t.conn.Read(buf)
		if errors.Is(err, io.EOF) {
			t.record.closed = min(t.record.closed, t.world.now())
		}
		if n == 0 {
			return
		}
		t.noteReply(buf[:n])
	}
}

// underTLS is the connection that TLS sees.
type underTLS struct {
	*socket
	t *tlsClient
}

func (u underTLS) Write(b []byte) (int, error) {
	u.update(func() { u.t.travelling = append(u.t.travelling, record{len(b), u.t.plain}) })
	return u.socket.Write(b)
}

func (u underTLS) Read(b []byte) (n int, err error) {
	if u.t.isUp { // decrypt holds the lock
		if u.t.copied.Len() == 0 {
			return 0, os.ErrDeadlineExceeded
		}
		return u.t.copied.Read(b)
	}
	if u.t.rest.Len() == 0 {
		err = u.t.readRecord()
	}
	n, _ = u.t.rest.Read(b)
	return n, err
}

// readRecord takes one record of the handshake from the socket.
func (t *tlsClient) readRecord() error {
	if _, err := io.CopyN(&t.rest, t.socket, recordHeader); err != nil {
		return err
	}
	_, err := io.CopyN(&t.rest, t.socket, int64(binary.BigEndian.Uint16(t.rest.Bytes()[3:])))
	t.update(func() { t.copied.Next(t.rest.Len()) })
	return err
}
