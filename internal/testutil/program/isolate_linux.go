package program

import (
	"net"
	"os"
	"os/exec"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
)

const isolatedVariable = "ISOLATED_TEST"

// Isolate runs a top-level test again in namespaces of its own, with only a
// loopback network and an empty /run. It is for programs that listen on fixed
// ports or paths, or leave daemons behind. It reports whether this is that
// second run; the first must then return.
func Isolate(t *testing.T) (isInside bool) {
	t.Helper()
	if os.Getenv(isolatedVariable) == t.Name() {
		require.Equal(t, 1, os.Getpid(), "not in namespaces of its own")
		interfaces, err := net.Interfaces()
		require.NoError(t, err)
		for _, i := range interfaces {
			require.Zero(t, i.Flags&net.FlagUp, "%s is up, so this network is not a new one", i.Name)
		}
		require.NoError(t, syscall.Mount("tmpfs", "/run", "tmpfs", 0, ""))
		Output(t, exec.Command("ip", "link", "set", "lo", "up"))
		return true
	}
	_, err := moduleRoot() // the test cache sees only this run
	require.NoError(t, err)
	// With a process namespace, nothing outlives the test, however it ends.
	args := []string{"--net", "--mount", "--pid", "--mount-proc", "--kill-child"}
	if os.Geteuid() != 0 {
		args = append(args, "--map-root-user")
	}
	again := exec.Command("unshare", append(args, os.Args[0], "-test.run=^"+t.Name()+"$", "-test.v", "-test.timeout=9m")...)
	again.Env = append(os.Environ(), isolatedVariable+"="+t.Name(), "PATH="+os.Getenv("PATH")+":/usr/sbin:/sbin")
	again.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	report := Output(t, again)
	require.Contains(t, report, "--- PASS: "+t.Name())
	t.Log(report)
	return false
}
