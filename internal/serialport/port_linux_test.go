package serialport_test

import (
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.bug.st/serial"
	"go.uber.org/goleak"
	"golang.org/x/sys/unix"

	"scardgw/internal/fault"
	"scardgw/internal/serialport"
	"scardgw/internal/sim"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// patience bounds a wait that ends at once unless the test fails.
const patience = 20 * time.Second

var plain = serial.Mode{BaudRate: 9600}

// device returns a pseudo-terminal's far end and its path.
func device(t *testing.T) (far *os.File, path string) {
	t.Helper()
	far, near, err := sim.OpenPTY()
	require.NoError(t, err)
	t.Cleanup(func() { _, _ = far.Close(), near.Close() })
	require.NoError(t, far.SetDeadline(time.Now().Add(patience)))
	return far, near.Name()
}

func open(t *testing.T, path string) *serialport.Port {
	t.Helper()
	port, err := serialport.Open(path, plain)
	require.NoError(t, err)
	t.Cleanup(func() { _ = port.Close() })
	require.NoError(t, port.SetReadTimeout(patience))
	return port
}

func TestEveryByteCrossesUnchanged(t *testing.T) {
	far, path := device(t)
	port := open(t, path)
	all, got := make([]byte, 256), make([]byte, 256)
	for i := range all {
		all[i] = byte(i)
	}
	for _, way := range []struct {
		from io.Writer
		to   io.Reader
	}{{port, far}, {far, port}} {
		clear(got)
		_, err := way.from.Write(all)
		require.NoError(t, err)
		_, err = io.ReadFull(way.to, got)
		require.NoError(t, err)
		assert.Equal(t, all, got)
	}
}

func TestFFCrossesOneByteAtATimeInEveryMode(t *testing.T) {
	far, path := device(t)
	port := open(t, path)
	require.NoError(t, port.SetFlow(serialport.FlowRTSCTS))
	sent := []byte{0xFF, 0x00, 0x41, 0xFF, 0xFF, 0xFF}
	for _, parity := range []serial.Parity{serial.EvenParity, serial.NoParity, serial.OddParity} {
		require.NoError(t, port.SetMode(&serial.Mode{BaudRate: 9600, Parity: parity}))
		_, err := far.Write(sent)
		require.NoError(t, err)
		for _, want := range sent {
			got := make([]byte, 1)
			n, err := port.Read(got)
			require.NoError(t, err)
			require.Equal(t, []byte{want}, got[:n])
		}
	}
}

// A pseudo-terminal damages nothing. With marking off, it passes on the bytes
// that the kernel queues for a PL2303, and like that driver it counts no errors.
func TestAMarkedByteIsAParityError(t *testing.T) {
	far, path := device(t)
	port := open(t, path)
	settings, err := unix.IoctlGetTermios(int(far.Fd()), unix.TCGETS)
	require.NoError(t, err)
	settings.Iflag &^= unix.PARMRK
	require.NoError(t, unix.IoctlSetTermios(int(far.Fd()), unix.TCSETS, settings))
	_, err = far.Write([]byte{0x11, 0xFF, 0x00, 0x33, 0xFF, 0xFF, 0x44})
	require.NoError(t, err)
	got := make([]byte, 16)
	n, err := port.Read(got)
	assert.ErrorIs(t, err, fault.ErrParity)
	assert.Equal(t, []byte{0x11, 0x00, 0xFF, 0x44}, got[:n])
}

func TestTheNextProgramGetsNoMarks(t *testing.T) {
	far, path := device(t)
	require.NoError(t, open(t, path).Close())
	settings, err := unix.IoctlGetTermios(int(far.Fd()), unix.TCGETS)
	require.NoError(t, err)
	assert.Zero(t, settings.Iflag&unix.PARMRK)
}

func TestMissingModemLinesAreTolerated(t *testing.T) {
	_, path := device(t)
	assert.NoError(t, open(t, path).SetRTS(false))
}

func TestSetModeReachesTheDevice(t *testing.T) {
	far, path := device(t)
	port := open(t, path)
	for _, c := range []struct {
		mode  serial.Mode
		flags uint32
	}{
		{serial.Mode{BaudRate: 115200, Parity: serial.OddParity, StopBits: serial.TwoStopBits}, unix.PARODD | unix.CSTOPB},
		{serial.Mode{BaudRate: 14400, Parity: serial.EvenParity, StopBits: serial.TwoStopBits}, unix.CSTOPB},
		{plain, 0},
	} {
		require.NoError(t, port.SetMode(&c.mode))
		settings, err := unix.IoctlGetTermios(int(far.Fd()), unix.TCGETS2)
		require.NoError(t, err)
		assert.EqualValues(t, c.mode.BaudRate, settings.Ospeed)
		assert.Equal(t, c.flags, settings.Cflag&(unix.PARODD|unix.CSTOPB))
		assert.EqualValues(t, unix.PARMRK, settings.Iflag&(unix.PARMRK|unix.IGNPAR|unix.ISTRIP), "damaged bytes are marked")
	}
}

func TestATimeOutIsNotAVanishedDevice(t *testing.T) {
	far, path := device(t)
	port := open(t, path)
	require.NoError(t, port.SetReadTimeout(time.Millisecond))
	n, err := port.Read(make([]byte, 1))
	require.NoError(t, err)
	assert.Zero(t, n)

	require.NoError(t, far.Close())
	require.NoError(t, port.SetReadTimeout(patience))
	_, err = port.Read(make([]byte, 1))
	assert.Error(t, err)
	_, err = port.Write([]byte{1})
	assert.Error(t, err)
}

func TestOnlyOneMayHaveThePort(t *testing.T) {
	_, path := device(t)
	link := filepath.Join(t.TempDir(), "by-id")
	require.NoError(t, os.Symlink(path, link))
	first := open(t, path)
	for _, name := range []string{path, link} {
		_, err := serialport.Open(name, plain)
		assert.ErrorIs(t, err, serialport.ErrInUse)
	}
	require.NoError(t, first.Close())
	open(t, link)
}

func TestOpenNamesTheCauseAndLeaksNothing(t *testing.T) {
	_, path := device(t)
	dir := t.TempDir()
	file := filepath.Join(dir, "file")
	require.NoError(t, os.WriteFile(file, nil, 0o600))
	descriptors := func() int {
		list, err := os.ReadDir("/proc/self/fd")
		require.NoError(t, err)
		return len(list)
	}
	before := descriptors()

	for name, want := range map[string]error{file + "x": fs.ErrNotExist, file: serialport.ErrNotSerial, dir: serialport.ErrNotSerial} {
		_, err := serialport.Open(name, plain)
		assert.ErrorIs(t, err, want)
		assert.ErrorContains(t, err, name)
	}
	_, err := serialport.Open(path, serial.Mode{BaudRate: 9600, DataBits: 3})
	assert.Error(t, err)
	require.NoError(t, open(t, path).Close(), "a failed Open leaves no lock")
	assert.Equal(t, before, descriptors())
}

func TestNothingFollowsCloseToAReusedDescriptor(t *testing.T) {
	_, path := device(t)
	port := open(t, path)
	require.NoError(t, port.Close())

	victim := filepath.Join(t.TempDir(), "victim")
	for range 8 { // more than the port had
		file, err := os.Create(victim)
		require.NoError(t, err)
		t.Cleanup(func() { assert.NoError(t, file.Close(), "a second Close must not close it") })
	}
	_, err := port.Write([]byte("PIN"))
	assert.ErrorIs(t, err, os.ErrClosed)
	_, err = port.Read(make([]byte, 1))
	assert.Error(t, err)
	assert.ErrorIs(t, port.SetMode(&plain), os.ErrClosed)
	assert.ErrorIs(t, port.SetRTS(true), os.ErrClosed)
	assert.NoError(t, port.Close())

	written, err := os.ReadFile(victim)
	require.NoError(t, err)
	assert.Empty(t, written)
}

// flood is more than a pseudo-terminal buffers.
var flood = make([]byte, 1<<20)

func TestWriteIsBounded(t *testing.T) {
	_, path := device(t)
	port := open(t, path)
	port.SetWriteTimeout(20 * time.Millisecond)
	n, err := port.Write(flood)
	assert.ErrorIs(t, err, os.ErrDeadlineExceeded)
	assert.Less(t, n, len(flood))
}

func TestCloseInterruptsReadAndWrite(t *testing.T) {
	far, path := device(t)
	port := open(t, path)
	port.SetWriteTimeout(patience)
	read, written := make(chan error), make(chan error)
	go func() { _, err := port.Read(make([]byte, 1)); read <- err }()
	go func() { _, err := port.Write(flood); written <- err }()
	_, err := far.Read(make([]byte, 1)) // the write is under way
	require.NoError(t, err)

	require.NoError(t, port.Close())
	assert.Error(t, <-read)
	assert.ErrorIs(t, <-written, os.ErrClosed)
}

func TestAHighDescriptorIsAnErrorAndNoPanic(t *testing.T) {
	_, path := device(t)
	for fd := 0; fd < 1023; {
		var err error
		fd, err = unix.Open(os.DevNull, unix.O_RDONLY|unix.O_CLOEXEC, 0)
		if err != nil {
			t.Skip("the limit on open files is too low:", err)
		}
		filler := fd
		t.Cleanup(func() { _ = unix.Close(filler) })
	}
	port := open(t, path)
	_, err := port.Read(make([]byte, 1))
	assert.ErrorIs(t, err, serialport.ErrTooManyFiles)
	assert.NoError(t, port.Close())
}

func TestXoffHoldsWritesBack(t *testing.T) {
	far, path := device(t)
	port := open(t, path)
	require.NoError(t, port.SetFlow(serialport.FlowXonXoff))
	signal := func(flow byte) {
		_, err := far.Write([]byte{flow, 'x'})
		require.NoError(t, err)
		got := make([]byte, 2)
		n, err := port.Read(got)
		require.NoError(t, err)
		require.Equal(t, "x", string(got[:n]))
	}

	signal(0x13)
	port.SetWriteTimeout(10 * time.Millisecond)
	_, err := port.Write([]byte("a"))
	require.ErrorIs(t, err, os.ErrDeadlineExceeded)

	signal(0x11)
	port.SetWriteTimeout(patience)
	_, err = port.Write([]byte{0x13})
	require.NoError(t, err)
	got := make([]byte, 2)
	n, err := far.Read(got)
	require.NoError(t, err)
	require.Equal(t, []byte{0x13}, got[:n], "print data may hold the same byte")
}

func TestRTSCTSReachesTheDevice(t *testing.T) {
	far, path := device(t)
	require.NoError(t, open(t, path).SetFlow(serialport.FlowRTSCTS))
	settings, err := unix.IoctlGetTermios(int(far.Fd()), unix.TCGETS)
	require.NoError(t, err)
	require.NotZero(t, settings.Cflag&unix.CRTSCTS)
}
