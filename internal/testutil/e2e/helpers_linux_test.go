package e2e

import (
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/internal/sim"
	"scardgw/internal/sim/chipdrive"
	"scardgw/internal/testutil/program"
)

const patience, anyPort = program.Patience, program.AnyPort

func runToEnd(tb testing.TB, args ...string) (output string, exitCode int) {
	return program.Build(tb).Run(tb, args...)
}

func serve(tb testing.TB, args ...string) program.Gateway {
	return program.Build(tb).Serve(tb, args...)
}

func serveWith(tb testing.TB, args ...string) program.Gateway {
	return program.Build(tb).ServeWith(tb, args...)
}

func simulate(tb testing.TB, link string, args ...string) *program.Process {
	return program.Build(tb).Simulate(tb, link, args...)
}

func dial(tb testing.TB, addr string) *net.TCPConn {
	conn, err := net.DialTimeout("tcp", addr, patience)
	require.NoError(tb, err)
	tb.Cleanup(func() { _ = conn.Close() })
	require.NoError(tb, conn.SetDeadline(time.Now().Add(patience)))
	return conn.(*net.TCPConn)
}

// netcat sends text as "nc -N" does, and returns all that comes back, in hex.
func netcat(tb testing.TB, addr, text string) string {
	conn := dial(tb, addr)
	_, err := io.WriteString(conn, text)
	require.NoError(tb, err)
	require.NoError(tb, conn.CloseWrite())
	reply, err := io.ReadAll(conn)
	require.NoError(tb, err)
	return fmt.Sprintf("%X", reply)
}

// converse sends text and checks the reply, given in hex.
func converse(tb testing.TB, conn io.ReadWriter, text, want string) {
	tb.Helper()
	_, err := io.WriteString(conn, text)
	require.NoError(tb, err)
	reply := make([]byte, len(want)/2)
	_, err = io.ReadFull(conn, reply)
	require.NoError(tb, err)
	require.Equal(tb, want, fmt.Sprintf("%X", reply))
}

// ownReader is a CHIPDRIVE on a pseudo-terminal that the test itself holds.
func ownReader(tb testing.TB, cfg chipdrive.Config, opts sim.Options, card sim.Card) (*sim.Line, string) {
	line := sim.NewLine(chipdrive.New(cfg), opts)
	line.Insert(0, card)
	pty, err := sim.ServePTY(line, "")
	require.NoError(tb, err)
	tb.Cleanup(func() { _ = pty.Close() })
	return line, pty.Device()
}

func writeFile(tb testing.TB, text string) string {
	path := filepath.Join(tb.TempDir(), "scardgw.yaml")
	require.NoError(tb, os.WriteFile(path, []byte(text), 0o600))
	return path
}
