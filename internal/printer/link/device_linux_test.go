package link_test

import (
	"bytes"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.bug.st/serial"

	"scardgw/internal/printer/link"
	"scardgw/internal/serialport"
	"scardgw/internal/sim"
)

var fast = serial.Mode{BaudRate: 115200}

// serialPrinter returns the printer's end of a line, and the link to it.
func serialPrinter(t *testing.T) (*os.File, link.Link) {
	t.Helper()
	far, near, err := sim.OpenPTY()
	require.NoError(t, err)
	t.Cleanup(func() { _, _ = far.Close(), near.Close() })
	require.NoError(t, far.SetDeadline(time.Now().Add(patience)))
	return far, link.Device(near.Name(), fast, serialport.FlowXonXoff)
}

// say returns once the link has read what the printer sent, XON and XOFF included.
func say(t *testing.T, printer io.Writer, conn link.Conn, flow string) {
	t.Helper()
	_, err := io.WriteString(printer, flow+"!")
	require.NoError(t, err)
	require.Equal(t, "!", string(read(t, conn, 1)))
}

func TestASerialPrinterGetsEveryByteAndAnswers(t *testing.T) {
	printer, l := serialPrinter(t)
	conn := open(t, l)
	assert.Equal(t, link.Traits{IsWire: true}, conn.Traits())
	job := everyByte(20_000)
	go func() { assert.NoError(t, writeAll(conn, job)) }()
	assert.Equal(t, job, read(t, printer, len(job)))
	require.NoError(t, awaitDelivery(conn))
	say(t, printer, conn, "")
}

func TestOpenDropsWhatThePrinterSaidBefore(t *testing.T) {
	printer, l := serialPrinter(t)
	_, err := printer.WriteString("old")
	require.NoError(t, err)
	say(t, printer, open(t, l), "")
}

// holdALabel leaves one label behind XOFF.
func holdALabel(t *testing.T, printer *os.File, conn link.Conn) {
	t.Helper()
	say(t, printer, conn, "\x13")
	require.NoError(t, writeAll(conn, []byte("first")))
	n, err := conn.Write([]byte("second"))
	require.NoError(t, err)
	require.Zero(t, n, "the next label stays with the caller")
	n, err = conn.Undelivered()
	require.NoError(t, err)
	require.Equal(t, len("first"), n)
}

func TestALabelBehindXoffIsUndeliveredUntilXon(t *testing.T) {
	printer, l := serialPrinter(t)
	conn := open(t, l)
	holdALabel(t, printer, conn)
	say(t, printer, conn, "\x11")
	require.NoError(t, awaitDelivery(conn))
	assert.Equal(t, "first", string(read(t, printer, 5)))
}

func TestAnUnplugLeavesAHeldLabelUndelivered(t *testing.T) {
	printer, l := serialPrinter(t)
	conn := open(t, l)
	holdALabel(t, printer, conn)
	require.NoError(t, printer.Close())
	_, err := conn.Read(make([]byte, 1))
	require.Error(t, err)
	n, err := conn.Undelivered()
	require.Error(t, err)
	assert.Equal(t, len("first"), n)
}

func TestAnIdleReadFailsAtAnUnplugAndNothingMoreIsTaken(t *testing.T) {
	printer, l := serialPrinter(t)
	conn := open(t, l)
	go printer.Close()
	_, err := conn.Read(make([]byte, 1))
	require.ErrorContains(t, err, "hung up")
	n, err := conn.Write([]byte("label"))
	require.Error(t, err)
	assert.Zero(t, n)
}

func TestCloseDropsAHeldLabelAndEndsTheRead(t *testing.T) {
	printer, l := serialPrinter(t)
	conn := open(t, l)
	holdALabel(t, printer, conn)
	go conn.Close()
	_, err := conn.Read(make([]byte, 1))
	require.ErrorIs(t, err, os.ErrClosed)
	conn.Close()

	conn = open(t, l)
	say(t, printer, conn, "\x11")
	require.NoError(t, writeAll(conn, []byte("third")))
	assert.Equal(t, "third", string(read(t, printer, 5)))
}

func TestADeviceThatIsNoPrinterIsRefused(t *testing.T) {
	file := filepath.Join(t.TempDir(), "lp0")
	_, err := link.Device(file, fast, "").Open(t.Context())
	require.ErrorIs(t, err, fs.ErrNotExist)

	content := bytes.Repeat([]byte("x"), 10)
	require.NoError(t, os.WriteFile(file, content, 0o600))
	_, err = link.Device(file, fast, "").Open(t.Context())
	require.ErrorIs(t, err, serialport.ErrNotSerial)
}
