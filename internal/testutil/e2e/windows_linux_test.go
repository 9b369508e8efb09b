//go:build interop

package e2e

import (
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"scardgw/internal/testutil/program"
	"scardgw/internal/testutil/wine"
)

// TestWindows runs the Windows program under Wine, which is not Windows.
func TestWindows(t *testing.T) {
	if !program.Isolate(t) {
		return
	}
	gateway := wine.NewPrefix(t).Gateway(t)
	g := gateway.Serve(t)
	require.Equal(t, atrReply+serialReply, netcat(t, g.Addr, atrLine+serialLine))
	require.Zero(t, g.Stop(syscall.SIGINT))
}
