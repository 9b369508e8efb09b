package pcscd

import (
	"cmp"
	"fmt"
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
	// VpcdAddress is where a card joins the first slot of the virtual reader.
	VpcdAddress = "127.0.0.1:" + vpcdPort
	// VpcdDriver is the virtual reader's driver, from Debian's vsmartcard-vpcd.
	VpcdDriver = "/usr/lib/pcsc/drivers/serial/libifdvpcd.so"

	// BackReader is the name of the second virtual reader, if there is one.
	BackReader = "Back"

	vpcdPort = "35963"
	backPort = "35965"
)

// Options describe the virtual reader.
type Options struct {
	// Name is the reader's, to which pcscd adds " 00 00". The default is "Virtual PCD".
	Name string
	// Driver is a library that stands in for VpcdDriver.
	Driver string
	// WithBack adds a second reader, for a gateway whose card is bridged to the first.
	WithBack bool
}

// Start runs pcscd, and returns once it has the virtual reader. Stop kills it,
// and returns its log.
func Start(t *testing.T, opts Options) (stop func() string) {
	require.FileExists(t, VpcdDriver, "install vsmartcard-vpcd")
	name := cmp.Or(opts.Name, "Virtual PCD")
	const entry = "FRIENDLYNAME %q\nDEVICENAME /dev/null:%s\nCHANNELID %[2]s\nLIBPATH %s\n"
	conf := fmt.Sprintf(entry, name, vpcdPort, cmp.Or(opts.Driver, VpcdDriver))
	names := []string{name}
	if opts.WithBack {
		names = append(names, BackReader)
		// Readers that share a library share its state and its lock.
		library := filepath.Join(t.TempDir(), "back.so")
		program.Output(t, exec.Command("cp", "--dereference", VpcdDriver, library))
		conf += fmt.Sprintf(entry, BackReader, backPort, library)
	}
	return run(t, conf, names)
}

// run starts pcscd with the readers of conf, and returns once it lists these names.
func run(t *testing.T, conf string, names []string) (stop func() string) {
	requireInside(t)
	dir := t.TempDir()
	require.NoError(t, os.WriteFile(filepath.Join(dir, "readers"), []byte(conf), 0o600))
	require.NoError(t, os.RemoveAll("/run/pcscd")) // what a killed daemon left on the tmpfs
	daemon := program.Start(t, exec.Command("pcscd", "--foreground", "--config", dir))
	Await(t, true, func() bool {
		readers, _ := exec.Command("pcsc_scan", "-r").Output() // it fails until pcscd is up
		return !slices.ContainsFunc(names, func(name string) bool { return !strings.Contains(string(readers), name) })
	})
	return func() string {
		daemon.Kill()
		return daemon.Log()
	}
}
