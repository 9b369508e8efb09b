//go:build kernel && linux

package guest

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/internal/testutil/program"
)

// The names that the first adapter and the first USB printer get.
const firstAdapter, firstUSBPrinter = "/dev/ttyUSB0", "/dev/usb/lp0"

// pollInterval is the pause between two looks at a state that sends no event.
const pollInterval = 50 * time.Millisecond

// machine is the guest, seen from inside.
type machine struct {
	sockets [socketCount]*socket
}

// startMachine brings up udev and the USB ports.
func startMachine(t *testing.T) *machine {
	program.Start(t, exec.Command("/usr/lib/systemd/systemd-udevd"))
	await(t, "udevd listens", func() bool { return exists("/run/udev/control") })
	program.Output(t, exec.Command("modprobe", "xhci_pci"))

	m := &machine{}
	for i := range m.sockets {
		paths, err := filepath.Glob(fmt.Sprint("/dev/vport*p", i+1))
		require.NoError(t, err)
		require.Len(t, paths, 1)
		wire, err := os.OpenFile(paths[0], os.O_RDWR, 0)
		require.NoError(t, err)
		m.sockets[i], err = newSocket(wire)
		require.NoError(t, err)
	}
	return m
}

// plugged is a device in a socket.
type plugged struct {
	*socket
	t      *testing.T
	sysfs  string
	unplug func() // returns once the kernel and udev have seen it; a second call does nothing
}

// plug puts d into the first free socket until the test ends. It returns once the
// kernel and udev have set it up.
func (m *machine) plug(t *testing.T, d device) *plugged {
	t.Helper()
	i := slices.IndexFunc(m.sockets[:], func(s *socket) bool { return ask(s, func() bool { return s.device == nil }) })
	require.GreaterOrEqual(t, i, 0, "no socket is free")
	p := &plugged{socket: m.sockets[i], t: t, sysfs: fmt.Sprint("/sys/bus/usb/devices/1-", i+1)}
	p.unplug = sync.OnceFunc(p.remove)
	p.connect(d)
	t.Cleanup(p.unplug)
	await(t, "the kernel has the device", func() bool { return exists(p.sysfs + ":1.0") })
	p.settle()
	return p
}

func (p *plugged) remove() {
	p.disconnect()
	select {
	case <-p.gone:
	case <-time.After(program.Patience):
		p.t.Fatal("qemu keeps the device")
	}
	await(p.t, "the kernel has dropped the device", func() bool { return !exists(p.sysfs) })
	p.settle()
}

func (p *plugged) settle() {
	// The kernel locks a device while its driver probes it, and this read waits for that lock.
	_, _ = os.ReadFile(p.sysfs + "/bConfigurationValue")
	program.Output(p.t, exec.Command("udevadm", "settle"))
}

// ask evaluates f while the socket's device stands still.
func ask[T any](s *socket, f func() T) (result T) {
	s.do(func() { result = f() })
	return result
}

func await(t *testing.T, what string, isTrue func() bool) {
	t.Helper()
	for deadline := time.Now().Add(program.Patience); !isTrue(); time.Sleep(pollInterval) {
		require.True(t, time.Now().Before(deadline), "waited in vain until %s", what)
	}
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

// find returns the first group of a pattern in a file of the checkout.
func find(t *testing.T, file, pattern string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(checkout, file))
	require.NoError(t, err)
	match := regexp.MustCompile(pattern).FindSubmatch(text)
	require.NotNil(t, match, "%s lacks %s", file, pattern)
	return string(match[1])
}
