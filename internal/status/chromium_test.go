//go:build interop && linux

package status

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// object is the parameters of a DevTools call.
type object = map[string]any

// browser drives one tab of headless Chromium through its DevTools pipe.
type browser struct {
	t        *testing.T
	to       *os.File
	from     *bufio.Reader
	lastID   int
	session  string
	problems []string // exceptions, failed loads and policy violations
}

func newBrowser(t *testing.T) *browser {
	cmd := exec.Command("chromium", "--headless", "--disable-gpu", "--disable-quic", "--no-first-run",
		"--disable-background-networking", "--disable-component-update", "--disable-sync", "--hide-scrollbars",
		"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--remote-debugging-pipe", "--user-data-dir="+t.TempDir())
	if os.Geteuid() == 0 {
		cmd.Args = append(cmd.Args, "--no-sandbox")
	}
	commands, to, err := os.Pipe()
	require.NoError(t, err)
	defer commands.Close()
	from, replies, err := os.Pipe()
	require.NoError(t, err)
	defer replies.Close()
	cmd.ExtraFiles, cmd.SysProcAttr = []*os.File{commands, replies}, &syscall.SysProcAttr{Setpgid: true}
	require.NoError(t, cmd.Start(), "install Debian's chromium")
	t.Cleanup(func() {
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL)
		_ = cmd.Wait()
		to.Close()
		from.Close()
	})
	require.NoError(t, from.SetDeadline(time.Now().Add(3*time.Minute)))

	b := &browser{t: t, to: to, from: bufio.NewReader(from)}
	var tab struct{ TargetID, SessionID string }
	b.call("Target.createTarget", object{"url": "about:blank"}, &tab)
	b.call("Target.attachToTarget", object{"targetId": tab.TargetID, "flatten": true}, &tab)
	b.session = tab.SessionID
	for _, domain := range []string{"Log", "Runtime", "Page"} {
		b.call(domain+".enable", nil, nil)
	}
	return b
}

type message struct {
	ID                    int
	Method                string
	Params, Result, Error json.RawMessage
}

func (b *browser) await(wanted func(message) bool) message {
	for {
		raw, err := b.from.ReadBytes(0)
		require.NoError(b.t, err, "reading from Chromium")
		var m message
		require.NoError(b.t, json.Unmarshal(raw[:len(raw)-1], &m))
		if m.Method == "Log.entryAdded" || m.Method == "Runtime.exceptionThrown" {
			b.problems = append(b.problems, string(m.Params))
		}
		if wanted(m) {
			return m
		}
	}
}

func (b *browser) send(method string, params object) {
	b.lastID++
	call := object{"id": b.lastID, "method": method}
	if params != nil {
		call["params"] = params
	}
	if b.session != "" {
		call["sessionId"] = b.session
	}
	raw, err := json.Marshal(call)
	require.NoError(b.t, err)
	_, err = b.to.Write(append(raw, 0))
	require.NoError(b.t, err)
}

func (b *browser) call(method string, params object, result any) {
	b.send(method, params)
	reply := b.await(func(m message) bool { return m.ID == b.lastID })
	require.Empty(b.t, string(reply.Error), method)
	if result != nil {
		require.NoError(b.t, json.Unmarshal(reply.Result, result))
	}
}

func (b *browser) open(url string) {
	b.send("Page.navigate", object{"url": url})
	b.await(func(m message) bool { return m.Method == "Page.loadEventFired" })
}

// eval returns a script's value as text.
func (b *browser) eval(script string) string {
	b.t.Helper()
	var reply struct {
		Result           struct{ Value any }
		ExceptionDetails json.RawMessage
	}
	b.call("Runtime.evaluate", object{"expression": script, "awaitPromise": true, "returnByValue": true}, &reply)
	require.Empty(b.t, string(reply.ExceptionDetails), script)
	return fmt.Sprint(reply.Result.Value)
}

// until waits for the page to change so that the condition holds.
func (b *browser) until(condition string) {
	b.t.Helper()
	b.eval(`new Promise((resolve, reject) => {
		const check = () => (` + condition + `) && resolve();
		new MutationObserver(check).observe(document, {subtree: true, childList: true, attributes: true});
		setTimeout(reject, 30000, "it never held");
		check();
	})`)
}

func (b *browser) screen(width int, scheme string) {
	b.call("Emulation.setDeviceMetricsOverride", object{"width": width, "height": 400, "deviceScaleFactor": 1, "mobile": width < 800}, nil)
	b.call("Emulation.setEmulatedMedia", object{"features": []object{{"name": "prefers-color-scheme", "value": scheme}}}, nil)
}

func (b *browser) screenshot(dir, name string) {
	var shot struct{ Data []byte }
	b.call("Page.captureScreenshot", object{"captureBeyondViewport": true}, &shot)
	require.NoError(b.t, os.WriteFile(filepath.Join(dir, name), shot.Data, 0o600))
}
