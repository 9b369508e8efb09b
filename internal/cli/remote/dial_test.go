package remote

import (
	"bufio"
	"crypto/tls"
	"crypto/x509"
	"io"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"scardgw/internal/testutil/certs"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAddresses(t *testing.T) {
	for given, want := range map[string]string{
		"gw.example:9200": "gw.example:9200", "gw.example\r": "gw.example:9100", "192.0.2.7": "192.0.2.7:9100",
		":9200": ":9200", "::1": "[::1]:9100", "[::1]": "[::1]:9100", "[::1]:9200": "[::1]:9200",
		"": "", "9100": "", "gw:": "", "gw:0": "", "gw:65536": "", "gw:http": "", "tcp://gw:9100": "", "/dev/ttyS0": "",
	} {
		addr, _, err := Options{Addr: given, Timeout: time.Second}.resolve()
		assert.Equal(t, want, addr, given)
		assert.Equal(t, want == "", err != nil, given)
	}
}

// identity is a self-signed certificate for "gateway.test", in files that
// Windows might have saved.
type identity struct {
	pair            tls.Certificate
	cert, key, both string
}

func newIdentity(t *testing.T) identity {
	t.Helper()
	c := certs.New(t, "gateway.test", time.Hour)
	key, err := os.ReadFile(c.KeyFile)
	require.NoError(t, err)
	save := func(text []byte) string {
		return certs.WriteFile(t, "\uFEFF"+strings.ReplaceAll(string(text), "\n", "\r\n"))
	}
	return identity{c.Pair, save(c.PEM), save(key), save(append(c.PEM, key...))}
}

// listen serves each connection on loopback, and returns the address.
func listen(t *testing.T, serve func(net.Conn)) string {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go func() {
				defer conn.Close()
				serve(conn)
			}()
		}
	}()
	return listener.Addr().String()
}

func reset(t *testing.T, o Options) error {
	o.Timeout = time.Minute
	session, err := Dial(t.Context(), o)
	if err != nil {
		return err
	}
	defer session.Close()
	_, err = session.ATR(t.Context())
	return err
}

func TestTLS(t *testing.T) {
	gateway, client, stranger := newIdentity(t), newIdentity(t), newIdentity(t)
	config := &tls.Config{
		Certificates: []tls.Certificate{gateway.pair},
		ClientAuth:   tls.RequireAndVerifyClientCert,
		ClientCAs:    x509.NewCertPool(),
	}
	config.ClientCAs.AddCert(client.pair.Leaf)
	addr := listen(t, func(raw net.Conn) {
		conn := tls.Server(raw, config)
		if _, err := bufio.NewReader(conn).ReadString('\n'); err == nil {
			_, _ = conn.Write([]byte("\x06\x02\x3B\x00"))
		}
		_, _ = io.Copy(io.Discard, raw)
	})

	const name = "gateway.test"
	for title, c := range map[string]struct {
		o    Options
		kind error
		hint string
	}{
		"two files":          {o: Options{CAFile: gateway.cert, ServerName: name, CertFile: client.cert, KeyFile: client.key}},
		"one file":           {o: Options{CAFile: gateway.cert, ServerName: name, CertFile: client.both}},
		"unknown authority":  {Options{CAFile: stranger.cert, ServerName: name}, ErrConnect, "with --tls-ca"},
		"another name":       {Options{CAFile: gateway.cert}, ErrConnect, "with --tls-server-name"},
		"no certificate":     {Options{CAFile: gateway.cert, ServerName: name}, ErrConnect, "with --tls-cert"},
		"stranger":           {Options{CAFile: gateway.cert, ServerName: name, CertFile: stranger.both}, ErrConnect, "with --tls-cert"},
		"missing file":       {Options{CAFile: gateway.cert + "x"}, ErrBadOption, "--tls-ca: open"},
		"a key as authority": {Options{CAFile: gateway.key}, ErrBadOption, "holds no PEM certificate"},
		"only a key":         {Options{KeyFile: client.key}, ErrBadOption, "--tls-key needs --tls-cert"},
		"another's key":      {Options{CertFile: client.cert, KeyFile: stranger.key}, ErrBadOption, "does not match"},
	} {
		t.Run(title, func(t *testing.T) {
			c.o.Addr = addr
			err := reset(t, c.o)
			require.ErrorIs(t, err, c.kind)
			if c.kind != nil {
				assert.ErrorContains(t, err, c.hint)
			}
		})
	}
}

func TestAGatewayThatHangsUp(t *testing.T) {
	addr := listen(t, func(conn net.Conn) { _, _ = conn.Read(make([]byte, 1)) })

	err := reset(t, Options{Addr: addr})
	require.ErrorIs(t, err, ErrUnknown, "it may have read the command")
	assert.ErrorContains(t, err, "--allow")

	err = reset(t, Options{Addr: addr, TLS: true})
	require.ErrorIs(t, err, ErrConnect)
	assert.ErrorContains(t, err, "does the gateway use TLS")
}

func TestTheCardIsReleasedAfterAFailure(t *testing.T) {
	const closeLine = "! U1 S-CARD CT_CLOSE\r\n"
	connections := make(chan string, 2)
	addr := listen(t, func(conn net.Conn) {
		in := bufio.NewReader(conn)
		first, _ := in.ReadString('\n')
		second, _ := in.ReadString('\n')
		connections <- first + second
	})
	require.ErrorIs(t, reset(t, Options{Addr: addr}), ErrUnknown)
	assert.Equal(t, closeLine+"! U1 S-CARD CT_ATR\r\n", <-connections)
	assert.Equal(t, closeLine, <-connections)
}
