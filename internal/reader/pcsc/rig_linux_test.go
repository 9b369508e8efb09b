//go:build interop

package pcsc

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"scardgw/internal/sim/card"
)

const (
	programVariable = "PCSC_INTEROP_PROGRAM"
	vpcdPort        = "35963"
)

// isolate runs the calling test again in namespaces of its own, because vpcd
// listens on every interface and pcscd's socket has a fixed path. Only that
// second run is inside, and gets the path of the built gateway.
func isolate(t *testing.T) (program string, inside bool) {
	if program = os.Getenv(programVariable); program != "" {
		interfaces, err := net.Interfaces()
		require.NoError(t, err)
		require.Equal(t, 1, os.Getpid(), "not in namespaces of its own")
		for _, i := range interfaces {
			require.Zero(t, i.Flags&net.FlagUp, "%s is up, so this network is not a new one", i.Name)
		}
		require.NoError(t, syscall.Mount("tmpfs", "/run", "tmpfs", 0, ""))
		run(t, exec.Command("ip", "link", "set", "lo", "up"))
		t.Setenv("PCSCLITE_CSOCK_NAME", "")
		return program, true
	}
	program = filepath.Join(t.TempDir(), "scardgw")
	run(t, exec.Command("go", "build", "-o", program, "scardgw/cmd/scardgw"))
	// With a process namespace, nothing outlives the test, however it ends.
	args := []string{"--net", "--mount", "--pid", "--kill-child"}
	if os.Geteuid() != 0 {
		args = append(args, "--map-root-user")
	}
	again := exec.Command("unshare", append(args, os.Args[0], "-test.run=^"+t.Name()+"$", "-test.v", "-test.timeout=3m")...)
	again.Env = append(os.Environ(), programVariable+"="+program, "PATH="+os.Getenv("PATH")+":/usr/sbin:/sbin")
	require.Contains(t, run(t, again), "--- PASS: "+t.Name())
	return "", false
}

func run(t *testing.T, cmd *exec.Cmd) string {
	output, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s:\n%s", cmd, output)
	return strings.TrimSpace(string(output))
}

// start runs a process until stop is called or the test ends.
func start(t *testing.T, cmd *exec.Cmd) (stop func()) {
	var output bytes.Buffer
	cmd.Stdout, cmd.Stderr = &output, &output
	require.NoError(t, cmd.Start())
	stop = sync.OnceFunc(func() {
		_, _ = cmd.Process.Kill(), cmd.Wait() // the status is that of the kill
		t.Logf("%s:\n%s", cmd, &output)
	})
	t.Cleanup(stop)
	return stop
}

// startDaemon returns once pcscd has vpcd's readers.
func startDaemon(t *testing.T) (stop func()) {
	const driver = "/usr/lib/pcsc/drivers/serial/libifdvpcd.so"
	require.FileExists(t, driver, "install vsmartcard-vpcd")
	dir := t.TempDir()
	conf := fmt.Sprintf("FRIENDLYNAME \"Virtual PCD\"\nDEVICENAME /dev/null:%s\nCHANNELID %[1]s\nLIBPATH %s\n", vpcdPort, driver)
	require.NoError(t, os.WriteFile(filepath.Join(dir, "vpcd"), []byte(conf), 0o600))
	require.NoError(t, os.RemoveAll("/run/pcscd")) // what a killed daemon left on the tmpfs
	// Hiding the USB devices keeps this daemon away from the machine's real readers.
	require.NoError(t, hideUSB())
	stop = start(t, exec.Command("pcscd", "--foreground", "--config", dir))
	await(t, "<nil>", func() string {
		r, err := Open(t.Context(), Options{Name: "Virtual PCD"})
		if err == nil {
			err = r.Close()
		}
		return fmt.Sprint(err)
	})
	return stop
}

// hideUSB covers the USB devices, if the machine has any.
func hideUSB() error {
	if err := syscall.Mount("tmpfs", "/dev/bus/usb", "tmpfs", 0, ""); err != syscall.ENOENT {
		return err
	}
	return nil
}

// startVicc inserts the card that Debian's vsmartcard-vpicc emulates. That
// package misplaces its modules, and knows PyCryptodome only by its old name.
func startVicc(t *testing.T) (pull func()) {
	dir := t.TempDir()
	crypto := run(t, exec.Command("/usr/bin/python3", "-c", "import Cryptodome; print(Cryptodome.__path__[0])"))
	require.NoError(t, os.Symlink(crypto, filepath.Join(dir, "Crypto")))
	cmd := exec.Command("vicc", "-t", "iso7816", "-H", "127.0.0.1", "-P", vpcdPort)
	cmd.Env = append(os.Environ(), "PYTHONDONTWRITEBYTECODE=1", "PYTHONPATH="+dir+":/usr/lib/python3/site-packages/virtualsmartcard")
	return start(t, cmd)
}

// joinVpcd inserts a simulated T=0 card, and counts how often it is reset or
// switched off. Each message is a two-byte length and a payload.
func joinVpcd(t *testing.T, p *card.Processor) *atomic.Int32 {
	conn, err := net.Dial("tcp", "127.0.0.1:"+vpcdPort)
	require.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	resets := new(atomic.Int32)
	go func() {
		defer conn.Close()
		for {
			var size uint16
			if binary.Read(conn, binary.BigEndian, &size) != nil {
				return
			}
			request := make([]byte, size)
			if _, err := io.ReadFull(conn, request); err != nil {
				return
			}
			reply, err := answerVpcd(p, request)
			if err != nil {
				return
			}
			if reply == nil {
				resets.Add(1)
			} else if _, err := conn.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(reply))), reply...)); err != nil {
				return
			}
		}
	}()
	return resets
}

func answerVpcd(p *card.Processor, request []byte) ([]byte, error) {
	switch string(request) {
	case "\x00":
		p.PowerOff()
		return nil, nil
	case "\x01", "\x02":
		p.Reset()
		return nil, nil
	case "\x04":
		return p.Config().ATR, nil
	}
	if len(request) == 4 {
		request = append(request, 0) // as a reader does
	}
	return p.Exchange(request)
}
