//go:build interop

package e2e

import (
	"context"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/sim/chipdrive"
	"scardgw/internal/testutil/program"
)

const tutorial = "../../../docs/tutorial.md"

// TestTheTutorial types the whole page into one shell, on the ports that it names.
func TestTheTutorial(t *testing.T) {
	t.Parallel()
	built := program.Build(t)
	if !program.Isolate(t) {
		return
	}
	page, err := os.ReadFile(tutorial)
	require.NoError(t, err)
	var script, want strings.Builder
	for _, block := range consoleBlock.FindAllStringSubmatch(string(page), -1) {
		for _, step := range prompt.Split(block[1], -1)[1:] {
			line, output, _ := strings.Cut(step, "\n")
			script.WriteString("echo '$'\n" + line + "\n")
			want.WriteString("$\n" + output)
		}
	}
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	shell := exec.CommandContext(ctx, "bash", "-c", script.String()+"wait")
	shell.Dir = t.TempDir()
	shell.Env = append(os.Environ(), "PATH="+filepath.Dir(built.Path)+":"+os.Getenv("PATH"))
	shell.WaitDelay = patience / 10
	got, err := shell.CombinedOutput()
	assert.Equal(t, want.String(), strings.ReplaceAll(string(got), "\r\n", "\n"))
	require.NoError(t, err)

	log, err := os.ReadFile(filepath.Join(shell.Dir, "gateway.log"))
	require.NoError(t, err)
	assert.Equal(t, 3, strings.Count(string(log), "command failed"))
	assert.NotContains(t, string(log), "31323334")
}

func runExampleClient(t *testing.T, addr string) (output string, exitCode int) {
	host, port, err := net.SplitHostPort(addr)
	require.NoError(t, err)
	client := program.Start(t, exec.CommandContext(t.Context(), "python3", "../../../docs/examples/client.py", host, port))
	exitCode = client.Wait()
	return strings.TrimSpace(client.Log()), exitCode
}

func TestTheExampleClient(t *testing.T) {
	t.Parallel()
	t.Run("reads the serial number", func(t *testing.T) {
		g := serve(t, "--require-atr", "--resume-timeout", "0s")
		output, exitCode := runExampleClient(t, g.Addr)
		assert.Equal(t, "C91C92AA6619A000", output)
		assert.Zero(t, exitCode)
	})
	t.Run("starts again after NAK 22", func(t *testing.T) {
		mishaps := make(chan card.Mishap, 1)
		mishaps <- card.MuteAfter
		close(mishaps)
		_, device := ownReader(t, chipdrive.Config{}, sim.Options{},
			card.New(card.Config{ATR: card.ZebraATR(), Mishap: func([]byte) card.Mishap { return <-mishaps }}))
		g := serve(t, "--reader", "towitoko:"+device, "--command-timeout", "1s")
		output, _ := runExampleClient(t, g.Addr)
		assert.Equal(t, "C91C92AA6619A000", output)
		g.Await(1, "code=0x22")
	})
	t.Run("names a NAK", func(t *testing.T) {
		output, exitCode := runExampleClient(t, serve(t, "--reader", "sim:none").Addr)
		assert.Equal(t, "client.py: NAK 10", output)
		assert.Equal(t, 1, exitCode)
	})
	t.Run("resets the connection at its deadline", func(t *testing.T) {
		mute, err := net.Listen("tcp", anyPort)
		require.NoError(t, err)
		defer mute.Close()
		output, _ := runExampleClient(t, mute.Addr().String())
		assert.Equal(t, "client.py: timed out", output)
		conn, err := mute.Accept()
		require.NoError(t, err)
		defer conn.Close()
		_, err = io.ReadAll(conn)
		assert.ErrorIs(t, err, syscall.ECONNRESET)
	})
}
