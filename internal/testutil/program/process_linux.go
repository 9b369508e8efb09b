package program

import (
	"bytes"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// Process is any program that runs in the background.
type Process struct {
	tb     testing.TB
	cmd    *exec.Cmd
	output output
	ended  chan struct{}
}

// output collects what a process prints.
type output struct {
	grew chan struct{}

	mu   sync.Mutex
	text []byte
}

func (o *output) Write(b []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.text = append(o.text, b...)
	select {
	case o.grew <- struct{}{}:
	default:
	}
	return len(b), nil
}

// Start runs cmd, and kills it when the test ends. A test that fails shows its output.
func Start(tb testing.TB, cmd *exec.Cmd) *Process {
	tb.Helper()
	p := &Process{tb: tb, cmd: cmd, output: output{grew: make(chan struct{}, 1)}, ended: make(chan struct{})}
	cmd.Stdout, cmd.Stderr = &p.output, &p.output
	cmd.WaitDelay = 5 * time.Second // a child that it leaves behind may keep the pipe open
	require.NoError(tb, cmd.Start())
	go func() {
		defer close(p.ended)
		_ = cmd.Wait() // Wait reports the exit code
	}()
	tb.Cleanup(func() {
		p.Kill()
		if tb.Failed() {
			tb.Logf("%s:\n%s", cmd, p.Log())
		}
	})
	return p
}

// Output runs a tool that must succeed, and returns what it printed, trimmed.
func Output(tb testing.TB, cmd *exec.Cmd) string {
	tb.Helper()
	text, err := cmd.CombinedOutput()
	require.NoError(tb, err, "%s:\n%s", cmd, text)
	return string(bytes.TrimSpace(text))
}

// PID returns the process's id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Log returns the standard output and error so far.
func (p *Process) Log() string {
	p.output.mu.Lock()
	defer p.output.mu.Unlock()
	return string(p.output.text)
}

// Await waits for the nth match in the output's whole lines, and returns its last group.
func (p *Process) Await(n int, pattern string) string {
	p.tb.Helper()
	re, timeout := regexp.MustCompile(pattern), time.After(Patience)
	for isLastLook := false; ; {
		log := p.Log()
		lines := log[:strings.LastIndexByte(log, '\n')+1]
		if found := re.FindAllStringSubmatch(lines, n); len(found) == n {
			return found[n-1][re.NumSubexp()]
		}
		require.False(p.tb, isLastLook, "no match %d of %s", n, pattern)
		select {
		case <-p.output.grew:
		case <-p.ended:
			isLastLook = true
		case <-timeout:
			isLastLook = true
		}
	}
}

// Signal sends a signal.
func (p *Process) Signal(s os.Signal) { require.NoError(p.tb, p.cmd.Process.Signal(s)) }

// Stop sends a signal, and returns the exit code.
func (p *Process) Stop(s os.Signal) int {
	p.tb.Helper()
	p.Signal(s)
	return p.Wait()
}

// Kill ends the process, if it still runs.
func (p *Process) Kill() {
	_ = p.cmd.Process.Kill()
	<-p.ended
}

// Wait returns the exit code, which is -1 if a signal killed the process.
func (p *Process) Wait() int {
	p.tb.Helper()
	select {
	case <-p.ended:
	case <-time.After(Patience):
		p.tb.Fatalf("%s is still running", p.cmd)
	}
	return p.cmd.ProcessState.ExitCode()
}
