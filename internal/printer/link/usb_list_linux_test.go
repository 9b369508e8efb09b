package link

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestUSBPrintersAreListedWithModelAndSerialNumber(t *testing.T) {
	class, devices := t.TempDir(), t.TempDir()
	for name, id := range map[string]string{
		"lp0":     "MANUFACTURER:Zebra Technologies ;COMMAND SET:ZPL;MODEL:ZTC GK420d;",
		"lp1":     "MFG:EPSON; MDL:TM-T20",
		"lp2":     "",
		"hiddev0": "",
	} {
		usbInterface := filepath.Join(devices, name, "1-1:1.0")
		require.NoError(t, os.MkdirAll(usbInterface, 0o700))
		require.NoError(t, os.WriteFile(filepath.Join(usbInterface, "ieee1284_id"), []byte(id), 0o600))
		require.NoError(t, os.Mkdir(filepath.Join(class, name), 0o700))
		require.NoError(t, os.Symlink(usbInterface, filepath.Join(class, name, "device")))
	}
	require.NoError(t, os.WriteFile(filepath.Join(devices, "lp0", "serial"), []byte("28J1\n"), 0o600))
	assert.Equal(t, []USBPrinter{
		{"/dev/usb/lp0", "Zebra Technologies ZTC GK420d", "28J1"}, {"/dev/usb/lp1", "EPSON TM-T20", ""}, {"/dev/usb/lp2", "", ""},
	}, listUSB(class))
}
