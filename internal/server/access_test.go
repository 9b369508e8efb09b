package server

import (
	"crypto/tls"
	"crypto/x509"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/pemfile"
	"scardgw/internal/testutil/certs"
	"scardgw/metrics"
)

func TestWhoIsAllowed(t *testing.T) {
	withCerts := &tls.Config{ClientAuth: tls.RequireAndVerifyClientCert}
	for _, tt := range []struct {
		allow   string
		tls     *tls.Config
		yes, no string
	}{
		{"", nil, "127.0.0.1 127.9.9.9 ::1 ::ffff:127.0.0.1", "192.0.2.1 2001:db8::1"},
		{"", &tls.Config{}, "127.0.0.1", "192.0.2.1"},
		{"", withCerts, "127.0.0.1 192.0.2.1", ""},
		{"192.0.2.0/25", withCerts, "192.0.2.127 ::ffff:192.0.2.1", "192.0.2.128 127.0.0.1 ::1"},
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

func TestAStrangerIsRefusedAndCounted(t *testing.T) {
	onPipes(t, setup{}, func(t *testing.T, r *rig, listener *pipes) {
		for range 100 {
			listener.dial(t, "192.0.2.1").expectEnd("")
		}
		assert.Equal(t, 100, r.refusals(metrics.RefusedAddress))
		assert.Contains(t, r.log.String(), "--allow")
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

func (r *rig) dialTLS(server certs.Certificate, client ...tls.Certificate) peer {
	config := &tls.Config{RootCAs: x509.NewCertPool(), ServerName: "127.0.0.1", Certificates: client}
	config.RootCAs.AppendCertsFromPEM(server.PEM)
	return newPeer(r.t, tls.Client(r.dial().talker.(net.Conn), config))
}

func TestTLS(t *testing.T) {
	server := certs.New(t, "gateway", time.Hour)
	files, err := pemfile.LoadServer(server.CertFile, server.KeyFile, "")
	require.NoError(t, err)
	r := start(t, setup{Config: Config{TLS: files.Config(slog.New(slog.DiscardHandler))}})
	r.dialTLS(server).send(atrLine + serialLine + closeLine).closeWrite().expectEnd(atrReply + serialReply)

	r.dialTLS(server).send("POST / HTTP/1.1\r\n\r\n" + serialLine).expectReset()
	got, _ := r.dial().send(serialLine).rest()
	assert.NotContains(t, got, serialReply)
	assert.Equal(t, 1, r.refusals(metrics.RefusedTLS))
	assert.Len(t, r.apdus.all(), 1)
}

func TestClientCertificates(t *testing.T) {
	server, alice, bob := certs.New(t, "gateway", time.Hour), certs.New(t, "alice", time.Hour), certs.New(t, "bob", time.Hour)
	savedOnWindows := "\xEF\xBB\xBF" + strings.ReplaceAll(string(alice.PEM)+string(bob.PEM), "\n", "\r\n")
	files, err := pemfile.LoadServer(server.CertFile, server.KeyFile, certs.WriteFile(t, savedOnWindows))
	require.NoError(t, err)
	r := start(t, setup{Config: Config{TLS: files.Config(slog.New(slog.DiscardHandler))}})

	for _, stranger := range [][]tls.Certificate{nil, {certs.New(t, "alice", time.Hour).Pair}} {
		client := r.dialTLS(server, stranger...)
		_, _ = io.WriteString(client, serialLine) // the alert may come first
		client.expectReset()
	}
	r.eventually(func() bool { return r.refusals(metrics.RefusedTLS) == 2 })
	assert.Empty(t, r.apdus.all())

	r.dialTLS(server, alice.Pair).send(verifyLine).closeWrite().expectEnd(okReply)
	r.dialTLS(server, alice.Pair).send(updateLine).closeWrite().expectEnd(okReply)
	r.dialTLS(server, bob.Pair).send(updateLine).closeWrite().expectEnd(deniedReply)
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

func TestChangedTLSFilesApplyToTheNextConnection(t *testing.T) {
	old, renewed := certs.New(t, "old", time.Hour), certs.New(t, "renewed", time.Hour)
	alice, bob := certs.New(t, "alice", time.Hour), certs.New(t, "bob", time.Hour)
	files, err := pemfile.LoadServer(old.CertFile, old.KeyFile, alice.CertFile)
	require.NoError(t, err)
	var log text
	r := start(t, setup{Config: Config{TLS: files.Config(slog.New(slog.NewTextHandler(&log, nil)))}})

	require.NoError(t, os.Rename(renewed.CertFile, old.CertFile))
	for range 2 {
		r.dialTLS(old, alice.Pair).send(serialLine + closeLine).expect(serialReply)
	}
	assert.Equal(t, 1, strings.Count(log.String(), "the old ones stay"), "while the key is the old one")

	require.NoError(t, os.Rename(renewed.KeyFile, old.KeyFile))
	require.NoError(t, os.Rename(bob.CertFile, alice.CertFile))
	r.dialTLS(renewed, bob.Pair).send(serialLine + closeLine).expect(serialReply)
	withdrawn := r.dialTLS(renewed, alice.Pair)
	_, _ = io.WriteString(withdrawn, serialLine) // the alert may come first
	withdrawn.expectReset()
}
