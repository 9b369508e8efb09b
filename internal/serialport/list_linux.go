package serialport

import (
	"io/fs"
	"os"
	"path"
	"strings"
)

// List returns the system's serial ports, and opens none of them. The library's
// GetPortsList opens each ttyS and resets its line settings, which would upset
// a console, or a reader that is in use.
func List() ([]string, error) { return listIn(os.DirFS("/")) }

func listIn(root fs.FS) ([]string, error) {
	// Virtual terminals have no device.
	devices, err := fs.Glob(root, "sys/class/tty/*/device")
	if err != nil {
		return nil, err
	}
	var ports []string
	for _, device := range devices {
		dir := path.Dir(device)
		// Type 0 is a ttyS without a UART behind it.
		if kind, _ := fs.ReadFile(root, dir+"/type"); strings.TrimSpace(string(kind)) != "0" {
			ports = append(ports, "/dev/"+path.Base(dir))
		}
	}
	// These names stay the same when an adapter is plugged in again.
	stable, err := fs.Glob(root, "dev/serial/by-id/*")
	for _, name := range stable {
		ports = append(ports, "/"+name)
	}
	return ports, err
}
