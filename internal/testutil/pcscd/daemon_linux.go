package pcscd

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

const (
	// VpcdAddress is where a card joins the first slot of the virtual reader.
	VpcdAddress = "127.0.0.1:" + vpcdPort
	// VpcdDriver is the virtual reader's driver, from Debian's vsmartcard-vpcd.
	VpcdDriver = "/usr/lib/pcsc/drivers/serial/libifdvpcd.so"

	vpcdPort = "35963"
)

// Options describe the virtual reader.
type Options struct {
	// Name is the reader's, to which pcscd adds " 00 00". The default is "Virtual PCD".
	Name string
	// Driver is a library that stands in for VpcdDriver.
	Driver string
}

// Start runs pcscd, and returns once it has the virtual reader. Stop kills it,
// and returns its log.
func Start(t *testing.T, opts Options) (stop func() string) {
	requireInside(t)
	require.FileExists(t, VpcdDriver, "install vsmartcard-vpcd")
	name := cmp.Or(opts.Name, "Virtual PCD")
	conf := fmt.Sprintf("FRIENDLYNAME %q\nDEVICENAME /dev/null:%s\nCHANNELID %[2]s\nLIBPATH %s\n", name, vpcdPort, cmp.Or(opts.Driver, VpcdDriver))
	dir := t.TempDir()
	require.NoError(t, os.WriteFile(filepath.Join(dir, "vpcd"), []byte(conf), 0o600))
	require.NoError(t, os.RemoveAll("/run/pcscd")) // what a killed daemon left on the tmpfs
	stop = Background(t, exec.Command("pcscd", "--foreground", "--config", dir))
	Await(t, true, func() bool {
		readers, _ := exec.Command("pcsc_scan", "-r").Output() // it fails until pcscd is up
		return strings.Contains(string(readers), name)
	})
	return stop
}
