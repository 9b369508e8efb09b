//go:build interop

package e2e

import (
	"fmt"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"scardgw/internal/testutil/program"
)

func requireReadmeReplies(t *testing.T, addr string) {
	t.Helper()
	require.Equal(t, atrReply, netcat(t, addr, atrLine))
	require.Equal(t, fmt.Sprintf("06%X", serialReply[2:]), netcat(t, addr, "! U1 S-CARD ASCII CT_DATA 10 8010000008\r\n"))
	require.Empty(t, netcat(t, addr, closeLine))
}

func TestARM(t *testing.T) {
	for arch, emulator := range map[string][]string{
		"arm":   {"qemu-arm-static", "-cpu", "arm1176"}, // as in the first Raspberry Pi and the Zero
		"arm64": {"qemu-aarch64-static", "-cpu", "cortex-a53"},
	} {
		t.Run(arch, func(t *testing.T) {
			gateway := program.Target{OS: "linux", Arch: arch}.Build(t)
			gateway.Launcher = emulator
			link := filepath.Join(t.TempDir(), "reader")
			simulate(t, link, "towitoko")
			g := gateway.Serve(t, "--reader", "towitoko:"+link)
			g.Await(1, "card inserted")
			requireReadmeReplies(t, g.Addr)
			out, code := gateway.Run(t, "send", "--addr", g.Addr, "--json", "8010000008")
			require.Contains(t, out, `"data": "C91C92AA6619A000"`)
			require.Zero(t, code)
			_, metrics := g.Get("/metrics")
			require.Contains(t, metrics, `scard_commands_total{operation="CT_DATA",reader="default",result="ok"} 2`)
			require.Zero(t, g.Stop(syscall.SIGTERM))
		})
	}
}
