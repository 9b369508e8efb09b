package e2e

import (
	"encoding/binary"
	"io"
	"net"
	"net/netip"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/internal/testutil/program"
)

func TestAnAppFindsTheGatewayAndConnects(t *testing.T) {
	t.Parallel()
	gateway := program.Build(t).Serve(t, "--discovery-listen", program.AnyPort)
	ask := func(network, addr, request string, replySize int) []byte {
		conn, err := net.Dial(network, addr)
		require.NoError(t, err)
		defer conn.Close()
		require.NoError(t, conn.SetDeadline(time.Now().Add(program.Patience)))
		_, err = io.WriteString(conn, request)
		require.NoError(t, err)
		reply := make([]byte, replySize)
		_, err = io.ReadFull(conn, reply)
		require.NoError(t, err)
		return reply
	}
	reply := ask("udp4", gateway.Await(1, `udp=(\S+)`), "\x2E\x2C\x3A\x01\x00\x00", 396)
	found := netip.AddrPortFrom(netip.AddrFrom4([4]byte(reply[332:])), binary.BigEndian.Uint16(reply[344:])).String()
	require.Equal(t, gateway.Addr, found)
	const name = `{"appl.name":"CSCARDGW"}`
	require.Equal(t, name, string(ask("tcp", found, `{}{"appl.name":null}`, len(name))))
	require.Zero(t, gateway.Stop(syscall.SIGTERM))
}
