//go:build interop

package e2e

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/sim/chipdrive"
	"scardgw/internal/testutil/program"
	"scardgw/internal/testutil/wine"
)

// defaultAddr is free, because these tests have a network of their own.
const defaultAddr = "127.0.0.1:9100"

// windows is the Windows program under Wine, which is not Windows.
type windows struct {
	program.Program
	prefix *wine.Prefix
}

func TestWindows(t *testing.T) {
	if !program.Isolate(t) {
		return
	}
	prefix := wine.NewPrefix(t)
	w := windows{prefix.Gateway(t), prefix}
	t.Run("the README's example", w.testReadme)
	t.Run("socket errors", w.testSocketErrors)
	t.Run("a serial reader", w.testSerialReader)
	t.Run("a refused rate", w.testRefusedRate)
	t.Run("a silent port", w.testSilentPort)
	t.Run("a serial client and printer", w.testSerialClientAndPrinter)
	t.Run("the service", w.testService)
}

// port returns the far end of a serial port.
func (w windows) port(t *testing.T, name string) *os.File {
	far, near, err := sim.OpenPTY()
	require.NoError(t, err)
	t.Cleanup(func() { _, _ = far.Close(), near.Close() })
	require.NoError(t, far.SetDeadline(time.Now().Add(patience)))
	w.prefix.LinkPort(t, name, near.Name())
	return far
}

func (w windows) expect(t *testing.T, exitCode int, output string, args ...string) {
	t.Helper()
	out, code := w.Run(t, args...)
	require.Contains(t, out, output)
	require.Equal(t, exitCode, code, out)
}

func (w windows) testReadme(t *testing.T) {
	g := w.Start(t, "serve")
	g.Await(1, "reader is up")
	requireReadmeReplies(t, defaultAddr)
	w.expect(t, 0, "9000", "send", "80", "10", "00", "00", "08")
	require.Zero(t, g.Stop(syscall.SIGINT))
}

func (w windows) testSocketErrors(t *testing.T) {
	l, err := net.Listen("tcp", anyPort)
	require.NoError(t, err)
	defer l.Close()
	w.expect(t, 1, "choose another address with --listen", "serve", "--listen", l.Addr().String())
	require.NoError(t, l.Close())
	w.expect(t, 3, l.Addr().String(), "atr", "--addr", l.Addr().String())
}

func (w windows) testSerialReader(t *testing.T) {
	link := filepath.Join(t.TempDir(), "reader")
	simulator := simulate(t, link, "towitoko", "--atr", fastATR)
	w.prefix.LinkPort(t, "COM10", link)
	w.expect(t, 0, "ATR 3B D2 18", append(doctorArgs, "towitoko:com10:")...)
	g := w.Serve(t, "--reader", "towitoko:COM10", "--max-baud", "115200")
	g.Await(1, "card inserted")
	require.Equal(t, "060B"+fastATR+strings.Repeat(serialReply, 20), netcat(t, g.Addr, atrLine+strings.Repeat(serialLine, 20)+closeLine))
	simulator.Stop(syscall.SIGTERM)
	g.Await(1, "reader lost")
	require.Zero(t, g.Stop(syscall.SIGINT))
}

func (w windows) testRefusedRate(t *testing.T) {
	link := filepath.Join(t.TempDir(), "reader")
	simulate(t, link, "towitoko", "--atr", fastATR)
	w.prefix.LinkPort(t, "COM11", link)
	w.Env = append(w.Env, "ONLY_9600=1")
	w.expect(t, 1, "setting the rate", append(doctorArgs, "sim", "--serial", "COM11", "--serial-baud", "115200")...)
	g := w.Serve(t, "--reader", "towitoko:COM11", "--max-baud", "115200")
	g.Await(1, "card inserted")
	for range 2 {
		require.Equal(t, "060B"+fastATR+serialReply, netcat(t, g.Addr, atrLine+serialLine+closeLine))
	}
	require.NotContains(t, g.Log(), "reader lost")
}

func (w windows) testSilentPort(t *testing.T) {
	w.port(t, "COM12")
	w.expect(t, 1, "check the cable", append(doctorArgs, "towitoko:COM12")...)
	w.expect(t, 1, "plug the device in", append(doctorArgs, "towitoko:COM99")...)
	g := w.Serve(t, "--reader", "towitoko:COM12")
	require.Equal(t, "1523", netcat(t, g.Addr, atrLine))
	require.Zero(t, g.Stop(syscall.SIGINT))
}

func (w windows) testSerialClientAndPrinter(t *testing.T) {
	client, printer := w.port(t, "COM13"), w.port(t, "COM14")
	g := w.Serve(t, "--reader", "sim", "--serial", "COM13", "--printer", "COM14", "--printer-flow", "rtscts", "--printer-baud", "115200")
	g.Await(1, "serial front end is up")
	converse(t, client, atrLine+serialLine+closeLine, atrReply+serialReply)

	// The job is larger than a pseudo-terminal's buffer, so writes must wait.
	var label bytes.Buffer
	label.WriteString("! 0 200 200 210 1\r\n")
	for i := range 4000 {
		fmt.Fprintf(&label, "TEXT 4 0 30 40 %d\r\n", i)
	}
	label.WriteString("PRINT\r\n")
	converse(t, dial(t, g.Addr), label.String()+serialLine, serialReply)
	printed := make([]byte, label.Len())
	_, err := io.ReadFull(printer, printed)
	require.NoError(t, err)
	require.Equal(t, label.Bytes(), printed)
	changeSettings(printer, func(s *unix.Termios) { require.NotZero(t, s.Cflag&unix.CRTSCTS) })
	require.Zero(t, g.Stop(syscall.SIGINT))
}

func (w windows) testService(t *testing.T) {
	started := make(chan struct{}, 2)
	slow := card.New(card.Config{ATR: card.PlainT0ATR(), Think: 400 * time.Millisecond, Ran: func(_, _ []byte) { started <- struct{}{} }})
	line, device := ownReader(t, chipdrive.Config{}, sim.Options{}, slow)
	w.prefix.LinkPort(t, "COM15", device)
	settings := filepath.Join(t.TempDir(), "my settings.yaml")
	install := func(text string, exitCode int, output string) {
		t.Helper()
		require.NoError(t, os.WriteFile(settings, []byte(text), 0o600))
		w.expect(t, exitCode, output, "service", "install", "--config", wine.Path(settings))
	}
	registry := func() string {
		out, _ := w.prefix.Program("reg").Run(t, "query", `HKLM\System\CurrentControlSet\Services\scardgw`)
		return out
	}

	w.expect(t, 1, "not installed", "service", "uninstall")
	w.expect(t, 2, "--config FILE", "service", "install")
	install("listne: :9100", 2, "did you mean listen")
	require.NotContains(t, registry(), "ImagePath")

	taken, err := net.Listen("tcp", defaultAddr)
	require.NoError(t, err)
	install("", 1, "did not start")
	require.NoError(t, taken.Close())
	require.Regexp(t, "err:eventlog:.*in use by another program", w.prefix.Events(t))

	install("", 0, "installed and running")
	requireReadmeReplies(t, defaultAddr)
	require.Regexp(t, `ObjectName +REG_SZ +NT AUTHORITY\\LocalService`, registry())
	require.Regexp(t, `Start +REG_DWORD +0x2`, registry(), "it starts with Windows")
	require.Regexp(t, `PreshutdownTimeout +REG_DWORD +0x13880`, registry(), "a shutdown waits 80 s for it")

	install("reader: towitoko:COM15", 0, "installed and running")
	require.Regexp(t, "warn:eventlog:.*SIMULATED", w.prefix.Events(t))
	require.Regexp(t, "trace:eventlog:.*listening for S-CARD", w.prefix.Events(t))
	conn := dial(t, defaultAddr)
	converse(t, conn, serialLine, "")
	select {
	case <-started:
	case <-time.After(patience):
		t.Fatal(w.prefix.Events(t))
	}
	w.expect(t, 0, "removed", "service", "uninstall")
	converse(t, conn, "", serialReply)
	line.Inspect(func() { require.False(t, slow.Powered()) })
	_, err = net.Dial("tcp", defaultAddr)
	require.ErrorIs(t, err, syscall.ECONNREFUSED)
}
