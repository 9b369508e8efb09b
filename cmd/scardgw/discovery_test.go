package main

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/config"
)

func TestDiscoveryProblem(t *testing.T) {
	listening := func(addr config.Address) config.Reader { return config.Reader{Listen: []config.Address{addr}} }
	withTLS := listening(":6101")
	withTLS.TLS.CertFile = "cert.pem"
	problem := func(addr config.Address, readers ...config.Reader) string {
		cause, _ := discoveryProblem(config.Config{DiscoveryListen: addr, Readers: readers})
		return cause
	}
	assert.Contains(t, problem(":4201", listening("127.0.0.1:1"), listening("[2001:db8::1]:1"), withTLS, config.Reader{}), "no reader")
	assert.Contains(t, problem("192.0.2.1:4201", listening(":1")), "no broadcasts")
	for _, addr := range []config.Address{":1", "[::]:1", "192.0.2.1:1", "gw.example:1"} {
		assert.Empty(t, problem("0.0.0.0:4201", withTLS, listening(addr)), addr)
	}
}

func TestDoctorFindsTheDiscoveryPortTaken(t *testing.T) {
	taken, err := bindDiscovery("127.0.0.1:0")
	require.NoError(t, err)
	defer taken.Close()
	var d doctor
	d.checkDiscovery(config.Config{DiscoveryListen: config.Address(taken.LocalAddr().String())})
	assert.Equal(t, verdictFail, d.findings[0].Verdict)
	assert.Contains(t, d.findings[0].Detail, "in use by another program")
}

func TestReadersOnOneAddressAreNamed(t *testing.T) {
	reader := func(name, allow string, listen ...config.Address) config.Reader {
		return config.Reader{Name: name, Listen: listen, Allow: []netip.Prefix{netip.MustParsePrefix(allow)}}
	}
	const lan = "192.0.2.0/24"
	withTLS := reader("tls", lan, ":1")
	withTLS.TLS.CertFile = "cert.pem"
	for _, c := range []struct {
		first, second config.Reader
		isHidden      bool
	}{
		{reader("a", lan, ":1"), reader("b", "192.0.2.7/32", "[::]:2"), true},
		{reader("a", lan, "192.0.2.1:1"), reader("b", lan, "192.0.2.1:2"), true},
		{reader("a", lan, "192.0.2.1:1"), reader("b", lan, "0.0.0.0:2"), true},
		{reader("a", lan, "127.0.0.1:1"), reader("b", lan, "127.0.0.1:2"), true},
		{reader("a", lan, "192.0.2.1:1", "127.0.0.1:1"), reader("b", lan, "192.0.2.2:1", "127.0.0.1:2"), false},
		{reader("a", lan, ":1"), reader("b", "198.51.100.0/24", ":2"), false},
		{reader("a", lan, ":1"), reader("b", lan, "[2001:db8::1]:2"), false},
		{withTLS, reader("b", lan, ":2"), false},
	} {
		var d doctor
		d.checkDiscovery(config.Config{DiscoveryListen: "127.0.0.1:0", Readers: []config.Reader{c.first, c.second}})
		last := d.findings[len(d.findings)-1]
		assert.Equal(t, c.isHidden, strings.HasPrefix(last.Detail, `"b" shares its IP address with "a"`), "%v and %v", c.first.Listen, c.second.Listen)
	}
}
