package scard_test

import (
	"bufio"
	"context"
	"crypto/tls"
	"crypto/x509"
	"io"
	"net"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/scard"
)

// heard is what came over one connection, and how it ended: nil for an orderly close.
type heard struct {
	text string
	end  error
}

// dialSilent connects to a listener that never answers. It calls onLine after a
// connection's first line, and reports each connection when it has ended.
func dialSilent(t *testing.T, withTLS bool, onLine func()) (*scard.Client, <-chan heard) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	var config *tls.Config
	accepting := listener
	if withTLS {
		donor := httptest.NewTLSServer(nil) // for its loopback certificate
		donor.Close()
		accepting = tls.NewListener(listener, &tls.Config{Certificates: donor.TLS.Certificates})
		config = &tls.Config{RootCAs: x509.NewCertPool(), ClientSessionCache: tls.NewLRUClientSessionCache(1)}
		config.RootCAs.AddCert(donor.Certificate())
	}
	ended := make(chan heard, 2)
	go func() {
		for conn, err := accepting.Accept(); err == nil; conn, err = accepting.Accept() {
			in := bufio.NewReader(conn)
			first, _ := in.ReadString('\n')
			onLine()
			rest, err := io.ReadAll(in)
			ended <- heard{first + string(rest), err}
			_ = conn.Close()
		}
	}()
	client, err := scard.Dial(t.Context(), listener.Addr().String(), config)
	require.NoError(t, err)
	return client, ended
}

func TestClientThatGivesUpResetsAndStillReleases(t *testing.T) {
	for name, withTLS := range map[string]bool{"TCP": false, "TLS": true} {
		t.Run(name, func(t *testing.T) {
			ctx, giveUp := context.WithCancel(t.Context())
			client, ended := dialSilent(t, withTLS, giveUp)
			_, err := client.Transmit(ctx, serialNumber)
			require.ErrorIs(t, err, context.Canceled)
			first := <-ended
			assert.Equal(t, prefix+"CT_DATA 10 8010000008\r\n", first.text)
			require.ErrorAs(t, first.end, new(*net.OpError), "a reset, and no orderly close")

			require.NoError(t, client.Release(ctx), "even with the context that has ended")
			assert.Equal(t, heard{prefix + "CT_CLOSE\r\n", nil}, <-ended)

			_, err = client.Transmit(t.Context(), serialNumber)
			require.ErrorContains(t, err, "failed earlier")
			require.NoError(t, client.Close())
			assert.Error(t, client.Release(t.Context()), "a closed client dials no more")
		})
	}
}

func TestClosingAClientWithdrawsItsCommand(t *testing.T) {
	arrived := make(chan struct{})
	client, ended := dialSilent(t, false, func() { close(arrived) })
	go func() {
		<-arrived
		assert.NoError(t, client.Close())
	}()
	_, err := client.Transmit(t.Context(), serialNumber)
	require.ErrorIs(t, err, net.ErrClosed)
	assert.ErrorAs(t, (<-ended).end, new(*net.OpError))
}

func TestAHealthyClientClosesInOrder(t *testing.T) {
	client, ended := dialSilent(t, false, func() {})
	require.NoError(t, client.Release(t.Context()))
	require.NoError(t, client.Close())
	assert.Equal(t, heard{prefix + "CT_CLOSE\r\n", nil}, <-ended)
}
