package pcscd

import (
	"bytes"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

const gatewayVariable = "PCSC_INTEROP_PROGRAM"

// Isolate runs the calling test again in network, mount and process namespaces
// of its own. Only that second run is inside, and gets the path of the built
// gateway. The caller must be a top-level test.
func Isolate(t *testing.T) (gateway string, inside bool) {
	gateway = os.Getenv(gatewayVariable)
	if gateway != "" {
		furnishNamespaces(t)
		return gateway, true
	}
	gateway = filepath.Join(t.TempDir(), "scardgw")
	Run(t, exec.Command("go", "build", "-o", gateway, "scardgw/cmd/scardgw"))
	// With a process namespace, nothing outlives the test, however it ends.
	args := []string{"--net", "--mount", "--pid", "--mount-proc", "--kill-child"}
	if os.Geteuid() != 0 {
		args = append(args, "--map-root-user")
	}
	again := exec.Command("unshare", append(args, os.Args[0], "-test.run=^"+t.Name()+"$", "-test.v", "-test.timeout=8m")...)
	again.Env = append(os.Environ(), gatewayVariable+"="+gateway, "PATH="+os.Getenv("PATH")+":/usr/sbin:/sbin")
	require.Contains(t, Run(t, again), "--- PASS: "+t.Name())
	return "", false
}

func requireInside(t *testing.T) {
	require.Equal(t, 1, os.Getpid(), "not in namespaces of its own; call Isolate first")
}

func furnishNamespaces(t *testing.T) {
	requireInside(t)
	interfaces, err := net.Interfaces()
	require.NoError(t, err)
	for _, i := range interfaces {
		require.Zero(t, i.Flags&net.FlagUp, "%s is up, so this network is not a new one", i.Name)
	}
	require.NoError(t, syscall.Mount("tmpfs", "/run", "tmpfs", 0, ""))
	// Covering the USB devices keeps pcscd away from the machine's real readers.
	err = syscall.Mount("tmpfs", "/dev/bus/usb", "tmpfs", 0, "")
	if err != syscall.ENOENT {
		require.NoError(t, err)
	}
	Run(t, exec.Command("ip", "link", "set", "lo", "up"))
	t.Setenv("PCSCLITE_CSOCK_NAME", "")
	require.NoError(t, os.Unsetenv("PCSCLITE_CSOCK_NAME")) // libpcsclite takes an empty value for a path
}

// Run runs a command that must succeed, and returns its output.
func Run(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	output, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s:\n%s", cmd, output)
	return strings.TrimSpace(string(output))
}

// Background runs a process until stop is called or the test ends, and then
// logs its output, which stop also returns.
func Background(t *testing.T, cmd *exec.Cmd) (stop func() string) {
	var output bytes.Buffer
	cmd.Stdout, cmd.Stderr = &output, &output
	cmd.WaitDelay = time.Second // a child of the process may keep the output open
	require.NoError(t, cmd.Start())
	stop = sync.OnceValue(func() string {
		_, _ = cmd.Process.Kill(), cmd.Wait() // the status is that of the kill
		t.Logf("%s:\n%s", cmd, &output)
		return output.String()
	})
	t.Cleanup(func() { stop() })
	return stop
}

// Await repeats ask until it gives want, for at most a minute.
func Await[T comparable](t *testing.T, want T, ask func() T) {
	t.Helper()
	end := time.Now().Add(time.Minute)
	got := ask()
	for got != want && time.Now().Before(end) {
		time.Sleep(50 * time.Millisecond)
		got = ask()
	}
	require.Equal(t, want, got)
}
