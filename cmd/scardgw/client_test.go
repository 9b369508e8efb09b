package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"

	"scardgw/engine"
	"scardgw/internal/reader/chipdrive"
	"scardgw/internal/server"
	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	simdrive "scardgw/internal/sim/chipdrive"
)

// clientRig is a gateway on loopback with a simulated reader, for the client
// commands to talk to.
type clientRig struct {
	t      *testing.T
	addr   string
	line   *sim.Line
	engine *engine.Engine
	stop   func()
	ran    atomic.Int32 // APDUs that the card has run
}

type rigReader struct {
	engine.Slot
	io.Closer
}

func (rigReader) String() string { return "test reader" }

func newClientRig(t *testing.T, cfg card.Config) *clientRig {
	t.Helper()
	return newClientRigWith(t, cfg, engine.Config{})
}

func newClientRigWith(t *testing.T, cfg card.Config, sessions engine.Config) *clientRig {
	t.Helper()
	r := &clientRig{t: t, line: sim.NewLine(simdrive.New(simdrive.Config{}), sim.Options{SkipSilence: true})}
	if cfg.ATR == nil {
		cfg.ATR = card.ZebraATR()
	}
	cfg.Ran = func(_, _ []byte) { r.ran.Add(1) }
	r.line.Insert(0, card.New(cfg))
	sessions.Open = func(ctx context.Context) (engine.Reader, error) {
		port, err := r.line.Open()
		if err != nil {
			return nil, err
		}
		reader, err := chipdrive.Open(ctx, port, chipdrive.Options{})
		if err != nil {
			return nil, errors.Join(err, port.Close())
		}
		slot, err := reader.Slot(0)
		return rigReader{slot, port}, err
	}
	r.engine = engine.New(sessions)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	r.addr = listener.Addr().String()

	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func() {
		defer close(done)
		assert.NoError(t, server.New(server.Config{Engine: r.engine, Listeners: []net.Listener{listener}}).Serve(ctx))
		_ = r.engine.Close()
	}()
	r.stop = func() { cancel(); <-done }
	t.Cleanup(r.stop)
	return r
}

// clientOutput is what a command line printed and returned.
type clientOutput struct {
	stdout, stderr string
	code           int
}

func executeClient(ctx context.Context, stdin io.Reader, args ...string) clientOutput {
	var stdout, stderr strings.Builder
	root := newRootCommand()
	root.SetIn(stdin)
	root.SetOut(&stdout)
	root.SetErr(&stderr)
	code := execute(ctx, root, args)
	return clientOutput{stdout.String(), stderr.String(), code}
}

func (r *clientRig) run(line, stdin string) clientOutput {
	return executeClient(r.t.Context(), strings.NewReader(stdin), append(strings.Fields(line), "--addr", r.addr)...)
}

func (r *clientRig) requireReleased() {
	r.t.Helper()
	require.Eventually(r.t, func() bool {
		state := r.engine.State()
		return state.Holder == "" && !state.CardPowered
	}, 20*time.Second, time.Millisecond)
}

func TestATRCommand(t *testing.T) {
	r := newClientRig(t, card.Config{})
	live := r.run("atr", "")
	assert.Contains(t, live.stdout, "\nIFSC               38 bytes\n")
	r.requireReleased()

	var got struct {
		ATR       string
		Processor struct{ T1 struct{ IFSC int } }
	}
	require.NoError(t, json.Unmarshal([]byte(r.run("atr --json", "").stdout), &got))
	assert.Equal(t, "3BE300FF918171264400545454", got.ATR)
	assert.Equal(t, 38, got.Processor.T1.IFSC)

	r.stop()
	assert.Equal(t, live, r.run("atr 3b:e3:00:ff 0x91 8171264400545454", ""), "a typed ATR needs no gateway")
}

func TestSendCommandOnBothProtocols(t *testing.T) {
	for name, atr := range map[string][]byte{"T=0": card.PlainT0ATR(), "T=1": card.ZebraATR()} {
		t.Run(name, func(t *testing.T) {
			r := newClientRig(t, card.Config{ATR: atr})
			assert.Equal(t, clientOutput{stdout: `> 80 10 00 00 01
+ 80 10 00 00 08
< C9 1C 92 AA 66 19 A0 00                          ....f...
< 9000 success
`}, r.run("send 80 10 00 00 01", ""))

			out := r.run("send --json 00B0000000 80EE000002CAFE00 8030000000", "")
			var got struct{ Results []struct{ Data, SW string } }
			require.NoError(t, json.Unmarshal([]byte(out.stdout), &got))
			require.Len(t, got.Results, 3)
			assert.Regexp(t, "^000102[0-9A-F]{500}FDFEFF$", got.Results[0].Data)
			assert.Equal(t, "CAFE", got.Results[1].Data)
			assert.Equal(t, "00000001", got.Results[2].Data, "the counter went up once")
			assert.Equal(t, exitOK, out.code)

			out = r.run("send --raw 8010000001", "")
			assert.Equal(t, "> 80 10 00 00 01\n< 6C08 wrong Le: the card has 8 bytes\n", out.stdout)
			r.requireReleased()
		})
	}
}

func TestRunCommand(t *testing.T) {
	const text = "# Prüfung\nreset\n00 20 00 00 04 \\\n  31 32 33 34\n00 D6 00 00 01 41\nexit"
	want := clientOutput{stdout: `> reset
< 3B E3 00 FF 91 81 71 26 44 00 54 54 54
> 00 20 00 00 04 ** ** ** **
< 9000 success
> 00 D6 00 00 01 41
< 9000 success
`}
	r := newClientRig(t, card.Config{})
	assert.Equal(t, want, r.run("run -", text))

	windows, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(text, "\n", "\r\n"))
	require.NoError(t, err)
	path := filepath.Join(t.TempDir(), "script.txt")
	require.NoError(t, os.WriteFile(path, []byte(windows), 0o600))
	assert.Equal(t, want, executeClient(t.Context(), nil, "run", path, "--addr", r.addr))

	assert.Contains(t, r.run("send 00D600000141", "").stdout, "< 6982 ", "the PIN did not outlive the script")
}

func TestRunCommandSendsNothingOfAFaultyScript(t *testing.T) {
	r := newClientRig(t, card.Config{})
	assert.Equal(t, clientOutput{code: exitBadInput, stderr: `scardgw: nothing was sent; in standard input:
  line 3: a command has 4 to 65544 bytes, and this one has 2
`}, r.run("run -", "8030000004\n\n80 30\n"))
	assert.Zero(t, r.ran.Load())
}

func TestRunCommandKeepsItsResultsInJSONAfterANAK(t *testing.T) {
	r := newClientRig(t, card.Config{Mishap: func(apdu []byte) card.Mishap {
		if apdu[1] == 0x30 {
			return card.MuteAfter
		}
		return card.NoMishap
	}})
	out := r.run("run --json -", "reset\n8010000001\n8030000004\n8010000008\n")
	assert.JSONEq(t, `{"results": [
		{"line": 1, "atr": "3BE300FF918171264400545454"},
		{"line": 2, "command": "8010000001", "follow_ups": ["8010000008"],
		 "data": "C91C92AA6619A000", "sw": "9000", "ok": true, "meaning": "success"}],
		"error": {"kind": "unknown", "exit_code": 5, "nak": "0x22",
		 "message": "line 3: NAK 0x22: the exchange failed, and the card may or may not have run the command"}}`, out.stdout)
	assert.Equal(t, 5, out.code)
	assert.EqualValues(t, 3, r.ran.Load())
}

func TestRunCommandReleasesTheCardWhenInterrupted(t *testing.T) {
	ctx, interrupt := context.WithCancel(t.Context())
	r := newClientRig(t, card.Config{Mishap: func([]byte) card.Mishap { interrupt(); return card.NoMishap }})
	out := executeClient(ctx, strings.NewReader("002000000431323334\n8030000004"), "run", "-", "--addr", r.addr)
	assert.Equal(t, clientOutput{"> 00 20 00 00 04 ** ** ** **\n< 9000 success\n", "scardgw: line 2: interrupted\n", 130}, out)
	r.requireReleased()

	silent, end := io.Pipe()
	defer end.Close()
	assert.Equal(t, 130, executeClient(ctx, silent, "run", "-", "--addr", r.addr).code, "while it waits for its script")
}

func TestClientExitCodesInTextAndJSON(t *testing.T) {
	r := newClientRig(t, card.Config{})
	check := func(line string, code int, kind, message string) {
		t.Helper()
		text := r.run(line, "")
		assert.Equal(t, code, text.code, line)
		assert.Equal(t, 1, strings.Count(text.stderr, message), text.stderr)

		out := r.run(line+" --json", "")
		var got struct{ Error failureJSON }
		require.NoError(t, json.Unmarshal([]byte(out.stdout), &got), line)
		assert.Equal(t, []string{kind, fmt.Sprint(code), ""}, []string{got.Error.Kind, fmt.Sprint(got.Error.ExitCode), out.stderr}, line)
		assert.Contains(t, got.Error.Message, message)
		assert.Equal(t, code, out.code, line)
	}
	check("sned", 2, "input", `unknown command "sned"`)
	check("send --rav 8010000008", 2, "input", "unknown flag: --rav")
	check("send", 2, "input", "needs a command in hex")
	check("send 801", 2, "input", "odd number")
	check("send --timeout 0 8010000008", 2, "input", "--timeout must be more than zero")
	check("run no-such-script", 2, "input", "no-such-script")
	check("atr 3BE300", 2, "input", "stops in its interface bytes")
	check("send 00A4000002BEEF", 6, "status", "6A82: file or application not found")
	r.line.Insert(0, nil)
	check("atr", 4, "nak", "NAK 0x10: no card is in the reader")
	check("send 8010000008", 4, "nak", "NAK 0x10")
	r.stop()
	check("atr", 3, "connect", "is `scardgw serve` running")
}

func TestVersionCommand(t *testing.T) {
	t.Cleanup(func() { version = "" })
	assert.NotEmpty(t, buildVersion())
	version = "v1.2.3"
	assert.Regexp(t, `^scardgw v1\.2\.3 \(go1\.\S+, \w+/\w+\)\n$`, executeClient(t.Context(), nil, "version").stdout)
	assert.Equal(t, "scardgw v1.2.3\n", executeClient(t.Context(), nil, "--version").stdout)
	assert.Contains(t, executeClient(t.Context(), nil, "version", "--json").stdout, `"version": "v1.2.3"`)
}

func TestHelpAndCompletion(t *testing.T) {
	for _, name := range []string{"atr", "send", "run", "version"} {
		assert.Contains(t, executeClient(t.Context(), nil, name, "--help").stdout, "Examples:\n  scardgw "+name)
	}
	for _, shell := range []string{"bash", "zsh", "fish", "powershell"} {
		assert.Contains(t, executeClient(t.Context(), nil, "completion", shell).stdout, "scardgw", shell)
	}
	assert.Contains(t, executeClient(t.Context(), nil, "__complete", "send", "--r").stdout, "--raw")
}
