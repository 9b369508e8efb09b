package bridge

import (
	"context"
	"log/slog"
	"net"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/internal/cli/remote"
	"scardgw/internal/testutil/hextest"
	"scardgw/internal/testutil/program"
	"scardgw/scard"
)

// BenchmarkAddedTime sends one APDU by turns through the bridge and with a
// scard.Client, each to a gateway of its own. The target is 2 ms added.
func BenchmarkAddedTime(b *testing.B) {
	const apdu, response = "8010000008", "C91C92AA6619A0009000"
	scardgw := program.Build(b)
	client, err := scard.Dial(b.Context(), scardgw.Serve(b).Addr, nil)
	require.NoError(b, err)
	defer client.Close()
	_, err = client.ATR(b.Context())
	require.NoError(b, err)
	reader := bridgeTo(b, scardgw.Serve(b).Addr)
	reader.tell("01")
	reader.ask("04")

	var direct, bridged time.Duration
	for b.Loop() {
		start := time.Now()
		_, err := client.Transmit(b.Context(), hextest.Bytes(apdu))
		direct += time.Since(start)
		require.NoError(b, err)

		start = time.Now()
		got := reader.ask(apdu)
		bridged += time.Since(start)
		require.Equal(b, response, got)
	}
	each := func(total time.Duration) float64 { return total.Seconds() * 1000 / float64(b.N) }
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(each(direct), "direct-ms")
	b.ReportMetric(each(bridged-direct), "added-ms")
}

// bridgeTo runs a bridge from a gateway to a mock vpcd on loopback.
func bridgeTo(b *testing.B, gateway string) slot {
	listener, err := net.Listen("tcp", program.AnyPort)
	require.NoError(b, err)
	defer listener.Close()
	bridge, err := New(Options{
		Gateway: remote.Options{Addr: gateway, Timeout: program.Patience}, VPCD: listener.Addr().String(),
	}, slog.New(slog.DiscardHandler))
	require.NoError(b, err)
	ctx, stop := context.WithCancel(b.Context())
	var running sync.WaitGroup
	running.Go(func() { bridge.Run(ctx) })
	b.Cleanup(func() { stop(); running.Wait() })

	conn, err := listener.Accept()
	require.NoError(b, err)
	b.Cleanup(func() { _ = conn.Close() })
	require.NoError(b, conn.(*net.TCPConn).SetNoDelay(false)) // as in vpcd
	return slot{b, conn}
}
