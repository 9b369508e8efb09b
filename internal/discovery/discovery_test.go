package discovery

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var request = []byte{0x2E, 0x2C, 0x3A, 0x01, 0, 0}

func reader(name, allow string, listeners ...string) Reader {
	r := Reader{Name: name, Firmware: "CGW"}
	if allow != "" {
		r.Allow = []netip.Prefix{netip.MustParsePrefix(allow)}
	}
	for _, l := range listeners {
		r.Listeners = append(r.Listeners, netip.MustParseAddrPort(l))
	}
	return r
}

func text(field []byte) string {
	text, _, _ := bytes.Cut(field, []byte{0})
	return string(text)
}

// announced returns the name and the address in a reply.
func announced(b []byte) string {
	return text(b[13:76]) + " " + netip.AddrPortFrom(netip.AddrFrom4([4]byte(b[332:])), binary.BigEndian.Uint16(b[344:])).String()
}

// onWildcard is a responder with no socket, on a host whose address is 192.0.2.1.
func onWildcard(readers ...Reader) *responder {
	return &responder{readers: readers, bound: netip.IPv4Unspecified(), route: func(asker netip.AddrPort) (netip.Addr, error) {
		if asker.Addr().IsLoopback() {
			return localAddressFor(asker)
		}
		return netip.MustParseAddr("192.0.2.1"), nil
	}}
}

func TestAnAskerHearsOfTheReadersThatItMayUse(t *testing.T) {
	r := onWildcard(
		reader("wildcard", "0.0.0.0/0", "[::]:6101", "[::]:9100"),
		reader("default", "", "127.0.0.1:1"),
		reader("loopback", "192.0.2.0/24", "127.0.0.1:2"),
		reader("two-networks", "192.0.2.0/24", "127.0.0.1:3", "198.51.100.1:4", "192.0.2.1:5"),
		reader("routed", "::ffff:192.0.2.0/120", "[2001:db8::1]:6", "198.51.100.1:7"),
		reader("IPv6", "0.0.0.0/0", "[::1]:8"),
	)
	for asker, want := range map[string][]string{
		"127.0.0.1:5000":   {"wildcard 127.0.0.1:6101", "default 127.0.0.1:1"},
		"192.0.2.7:5000":   {"wildcard 192.0.2.1:6101", "two-networks 192.0.2.1:5", "routed 198.51.100.1:7"},
		"203.0.113.7:5000": {"wildcard 192.0.2.1:6101"},
		"192.0.2.7:0":      nil, "255.255.255.255:5000": nil, "224.0.0.1:5000": nil, "0.0.0.0:5000": nil,
	} {
		var got []string
		for _, b := range r.answer(time.Now(), request, netip.MustParseAddrPort(asker)) {
			got = append(got, announced(b))
		}
		assert.Equal(t, want, got, asker)
	}
	r.route = func(netip.AddrPort) (netip.Addr, error) { return netip.Addr{}, errors.New("no route") }
	assert.Empty(t, r.answer(time.Now(), request, netip.MustParseAddrPort("192.0.2.8:5000")))
}

func TestRateLimit(t *testing.T) {
	r, now := onWildcard(reader("a", "192.0.2.0/24", "[::]:1"), reader("b", "192.0.2.0/24", "[::]:2")), time.Now()
	ask := func(times int, ip ...byte) (replies int) {
		for port := range uint16(times) {
			replies += len(r.answer(now, request, netip.AddrPortFrom(netip.AddrFrom4([4]byte(ip)), 1+port)))
		}
		return replies
	}
	assert.Zero(t, ask(1000, 203, 0, 113, 1), "a stranger gets nothing, and uses nothing up")
	total := ask(1000, 192, 0, 2, 2)
	assert.Equal(t, 8, total)
	assert.Equal(t, 2, ask(1, 192, 0, 2, 3), "one asker does not silence another")
	for host := range byte(200) {
		total += ask(10, 192, 0, 2, 4+host)
	}
	assert.Equal(t, 128, total+2)
	now = now.Add(time.Second)
	assert.Equal(t, 2, ask(1, 192, 0, 2, 2))
}

func TestALongNameStaysInItsField(t *testing.T) {
	b := reply(Reader{Name: "x" + strings.Repeat("é", 40), Firmware: strings.Repeat("C", 40)}, netip.MustParseAddrPort("127.0.0.1:1"))
	assert.Equal(t, "x"+strings.Repeat("é", 30), text(b[13:]))
	assert.Equal(t, strings.Repeat("C", 15), text(b[108:]))
}

func TestOnlyRequestsAreAnswered(t *testing.T) {
	conn, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	require.NoError(t, err)
	ctx, stop := context.WithCancel(t.Context())
	served := make(chan error)
	go func() {
		served <- Serve(ctx, conn, []Reader{reader("a", "", "[::]:6101"), reader("b", "", "127.0.0.1:9100")}, slog.New(slog.DiscardHandler))
	}()
	app, err := net.DialUDP("udp4", nil, conn.LocalAddr().(*net.UDPAddr))
	require.NoError(t, err)
	defer app.Close()
	require.NoError(t, app.SetDeadline(time.Now().Add(time.Minute)))

	want := make([]byte, 396)
	for at, field := range map[int]string{
		0: "\x3A\x2C\x2E\x04", 8: "ZBR", 13: "a", 76: "scardgw", 108: "CGW", 188: "CA978112CA1B", 323: "\x01",
		332: "\x7F\x00\x00\x01\xFF", 344: "\x17\xD5", 351: "\x02", 355: "\x02",
	} {
		copy(want[at:], field)
	}
	others := [][]byte{{}, request[:5], append(request[:6:6], 0), want, make([]byte, 9000), []byte("! U1 S-CARD CT_ATR\r\n")}
	long := []byte{0x2E, 0x2C, 0x3A, 0x01, 0, 0, 0, 1, 0xA4, 0xED, 0, 0, 0}
	for _, datagram := range others {
		assert.Empty(t, onWildcard(reader("a", "", "[::]:1")).answer(time.Now(), datagram, netip.MustParseAddrPort("127.0.0.1:1")))
	}
	for _, datagram := range append(others, request, long) {
		_, err := app.Write(datagram)
		require.NoError(t, err)
	}
	receive := func() []byte {
		b := make([]byte, 1000)
		n, err := app.Read(b)
		require.NoError(t, err)
		return b[:n]
	}
	for range 2 {
		assert.Equal(t, want, receive())
		assert.Equal(t, "b 127.0.0.1:9100", announced(receive()))
	}
	stop()
	require.NoError(t, <-served)
}
