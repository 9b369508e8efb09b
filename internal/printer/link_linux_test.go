package printer

import (
	"context"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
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
	u := newUser(t.Context(), TCP(listener.Addr().String()))
	require.True(t, u.say("a", stream.Open))
	conn, err := listener.Accept()
	require.NoError(t, err)
	_, err = conn.Read(make([]byte, 1))
	require.NoError(t, err)
	require.NoError(t, conn.Close()) // cleanly, as it has read all so far

	u.say("b", stream.Done)
	u.Finish()
	assert.Error(t, u.failure())
}

func TestASerialPrinter(t *testing.T) {
	path := filepath.Join(t.TempDir(), "printer")
	plug := func() *os.File {
		master, slave, err := sim.OpenPTY()
		require.NoError(t, err)
		t.Cleanup(func() { _, _ = master.Close(), slave.Close() })
		_ = os.Remove(path)
		require.NoError(t, os.Symlink(slave.Name(), path))
		require.NoError(t, master.SetDeadline(time.Now().Add(20*time.Second)))
		return master
	}
	p := Serial(path, serial.Mode{BaudRate: 115200}, "")
	defer p.Close()

	absent := newUser(t.Context(), p)
	assert.False(t, absent.say("job", stream.Done))
	assert.ErrorIs(t, absent.failure(), fs.ErrNotExist)

	job := make([]byte, 100<<10)
	for i := range job {
		job[i] = byte(i)
	}
	for range 2 {
		device := plug()
		ctx, stop := context.WithCancel(t.Context())
		u := newUser(ctx, p)
		written := make(chan bool)
		go func() { written <- u.Write(job, stream.Done) }()
		got := make([]byte, len(job))
		_, err := io.ReadFull(device, got)
		require.NoError(t, err)
		assert.Equal(t, job, got)
		assert.True(t, <-written)

		_, err = device.WriteString("ready")
		require.NoError(t, err)
		require.Eventually(t, func() bool { return u.heard() == "ready" }, 20*time.Second, time.Millisecond)
		assert.NoError(t, u.failure())

		require.NoError(t, device.Close())
		require.Eventually(t, func() bool { return u.failure() != nil }, 20*time.Second, time.Millisecond)
		stop()
		u.Finish()
	}
}
