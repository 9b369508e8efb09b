//go:build kernel && linux

package guest

import (
	"bytes"
	"context"
	"flag"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/internal/testutil/program"
)

const (
	checkout = "../../.."
	unpacked = checkout + "/.build/guest" // .ci/kernel fills it

	// guestLimit ends a guest that hangs. It is many times what a loaded host needs.
	guestLimit = 25 * time.Minute
	// socketCount is how many USB devices can be plugged in at once.
	socketCount = 3
)

var isGuest = flag.Bool("guest", false, "this run is the one inside the guest")

// bootModules reach the host's files. Each needs only those before it.
var bootModules = strings.Fields(`virtio_ring virtio virtio_pci_modern_dev virtio_pci_legacy_dev virtio_pci
	virtio_console netfs fscache 9pnet 9pnet_virtio 9p overlay`)

// runInGuest boots the guest, and runs the top-level test t in it.
func runInGuest(t *testing.T) {
	require.FileExists(t, unpacked+"/vmlinuz", "run this test with .ci/kernel")
	args := []string{
		"-accel", "tcg", "-icount", "shift=1", "-smp", "1", "-m", "512", "-nic", "none",
		"-nodefaults", "-display", "none", "-serial", "stdio", "-no-reboot",
		"-kernel", unpacked + "/vmlinuz", "-initrd", makeInitramfs(t),
		"-append", "console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests",
		"-virtfs", "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap",
		"-virtfs", "local,path=" + unpacked + "/root,mount_tag=packages,security_model=none,readonly=on",
		"-device", "qemu-xhci", "-device", "virtio-serial",
	}
	dir := t.TempDir()
	for n := 1; n <= socketCount; n++ {
		args = append(args,
			"-chardev", fmt.Sprintf("socket,id=usb%d,path=%s/%[1]d,server=on,wait=off", n, dir),
			"-chardev", fmt.Sprintf("socket,id=port%d,path=%s/%[1]d", n, dir),
			"-device", fmt.Sprintf("usb-redir,chardev=usb%d,port=%[1]d", n),
			"-device", fmt.Sprintf("virtserialport,chardev=port%d,nr=%[1]d", n))
	}

	ctx, cancel := context.WithTimeout(t.Context(), guestLimit)
	defer cancel()
	var console bytes.Buffer
	qemu := exec.CommandContext(ctx, "qemu-system-x86_64", args...)
	qemu.Stdout = io.MultiWriter(&console, t.Output())
	qemu.Stderr = qemu.Stdout
	qemu.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	require.NoError(t, qemu.Run())
	if !strings.Contains(console.String(), "--- PASS: "+t.Name()+" ") {
		t.Fatal("the test did not pass in the guest")
	}
}

// makeInitramfs packs init.sh with what it needs, and returns the archive's path.
func makeInitramfs(t *testing.T) string {
	folder, err := os.Getwd()
	require.NoError(t, err)
	self, err := os.Executable()
	require.NoError(t, err)
	busybox := filepath.Join(folder, unpacked, "root/usr/bin/busybox")

	sources := map[string]string{"init": "init.sh", "busybox": busybox, "test": self, "scardgw": program.Release.Build(t).Path}
	require.NoError(t, filepath.WalkDir(unpacked+"/root/usr/lib/modules", func(path string, _ fs.DirEntry, err error) error {
		name, isModule := strings.CutSuffix(filepath.Base(path), ".ko")
		if i := slices.Index(bootModules, name); isModule && i >= 0 {
			sources[fmt.Sprintf("%02d-%s.ko", i, name)] = path
		}
		return err
	}))
	dir := t.TempDir()
	for name, source := range sources {
		program.Output(t, exec.Command("install", source, filepath.Join(dir, name)))
	}
	settings := fmt.Sprintf("folder=%s\nset -- -guest -test.v -test.timeout=15m -test.run=%s\n",
		quote(folder), quote(flag.Lookup("test.run").Value.String()))
	require.NoError(t, os.WriteFile(filepath.Join(dir, "settings"), []byte(settings), 0o600))

	archive := filepath.Join(t.TempDir(), "initramfs")
	pack := exec.Command("sh", "-c", `ls | "$0" cpio -o -H newc >"$1"`, busybox, archive)
	pack.Dir = dir
	program.Output(t, pack)
	return archive
}

// quote makes text one word for a shell.
func quote(text string) string { return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'" }
