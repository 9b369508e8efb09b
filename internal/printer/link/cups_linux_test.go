//go:build interop

package link_test

import (
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/printer/link"
	"scardgw/internal/testutil/program"
	"scardgw/internal/testutil/wine"
)

const (
	cupsSocket   = "/run/cups/cups.sock"
	cupsSettings = "Listen " + cupsSocket + `
Browsing No
<Policy default>
<Limit All>
Order deny,allow
</Limit>
</Policy>
`
	cupsFiles = `ServerRoot /run/cups/etc
RequestRoot /run/cups/spool
TempDir /run/cups/spool/tmp
CacheDir /run/cups/cache
StateDir /run/cups
AccessLog /run/cups/access_log
PageLog /run/cups/page_log
ErrorLog stderr
Printcap /run/cups/printcap
`
)

// startCUPS runs a server in the /run that Isolate has made.
func startCUPS(t *testing.T) *program.Process {
	t.Setenv("CUPS_SERVER", cupsSocket)
	for _, dir := range []string{"etc", "spool/tmp", "cache"} {
		require.NoError(t, os.MkdirAll("/run/cups/"+dir, 0o755))
	}
	require.NoError(t, os.WriteFile("/run/cups/etc/cupsd.conf", []byte(cupsSettings), 0o644))
	require.NoError(t, os.WriteFile("/run/cups/etc/cups-files.conf", []byte(cupsFiles), 0o644))
	server := program.Start(t, exec.Command("cupsd", "-f", "-c", "/run/cups/etc/cupsd.conf", "-s", "/run/cups/etc/cups-files.conf"))
	require.Eventually(t, func() bool { _, err := link.Queues(t.Context()); return err == nil }, patience, 50*time.Millisecond)
	return server
}

// addQueue makes a queue, and returns a function that waits for its printer's next job.
func addQueue(t *testing.T, name string) (nextJob func() []byte) {
	printer, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	require.NoError(t, err)
	t.Cleanup(func() { _ = printer.Close() })
	program.Output(t, exec.Command("lpadmin", "-p", name, "-E", "-v", fmt.Sprintf("socket://%s/?snmp=false", printer.Addr())))
	return func() []byte {
		require.NoError(t, printer.SetDeadline(time.Now().Add(patience)))
		conn, err := printer.Accept()
		require.NoError(t, err)
		defer conn.Close()
		require.NoError(t, conn.SetDeadline(time.Now().Add(patience)))
		job, err := io.ReadAll(conn)
		require.NoError(t, err)
		return job
	}
}

// finish ends the job, and returns how the link ended.
func finish(t *testing.T, conn link.Conn) (undelivered int, err error) {
	require.NoError(t, conn.End())
	_, readErr := conn.Read(make([]byte, 1))
	undelivered, err = conn.Undelivered()
	if err == nil {
		require.Equal(t, io.EOF, readErr)
	} else {
		require.Equal(t, err, readErr)
	}
	return undelivered, err
}

func begin(t *testing.T, queue string, job []byte) link.Conn {
	conn := open(t, link.Queue(queue))
	require.NoError(t, writeAll(conn, job))
	return conn
}

func printJob(t *testing.T, queue string, job []byte) {
	undelivered, err := finish(t, begin(t, queue, job))
	require.NoError(t, err)
	require.Zero(t, undelivered)
}

func TestCUPS(t *testing.T) {
	if !program.Isolate(t) {
		return
	}
	t.Setenv("LANG", "de_DE.UTF-8")
	server := startCUPS(t)
	refuses := func(t *testing.T, queue, cause string) {
		_, err := link.Queue(queue).Open(t.Context())
		require.ErrorContains(t, err, cause, queue)
	}
	refuses(t, "Labels", "no such queue")
	nextJob := addQueue(t, "Labels")

	t.Run("a job arrives unchanged, whatever it looks like", func(t *testing.T) {
		for _, job := range [][]byte{everyByte(300_000), []byte("%!PS\n"), []byte("plain\ntext"), {0x1F, 0x8B, 8, 0}} {
			printJob(t, "labels", job)
			assert.Equal(t, job, nextJob())
		}
	})
	t.Run("an empty or a cancelled job makes none", func(t *testing.T) {
		printJob(t, "Labels", nil)
		cancelled := begin(t, "Labels", []byte("cancelled"))
		cancelled.Close()
		require.Error(t, cancelled.End())
		printJob(t, "Labels", []byte("next"))
		assert.Equal(t, "next", string(nextJob()))
	})
	t.Run("a name is only a name", func(t *testing.T) {
		for _, name := range []string{"-h", "Labels,-h", "$(id);`id`&", "Büro"} {
			refuses(t, name, "no such queue")
			nextJob := addQueue(t, name)
			printJob(t, name, []byte(name))
			assert.Equal(t, name, string(nextJob()))
		}
		refuses(t, "Labels -h", "no such queue")
		names, err := link.Queues(t.Context())
		require.NoError(t, err)
		assert.Equal(t, []string{"$(id);`id`&", "-h", "Büro", "Labels", "Labels,-h"}, names)
	})
	t.Run("doctor gives the setting for each queue", func(t *testing.T) {
		out, code := program.Build(t).Run(t, "doctor", "--printer", "queue:Labels")
		assert.Zero(t, code, out)
		assert.Contains(t, out, "--printer 'queue:$(id);`id`&'\n")
		assert.Contains(t, out, "--printer queue:Labels\n")
		assert.Contains(t, out, "ok    printer: queue:Labels accepts jobs")
	})
	t.Run("a queue that rejects jobs is down", func(t *testing.T) {
		conn := begin(t, "Labels", []byte("late"))
		program.Output(t, exec.Command("cupsreject", "Labels"))
		undelivered, err := finish(t, conn)
		require.ErrorContains(t, err, "not accepting jobs")
		assert.Equal(t, len("late"), undelivered)
		refuses(t, "Labels", "rejects jobs")
		program.Output(t, exec.Command("cupsaccept", "Labels"))
	})
	t.Run("a server that hangs holds up no call", func(t *testing.T) {
		conn := begin(t, "Labels", []byte("held"))
		server.Signal(syscall.SIGSTOP)
		require.NoError(t, conn.End())
		refuses(t, "Labels", "does not answer")
		undelivered, err := conn.Undelivered()
		require.NoError(t, err)
		assert.Equal(t, len("held"), undelivered)
		server.Signal(syscall.SIGCONT)
		require.NoError(t, awaitDelivery(conn))
		assert.Equal(t, "held", string(nextJob()))
	})
	server.Stop(syscall.SIGTERM)
	refuses(t, "Labels", "CUPS is not running")
}

// Wine's spooler passes its jobs on to CUPS.
func TestWindowsSpooler(t *testing.T) {
	if !program.Isolate(t) {
		return
	}
	startCUPS(t)
	nextJob := addQueue(t, "Büro")
	gateway, spool := wine.NewPrefix(t).Gateway(t), wine.Path(t.TempDir())
	out, code := gateway.Run(t, "doctor", "--printer", "queue:Büro", "--spool-dir", spool)
	require.Zero(t, code, out)
	assert.Contains(t, out, `--printer "queue:Büro"`)

	// A missing queue is a printer that is down, so its job waits for the next start.
	job := fmt.Appendf(nil, "^XA^GFB,70000,70000,100,%s^FS^XZ", everyByte(70_000))
	g := gateway.Serve(t, "--printer", "queue:Missing", "--spool-dir", spool)
	client, err := net.Dial("tcp", g.Addr)
	require.NoError(t, err)
	defer client.Close()
	_, err = client.Write(job)
	require.NoError(t, err)
	g.Await(1, "printer is down.*no such queue")
	out, _ = gateway.Run(t, "serve", "--spool-dir", spool)
	assert.Contains(t, out, "another gateway uses it")
	require.Zero(t, g.Stop(syscall.SIGINT))

	g = gateway.Serve(t, "--printer", "queue:Büro", "--spool-dir", spool)
	assert.Equal(t, job, nextJob())
	require.Zero(t, g.Stop(syscall.SIGINT))
	assert.NotContains(t, g.Log(), "failed")
}
