package serialport

import (
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/require"
)

func TestListSkipsPortsWithoutHardware(t *testing.T) {
	ports, err := listIn(fstest.MapFS{
		"sys/class/tty/tty1/dev":        {},
		"sys/class/tty/ttyS0/device":    {},
		"sys/class/tty/ttyS0/type":      {Data: []byte("4\n")},
		"sys/class/tty/ttyS1/device":    {},
		"sys/class/tty/ttyS1/type":      {Data: []byte("0\n")},
		"sys/class/tty/ttyUSB0/device":  {},
		"dev/serial/by-id/usb-FTDI-if0": {},
	})
	require.NoError(t, err)
	require.Equal(t, []string{"/dev/ttyS0", "/dev/ttyUSB0", "/dev/serial/by-id/usb-FTDI-if0"}, ports)
}
