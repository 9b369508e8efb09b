package program

import (
	"context"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

const (
	// Patience bounds every wait. Nothing waits that long in a test that passes.
	Patience = time.Minute
	// AnyPort is a free port on loopback.
	AnyPort = "127.0.0.1:0"
)

// Program is a built program, and the way to run it.
type Program struct {
	Path     string
	Launcher []string            // what runs it, such as an emulator; empty for none
	Env      []string            // added to the test's own, from which SCARDGW_ variables are removed
	User     *syscall.Credential // nil for the test's own
}

// Unprivileged returns a program that does not run as root, even if the test does.
func (p Program) Unprivileged(tb testing.TB) Program {
	if os.Geteuid() != 0 {
		return p
	}
	// Only root may be able to reach the module's folder.
	dir := tb.TempDir()
	require.NoError(tb, os.Chmod(filepath.Dir(dir), 0o755))
	Output(tb, exec.Command("install", p.Path, dir))
	const nobody = 65534
	p.Path, p.User = filepath.Join(dir, filepath.Base(p.Path)), &syscall.Credential{Uid: nobody, Gid: nobody}
	return p
}

// Command returns a command that is killed when ctx or the test process ends.
func (p Program) Command(ctx context.Context, args ...string) *exec.Cmd {
	words := slices.Concat(p.Launcher, []string{p.Path}, args)
	cmd := exec.CommandContext(ctx, words[0], words[1:]...)
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "SCARDGW_") })
	if os.Getenv(isolatedVariable) == "" { // keep doctor away from the machine's own pcscd and CUPS
		cmd.Env = append(cmd.Env, "PCSCLITE_CSOCK_NAME=/nonexistent", "CUPS_SERVER=/nonexistent")
	}
	cmd.Env = append(cmd.Env, p.Env...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Credential: p.User}
	return cmd
}

// Run runs the program to its end, and returns all that it printed.
func (p Program) Run(tb testing.TB, args ...string) (output string, exitCode int) {
	tb.Helper()
	process := p.Start(tb, args...)
	exitCode = process.Wait()
	return process.Log(), exitCode
}

// Start runs the program until the test ends.
func (p Program) Start(tb testing.TB, args ...string) *Process {
	tb.Helper()
	return Start(tb, p.Command(tb.Context(), args...))
}

// Simulate starts "scardgw sim", and returns once its port is at link.
func (p Program) Simulate(tb testing.TB, link string, args ...string) *Process {
	tb.Helper()
	simulator := p.Start(tb, append([]string{"sim", "--link", link}, args...)...)
	simulator.Await(1, "use it with")
	return simulator
}

// Gateway is a running "scardgw serve".
type Gateway struct {
	*Process
	Addr string // of its first listener
	URL  string // of its metrics listener, without a path
}

// Serve starts a gateway on free ports, and returns once it listens.
func (p Program) Serve(tb testing.TB, args ...string) Gateway {
	tb.Helper()
	return p.ServeWith(tb, append([]string{"--listen", AnyPort}, args...)...)
}

// ServeWith is Serve for arguments that say where the readers listen.
func (p Program) ServeWith(tb testing.TB, args ...string) Gateway {
	tb.Helper()
	g := Gateway{Process: p.Start(tb, append([]string{"serve", "--metrics-listen", AnyPort}, args...)...)}
	g.URL, g.Addr = g.Await(1, `url"?[=:]"?(http://[\d.:]+)`), g.Listener(1)
	return g
}

// Listener returns the address of the nth listener, counted from 1.
func (g Gateway) Listener(n int) string {
	g.tb.Helper()
	return g.Await(n, `listening for S-CARD.*addr"?[=:]"?([\d.:]+)`)
}

// Get fetches a path from the metrics listener.
func (g Gateway) Get(path string) (status int, body string) {
	g.tb.Helper()
	response, err := (&http.Client{Timeout: Patience}).Get(g.URL + path)
	require.NoError(g.tb, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	require.NoError(g.tb, err)
	return response.StatusCode, string(text)
}
