package e2e

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/internal/sim"
	"scardgw/internal/sim/chipdrive"
)

// patience bounds every wait. Nothing waits that long in a test that passes.
const patience = 30 * time.Second

var program string

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "scardgw-e2e")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	program = filepath.Join(dir, "scardgw")
	build := exec.Command("go", "build", "-o", program, "scardgw/cmd/scardgw")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		log.Panicf("building the program: %v\n%s", err, out)
	}
	m.Run()
}

// noteSources looks at the program's files during the run. The test cache knows
// nothing of the build, and would otherwise keep a result after they change.
var noteSources = sync.OnceFunc(func() {
	_ = filepath.Walk("../../..", func(_ string, info os.FileInfo, err error) error {
		if err == nil && (info.Name() == ".git" || info.Name() == "dist") {
			return filepath.SkipDir
		}
		return nil
	})
})

func command(ctx context.Context, args ...string) *exec.Cmd {
	noteSources()
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "SCARDGW_") })
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return cmd
}

// runToEnd returns a command's output and exit code.
func runToEnd(t *testing.T, args ...string) (string, int) {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	cmd := command(ctx, args...)
	out, _ := cmd.CombinedOutput()
	return string(out), cmd.ProcessState.ExitCode()
}

// process is the program, running in the background.
type process struct {
	tb    testing.TB
	cmd   *exec.Cmd
	grew  chan struct{}
	ended chan struct{}

	mu     sync.Mutex
	output strings.Builder
}

func start(tb testing.TB, args ...string) *process {
	p := &process{tb: tb, cmd: command(tb.Context(), args...), grew: make(chan struct{}, 1), ended: make(chan struct{})}
	pipe, err := p.cmd.StdoutPipe()
	require.NoError(tb, err)
	p.cmd.Stderr = p.cmd.Stdout
	require.NoError(tb, p.cmd.Start())
	go func() {
		defer close(p.ended)
		for lines := bufio.NewScanner(pipe); lines.Scan(); {
			p.mu.Lock()
			p.output.WriteString(lines.Text() + "\n")
			p.mu.Unlock()
			select {
			case p.grew <- struct{}{}:
			default:
			}
		}
		_ = p.cmd.Wait()
	}()
	tb.Cleanup(func() { <-p.ended })
	return p
}

func (p *process) log() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.output.String()
}

// await waits for the nth match in the output, and returns its last group.
func (p *process) await(n int, pattern string) string {
	p.tb.Helper()
	re, timeout := regexp.MustCompile(pattern), time.After(patience)
	for over := false; ; {
		if found := re.FindAllStringSubmatch(p.log(), n); len(found) == n {
			return found[n-1][re.NumSubexp()]
		}
		require.False(p.tb, over, "no match %d of %s in:\n%s", n, pattern, p.log())
		select {
		case <-p.grew:
		case <-p.ended:
			over = true
		case <-timeout:
			over = true
		}
	}
}

func (p *process) signal(s os.Signal) { require.NoError(p.tb, p.cmd.Process.Signal(s)) }

// stop sends a signal and returns the exit code.
func (p *process) stop(s os.Signal) int {
	p.signal(s)
	return p.wait()
}

func (p *process) wait() int {
	select {
	case <-p.ended:
	case <-time.After(patience):
		p.tb.Fatalf("still running:\n%s", p.log())
	}
	return p.cmd.ProcessState.ExitCode()
}

// gateway is a running "scardgw serve".
type gateway struct {
	*process
	addr, url string
}

const anyPort = "127.0.0.1:0"

func serve(tb testing.TB, args ...string) gateway {
	return serveWith(tb, append([]string{"--listen", anyPort}, args...)...)
}

func serveWith(tb testing.TB, args ...string) gateway {
	g := gateway{process: start(tb, append([]string{"serve", "--metrics-listen", anyPort}, args...)...)}
	g.url, g.addr = g.await(1, `url"?[=:]"?(http://[\d.:]+)`), g.listener(1)
	return g
}

func (g gateway) listener(n int) string { return g.await(n, `listening.*addr"?[=:]"?([\d.:]+)`) }

func (g gateway) get(path string) (int, string) {
	response, err := (&http.Client{Timeout: patience}).Get(g.url + path)
	require.NoError(g.tb, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	require.NoError(g.tb, err)
	return response.StatusCode, string(body)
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

// simulate runs "scardgw sim" with its link at path.
func simulate(tb testing.TB, path string, args ...string) *process {
	p := start(tb, append([]string{"sim", "--link", path}, args...)...)
	p.await(1, "use it with")
	return p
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
