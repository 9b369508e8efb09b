package printer

import (
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.bug.st/serial"

	"scardgw/internal/sim"
	"scardgw/internal/stream"
)

func TestAJobThatATCPPrinterNeverReadFails(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer listener.Close()
	u := newRig(t, TCP(listener.Addr().String()), 0).user("a").say("a", stream.Open)
	conn, err := listener.Accept()
	require.NoError(t, err)
	_, err = conn.Read(make([]byte, 1))
	require.NoError(t, err)
	require.NoError(t, conn.Close()) // cleanly, as it has read all so far

	u.print("b").Close(StayToTheEnd)
	assert.True(t, u.lost())
}

func TestASerialPrinter(t *testing.T) {
	path := filepath.Join(t.TempDir(), "printer")
	plug := func() *os.File {
		master, slave, err := sim.OpenPTY()
		require.NoError(t, err)
		t.Cleanup(func() { _, _ = master.Close(), slave.Close() })
		require.NoError(t, os.Symlink(slave.Name(), path))
		require.NoError(t, master.SetDeadline(time.Now().Add(20*time.Second)))
		return master
	}
	r := newRig(t, Serial(path, serial.Mode{BaudRate: 115200}, ""), time.Hour)
	u := r.user("a")
	job := make([]byte, 100<<10)
	for i := range job {
		job[i] = byte(i)
	}
	for round := 1; round <= 2; round++ {
		u.Write(job, stream.Open)
		require.Eventually(t, func() bool { return r.State().Down != nil }, 20*time.Second, time.Millisecond)
		assert.ErrorIs(t, r.State().Down, fs.ErrNotExist)

		device := plug()
		got := make([]byte, len(job))
		_, err := io.ReadFull(device, got)
		require.NoError(t, err)
		assert.Equal(t, job, got)

		_, err = device.WriteString("ready")
		require.NoError(t, err)
		require.Eventually(t, func() bool { return u.heard() == strings.Repeat("ready", round) }, 20*time.Second, time.Millisecond)
		assert.Equal(t, round-1, r.State().LostJobs)

		require.NoError(t, os.Remove(path))
		require.NoError(t, device.Close())
		require.Eventually(t, func() bool { return r.State().LostJobs == round }, 20*time.Second, time.Millisecond)
		u.print("")
	}
}
