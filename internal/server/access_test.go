package server

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/metrics"
)

func TestWhoIsAllowed(t *testing.T) {
	certs := &tls.Config{ClientAuth: tls.RequireAndVerifyClientCert}
	for _, tt := range []struct {
		allow   string
		tls     *tls.Config
		yes, no string
	}{
		{"", nil, "127.0.0.1 127.9.9.9 ::1 ::ffff:127.0.0.1", "192.0.2.1 2001:db8::1"},
		{"", &tls.Config{}, "127.0.0.1", "192.0.2.1"},
		{"", certs, "127.0.0.1 192.0.2.1", ""},
		{"192.0.2.0/25", certs, "192.0.2.127 ::ffff:192.0.2.1", "192.0.2.128 127.0.0.1 ::1"},
		{"::ffff:192.0.2.0/120 fe80::/10", nil, "192.0.2.9 fe80::1%eth0", "198.51.100.1 2001:db8::1"},
		{"::/0", nil, "2001:db8::1", "192.0.2.1"},
	} {
		cfg := Config{TLS: tt.tls}
		for prefix := range strings.FieldsSeq(tt.allow) {
			cfg.Allow = append(cfg.Allow, netip.MustParsePrefix(prefix))
		}
		for want, list := range map[bool]string{true: tt.yes, false: tt.no} {
			for ip := range strings.FieldsSeq(list) {
				conn := pipeEnd{remote: net.TCPAddrFromAddrPort(netip.AddrPortFrom(netip.MustParseAddr(ip), 1))}
				assert.Equal(t, want, New(cfg).allows(remoteIP(conn)), "%s with %q", ip, tt.allow)
			}
		}
	}
}

func TestRefusalsAreAllCountedButNotAllLogged(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		listener := newPipes()
		r := start(t, setup{Config: Config{Listeners: []net.Listener{listener}}})
		for range 100 {
			listener.dial(t, "192.0.2.1").expectEnd("")
		}
		assert.Equal(t, 100, r.refusals(metrics.RefusedAddress))
		assert.Equal(t, 20, strings.Count(r.log.String(), "--allow"))
		time.Sleep(time.Minute)
		listener.dial(t, "192.0.2.1").expectEnd("")
		assert.Contains(t, r.log.String(), "lines_skipped=80")
	})
}

func TestServersShareTheConnectionLimit(t *testing.T) {
	cfg := Config{Limit: NewLimit(2)}
	a, b := start(t, setup{Config: cfg}), start(t, setup{Config: cfg})
	first, second := a.dial().send(atrLine).expect(atrReply), b.dial().send(atrLine).expect(atrReply)
	// The reset can come as early as the dial.
	if conn, err := net.Dial("tcp", a.addr); err == nil {
		newPeer(t, conn).expectReset()
	}
	assert.Equal(t, 1, a.refusals(metrics.RefusedConnections))
	first.send(serialLine + closeLine).expect(serialReply)
	second.closeWrite().expectEnd("")
	a.dial().send(atrLine).expect(atrReply)
}

func TestASecondClientNeverGetsTheVerifiedPIN(t *testing.T) {
	for name, leave := range map[string]func(first peer){
		"after CT_CLOSE":  func(first peer) { first.send(closeLine) },
		"after a hang-up": func(first peer) { _ = first.Close() },
		"after a silence": func(peer) { time.Sleep(30 * time.Second) },
		"when it stalls":  func(first peer) { first.send(serialLine) },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				listener := newPipes()
				start(t, setup{Config: Config{Listeners: []net.Listener{listener}}})
				first := listener.dial(t, "127.0.0.1").send(verifyLine + updateLine).expect(okReply + okReply)
				second := listener.dial(t, "127.0.0.2").send(closeLine + updateLine).expect("\x15\x20")
				first.send(updateLine).expect(okReply)
				leave(first)
				second.send(updateLine).expect(deniedReply)
			})
		})
	}
}

func TestOneConnectionPerCommandKeepsTheSession(t *testing.T) {
	r := start(t, setup{})
	r.dial().send(verifyLine).closeWrite().expectEnd(okReply)
	r.dial().send(updateLine).closeWrite().expectEnd(okReply)
	r.dial().send(closeLine).closeWrite().expectEnd("")
	r.dial().send(updateLine).closeWrite().expectEnd(deniedReply)
}

func TestAClientThatDoesNotReadIsDroppedAndLosesTheCard(t *testing.T) {
	t.Parallel()
	r := start(t, setup{quiet: true})
	client := r.dial().send(verifyLine).expect(okReply)
	flood := strings.Repeat("! U1 S-CARD ASCII CT_DATA 10 00B00000FF\n", 1000)
	var err error
	for err == nil {
		_, err = io.WriteString(client, flood)
	}
	assert.NotErrorIs(t, err, os.ErrDeadlineExceeded)
	assert.Equal(t, 1, r.refusals(metrics.RefusedSlowClient))
	r.dial().send(updateLine).expect(deniedReply)
}

// certificate is self-signed, so its file also serves as an authority's.
type certificate struct {
	certFile, keyFile string
	pem               []byte
	pair              tls.Certificate
}

func newCertificate(t *testing.T, name string) certificate {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	require.NoError(t, err)
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	template.Subject.CommonName = name
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	require.NoError(t, err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	require.NoError(t, err)
	c := certificate{
		pem:  pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}),
		pair: tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key},
	}
	c.certFile = writeFile(t, string(c.pem))
	c.keyFile = writeFile(t, string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER})))
	return c
}

func writeFile(t *testing.T, content string) string {
	path := filepath.Join(t.TempDir(), "file.pem")
	require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func (r *rig) dialTLS(server certificate, client ...tls.Certificate) peer {
	config := &tls.Config{RootCAs: x509.NewCertPool(), ServerName: "127.0.0.1", Certificates: client}
	config.RootCAs.AppendCertsFromPEM(server.pem)
	return newPeer(r.t, tls.Client(r.dial().talker.(net.Conn), config))
}

func TestTLS(t *testing.T) {
	server := newCertificate(t, "gateway")
	config, err := LoadTLS(server.certFile, server.keyFile, "")
	require.NoError(t, err)
	r := start(t, setup{Config: Config{TLS: config}})
	r.dialTLS(server).send(atrLine + serialLine + closeLine).closeWrite().expectEnd(atrReply + serialReply)

	r.dialTLS(server).send("POST / HTTP/1.1\r\n\r\n" + serialLine).expectReset()
	got, _ := r.dial().send(serialLine).rest()
	assert.NotContains(t, got, serialReply)
	assert.Equal(t, 1, r.refusals(metrics.RefusedTLS))
	assert.Len(t, r.apdus.all(), 1)
}

func TestClientCertificates(t *testing.T) {
	server, alice, bob := newCertificate(t, "gateway"), newCertificate(t, "alice"), newCertificate(t, "bob")
	savedOnWindows := "\xEF\xBB\xBF" + strings.ReplaceAll(string(alice.pem)+string(bob.pem), "\n", "\r\n")
	config, err := LoadTLS(server.certFile, server.keyFile, writeFile(t, savedOnWindows))
	require.NoError(t, err)
	r := start(t, setup{Config: Config{TLS: config}})

	for _, stranger := range [][]tls.Certificate{nil, {newCertificate(t, "alice").pair}} {
		client := r.dialTLS(server, stranger...)
		_, _ = io.WriteString(client, serialLine) // the alert may come first
		client.expectReset()
	}
	r.eventually(func() bool { return r.refusals(metrics.RefusedTLS) == 2 })
	assert.Empty(t, r.apdus.all())

	r.dialTLS(server, alice.pair).send(verifyLine).closeWrite().expectEnd(okReply)
	r.dialTLS(server, alice.pair).send(updateLine).closeWrite().expectEnd(okReply)
	r.dialTLS(server, bob.pair).send(updateLine).closeWrite().expectEnd(deniedReply)
}

func TestASilentTLSClientGivesUpItsPlace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		listener := newPipes()
		r := start(t, setup{Config: Config{Listeners: []net.Listener{listener}, TLS: &tls.Config{}}})
		began := time.Now()
		listener.dial(t, "127.0.0.1").expectEnd("")
		synctest.Wait()
		assert.Equal(t, 5*time.Second, time.Since(began))
		assert.Zero(t, r.metric("scard_connections"))
	})
}

func TestLoadTLSNamesTheCause(t *testing.T) {
	a, b := newCertificate(t, "a"), newCertificate(t, "b")
	locked := writeFile(t, "-----BEGIN ENCRYPTED PRIVATE KEY-----\nAAAA\n-----END ENCRYPTED PRIVATE KEY-----\n")
	for want, files := range map[string][3]string{
		"reading the TLS certificate: open": {a.certFile + "x", a.keyFile},
		"is not a PEM file":                 {a.certFile, writeFile(t, "key")},
		"a PEM file is needed":              {writeFile(t, "\x30\x82\x00\x01\x02\x03\x04\x05\x06\x07\x08"), a.keyFile},
		"does not match":                    {a.certFile, b.keyFile},
		"switched":                          {a.keyFile, a.certFile},
		"has a passphrase":                  {a.certFile, locked},
		"holds no certificate":              {a.certFile, a.keyFile, b.keyFile},
		"reading the client CA: open":       {a.certFile, a.keyFile, b.certFile + "x"},
	} {
		_, err := LoadTLS(files[0], files[1], files[2])
		assert.ErrorContains(t, err, want)
	}
}
