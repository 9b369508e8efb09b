package wine

import (
	"bytes"
	_ "embed"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"scardgw/internal/testutil/program"
)

const (
	loader = "/usr/lib/wine/wine64"
	server = "/usr/lib/wine/wineserver64"
)

var (
	//go:embed shims/bcryptprimitives.c
	randomShim []byte
	//go:embed shims/ptyparity.c
	parityShim []byte
)

// Prefix is a fresh Windows installation whose services are running.
type Prefix struct {
	Dir       string
	env       []string
	eventFile string
}

// NewPrefix makes a prefix that lasts as long as the test. That takes about 15
// seconds, so let subtests share one.
func NewPrefix(t *testing.T) *Prefix {
	require.Equal(t, 1, os.Getpid(), "not in namespaces of its own; call Isolate first")
	dir := t.TempDir()
	preload := filepath.Join(dir, "ptyparity.so")
	compile(t, "gcc", parityShim, preload)
	p := &Prefix{Dir: filepath.Join(dir, "prefix"), eventFile: filepath.Join(dir, "events")}
	require.NoError(t, os.Mkdir(p.Dir, 0o700))
	p.env = []string{
		"WINEPREFIX=" + p.Dir, "WINESERVER=" + server, "LD_PRELOAD=" + preload, "TMPDIR=" + dir,
		"WINEDEBUG=-all", "WINEDLLOVERRIDES=mscoree,mshtml,winemenubuilder.exe=", "DISPLAY=", "LC_ALL=C.UTF-8",
	}
	// Services inherit the output of whatever starts Wine, and Wine's event log
	// only prints there.
	events, err := os.Create(p.eventFile)
	require.NoError(t, err)
	t.Cleanup(func() { _ = events.Close() })
	run := func(name string, args ...string) error {
		cmd := exec.Command(name, args...)
		cmd.Env = slices.Concat(os.Environ(), p.env, []string{"WINEDEBUG=-all,+eventlog"})
		if name == loader {
			cmd.Stderr = events
		}
		return cmd.Run()
	}
	require.NoError(t, run(server, "--persistent"))
	t.Cleanup(func() { _, _ = run(server, "--kill"), run(server, "--wait") })
	// The first program boots Wine. With "wineboot" there would be two service managers.
	require.NoError(t, run(loader, "cmd", "/c", "exit"))
	compile(t, "x86_64-w64-mingw32-gcc", randomShim, p.System32("bcryptprimitives.dll"))
	return p
}

func compile(t *testing.T, compiler string, source []byte, library string) {
	cmd := exec.Command(compiler, "-shared", "-fPIC", "-o", library, "-x", "c", "-")
	cmd.Stdin = bytes.NewReader(source)
	program.Output(t, cmd)
}

// System32 returns where a system library of that name belongs.
func (p *Prefix) System32(name string) string {
	return filepath.Join(p.Dir, "drive_c", "windows", "system32", name)
}

// Program returns a Windows program: a path, or one of Wine's own, such as "sc".
func (p *Prefix) Program(path string) program.Program {
	return program.Program{Path: path, Launcher: []string{loader}, Env: slices.Clone(p.env)}
}

// Gateway returns scardgw, built for Windows.
func (p *Prefix) Gateway(tb testing.TB) program.Program {
	return p.Program(program.Target{OS: "windows", Arch: "amd64"}.Build(tb).Path)
}

// Events returns what services have written to the event log. Each line has the
// class of its entry, which is trace, warn or err, before ":eventlog:".
func (p *Prefix) Events(tb testing.TB) string {
	text, err := os.ReadFile(p.eventFile)
	require.NoError(tb, err)
	return string(text)
}

// LinkPort makes a device the serial port of that name, such as COM10.
func (p *Prefix) LinkPort(tb testing.TB, name, device string) {
	link := filepath.Join(p.Dir, "dosdevices", strings.ToLower(name))
	require.NoError(tb, os.RemoveAll(link)) // Wine links the machine's own ports
	require.NoError(tb, os.Symlink(device, link))
}

// Path returns the name by which a Windows program reaches an absolute path.
func Path(path string) string { return "Z:" + strings.ReplaceAll(path, "/", `\`) }
