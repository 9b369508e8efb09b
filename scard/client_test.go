package scard_test

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"net/http/httptest"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/testutil/hextest"
	"scardgw/scard"
)

// scripted returns a client whose other end answers each line with the next
// reply, one byte at a time, and a function that hangs up and returns the lines.
func scripted(replies ...string) (*scard.Client, func() []string) {
	near, far := net.Pipe()
	got := make(chan []string)
	go func() {
		var lines []string
		for in := bufio.NewScanner(far); in.Scan(); {
			lines = append(lines, in.Text())
			if len(lines) > len(replies) {
				continue
			}
			for _, b := range hextest.Bytes(replies[len(lines)-1]) {
				_, _ = far.Write([]byte{b})
			}
		}
		got <- lines
	}()
	client := scard.NewClient(near)
	return client, func() []string { _ = client.Close(); return <-got }
}

func TestClientSession(t *testing.T) {
	client, finish := scripted("06 0D"+zebraATR, "15 20", "06 08"+zebraSerial, "", "06 00 61 10")
	ctx := t.Context()

	atr, err := client.ATR(ctx)
	require.NoError(t, err)
	assert.Equal(t, hextest.Bytes(zebraATR), atr)

	_, err = client.Transmit(ctx, serialNumber)
	assert.Equal(t, &scard.Error{Code: scard.CodeBusy}, err)

	response, err := client.Transmit(ctx, serialNumber)
	require.NoError(t, err, "a NAK leaves the client usable")
	assert.Equal(t, hextest.Bytes(zebraSerial), response)

	require.NoError(t, client.Release(ctx), "CT_CLOSE has no reply to wait for")

	response, err = client.Transmit(ctx, serialNumber)
	require.NoError(t, err)
	assert.Equal(t, hextest.Bytes("61 10"), response)

	const read = prefix + "CT_DATA 10 8010000008"
	assert.Equal(t, []string{prefix + "CT_ATR", read, read, prefix + "CT_CLOSE", read}, finish())
}

// recorded is a connection whose replies have come already.
type recorded struct {
	io.Reader
	writes []string
}

func (r *recorded) Write(p []byte) (int, error) {
	r.writes = append(r.writes, string(p))
	return len(p), nil
}

func (r *recorded) CloseWrite() error { r.writes = append(r.writes, "FIN"); return nil }
func (r *recorded) Close() error      { return nil }

func TestResetAndTransmit(t *testing.T) {
	const lines = prefix + "CT_ATR\r\n" + prefix + "CT_DATA 10 8010000008\r\n"
	for name, tc := range map[string]struct {
		replies, want string
		writes        []string
	}{
		"both work":               {"06 02 3B00 06 00 9000", "3B00 9000 <nil>", []string{lines}},
		"a swap":                  {"06 02 3B00 15 21", "3B00  NAK 0x21", []string{lines}},
		"no card, so no session":  {"15 10 15 21", "  NAK 0x10", []string{lines}},
		"only the reset fails":    {"15 03 06 00 9000", " 9000 <nil>", []string{lines}},
		"the APDU may have run":   {"15 03 15 22", "  NAK 0x22", []string{lines}},
		"busy, so no second wait": {"15 20 15 20", "  NAK 0x20", []string{lines, "FIN"}},
		"a reply is missing":      {"15 03", "  reading the reply to CT_DATA", []string{lines}},
	} {
		conn := &recorded{Reader: bytes.NewReader(hextest.Bytes(tc.replies))}
		atr, response, err := scard.NewClient(conn).ResetAndTransmit(t.Context(), serialNumber)
		assert.Regexp(t, "^"+tc.want, fmt.Sprintf("%X %X %v", atr, response, err), name)
		assert.Equal(t, tc.writes, conn.writes, name)
	}
}

func TestClientSendsNothingAfterAFailure(t *testing.T) {
	for name, c := range map[string]struct {
		reply, want string
		timeout     time.Duration // of the context; 0 for none
		took        time.Duration
	}{
		"silence":             {"", "deadline exceeded", time.Second, time.Second},
		"silence, no timeout": {"", "deadline exceeded", 0, 90 * time.Second},
		"long timeout":        {"", "deadline exceeded", time.Hour, time.Hour},
		"part of a reply":     {"06 08 C9", "deadline exceeded", time.Second, time.Second},
		"part of a NAK":       {"15", "deadline exceeded", time.Second, time.Second},
		"not S-CARD":          {"48 54 54 50", "neither ACK nor NAK", time.Second, 0},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				client, finish := scripted(c.reply, "06 00 90 00")
				ctx, start := t.Context(), time.Now()
				if c.timeout > 0 {
					var cancel context.CancelFunc
					ctx, cancel = context.WithTimeout(ctx, c.timeout)
					defer cancel()
				}
				_, err := client.Transmit(ctx, serialNumber)
				require.ErrorContains(t, err, c.want)
				assert.Equal(t, c.took, time.Since(start))
				assert.Equal(t, scard.CodeExchangeFailed, scard.CodeOf(err))

				_, err = client.Transmit(t.Context(), serialNumber)
				require.ErrorContains(t, err, "failed earlier")
				assert.Len(t, finish(), 1)
			})
		})
	}
}

func TestClientWithAnEndedContextSendsNothing(t *testing.T) {
	client, finish := scripted("06 02 3B 00")
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := client.Transmit(ctx, serialNumber)
	require.ErrorIs(t, err, context.Canceled)

	_, err = client.ATR(t.Context())
	require.NoError(t, err)
	assert.Equal(t, []string{prefix + "CT_ATR"}, finish())
}

// stream is a connection made of parts.
type stream struct {
	io.Reader
	io.Writer
}

func (stream) Close() error { return nil }

func TestClientReportsAHangUp(t *testing.T) {
	for reply, want := range map[string]error{"": io.EOF, "06 08 C9": io.ErrUnexpectedEOF} {
		client := scard.NewClient(stream{bytes.NewReader(hextest.Bytes(reply)), io.Discard})
		_, err := client.Transmit(t.Context(), serialNumber)
		assert.ErrorIs(t, err, want)
	}
}

func TestClientNeverTakesSpareBytesForAReply(t *testing.T) {
	var sent bytes.Buffer
	client := scard.NewClient(stream{bytes.NewReader(hextest.Bytes("06 00 6A 82  06 00 90 00")), &sent})
	_, err := client.Transmit(t.Context(), serialNumber)
	require.NoError(t, err)

	sent.Reset()
	_, err = client.Transmit(t.Context(), serialNumber)
	require.ErrorContains(t, err, "no command asked for")
	assert.Empty(t, sent.String())
}

// echo answers each APDU with itself and 90 00.
func echo(conn io.ReadWriteCloser) {
	defer conn.Close()
	for in := bufio.NewScanner(conn); in.Scan(); {
		cmd, err := scard.Parse(in.Bytes())
		_, _ = conn.Write(scard.AppendReply(nil, cmd, append(cmd.APDU, 0x90, 0x00), err))
	}
}

func TestClientKeepsConcurrentCallsApart(t *testing.T) {
	near, far := net.Pipe()
	go echo(far)
	client := scard.NewClient(near)
	defer client.Close()

	var callers sync.WaitGroup
	for i := range byte(50) {
		callers.Go(func() {
			response, err := client.Transmit(t.Context(), []byte{0, 0, 0, i})
			assert.NoError(t, err)
			assert.Equal(t, []byte{0, 0, 0, i, 0x90, 0x00}, response)
		})
	}
	callers.Wait()
}

func TestDialWithTLS(t *testing.T) {
	donor := httptest.NewTLSServer(nil) // for its loopback certificate
	donor.Close()
	listener, err := tls.Listen("tcp", "127.0.0.1:0", &tls.Config{Certificates: donor.TLS.Certificates})
	require.NoError(t, err)
	defer listener.Close()
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go echo(conn)
		}
	}()

	trusted := x509.NewCertPool()
	_, err = scard.Dial(t.Context(), listener.Addr().String(), &tls.Config{RootCAs: trusted})
	require.ErrorAs(t, err, new(x509.UnknownAuthorityError))

	trusted.AddCert(donor.Certificate())
	client, err := scard.Dial(t.Context(), listener.Addr().String(), &tls.Config{RootCAs: trusted})
	require.NoError(t, err)
	defer client.Close()
	response, err := client.Transmit(t.Context(), serialNumber)
	require.NoError(t, err)
	assert.Equal(t, hextest.Bytes("80 10 00 00 08 90 00"), response)
}
