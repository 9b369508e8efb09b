package pcscd

import (
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/internal/testutil/program"
)

const socketPath = "/run/pcscd/pcscd.comm"

// Isolate is [program.Isolate] that also keeps pcscd away from the machine's
// readers. The run that is inside gets the path of the built gateway.
func Isolate(t *testing.T) (gateway string, inside bool) {
	if !program.Isolate(t) {
		return "", false
	}
	err := syscall.Mount("tmpfs", "/dev/bus/usb", "tmpfs", 0, "")
	if err != syscall.ENOENT {
		require.NoError(t, err)
	}
	t.Setenv("PCSCLITE_CSOCK_NAME", socketPath)
	return program.Build(t).Path, true
}

func requireInside(t *testing.T) {
	require.Equal(t, 1, os.Getpid(), "not in namespaces of its own; call Isolate first")
}

// Await repeats ask until it gives want, for at most [program.Patience].
func Await[T comparable](t *testing.T, want T, ask func() T) {
	t.Helper()
	end := time.Now().Add(program.Patience)
	got := ask()
	for got != want && time.Now().Before(end) {
		time.Sleep(50 * time.Millisecond)
		got = ask()
	}
	require.Equal(t, want, got)
}
