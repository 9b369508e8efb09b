package server

import (
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.bug.st/serial"

	"scardgw/engine"
	"scardgw/internal/printer"
	"scardgw/internal/printer/link"
	"scardgw/internal/sim"
)

// plugPTY puts a pseudo-terminal at path, with input already waiting in it.
func plugPTY(t *testing.T, path, waiting string) peer {
	master, slave, err := sim.OpenPTY()
	require.NoError(t, err)
	t.Cleanup(func() { _ = slave.Close() })
	far := newPeer(t, master).send(waiting)
	_ = os.Remove(path)
	require.NoError(t, os.Symlink(slave.Name(), path))
	return far
}

func TestSerialAndTCPClientsShareTheCardAndASerialPrinter(t *testing.T) {
	t.Parallel()
	front, back := filepath.Join(t.TempDir(), "front"), filepath.Join(t.TempDir(), "back")
	mode := serial.Mode{BaudRate: 115200}
	device := printer.New(link.Device(back, mode, ""))
	t.Cleanup(device.Close)
	printed := plugPTY(t, back, "a reply for nobody")
	r := start(t, setup{
		Config: Config{Listeners: []net.Listener{listen(t)}, Serial: SerialPort{Device: front, Mode: mode}, Printer: device, ApplName: "CGW"},
		engine: engine.Config{BusyTimeout: 100 * time.Millisecond},
	})
	plug := func(times int) peer {
		cable := plugPTY(t, front, updateLine)
		r.eventually(func() bool { return strings.Count(r.log.String(), "serial front end is up") == times })
		return cable
	}

	cable := plug(1).send(askName + verifyLine + label + "\x1bh").expect(`"CGW"` + okReply)
	printed.expect(label + "\x1bh").send("\x04")
	cable.expect("\x04")
	app := r.dial().send(serialLine + "~HS").expect("\x15\x20")
	printed.expect("~HS").send("state")
	app.expect("state")

	require.NoError(t, cable.Close())
	plug(2).send(updateLine).expect(deniedReply)
	assert.Len(t, r.apdus.all(), 2)
}
