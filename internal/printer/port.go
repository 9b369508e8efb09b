package printer

import (
	"bytes"
	"context"
	"io"
	"time"

	"go.bug.st/serial"
)

// PortQueue is how many bytes the system queues for a serial port.
const PortQueue = 4096

// ByteTime is the longest that one byte takes on a serial line.
func ByteTime(mode serial.Mode) time.Duration {
	const bits, defaultRate = 12, 9600
	if mode.BaudRate <= 0 {
		return bits * time.Second / defaultRate
	}
	return bits * time.Second / time.Duration(mode.BaudRate)
}

// WritePort stops waiting for a write when ctx ends, since only Linux can
// interrupt one. The caller must then close the port.
func WritePort(ctx context.Context, port io.Writer, b []byte) (int, error) {
	var n int
	b, written := bytes.Clone(b), make(chan error, 1)
	go func() {
		var err error
		n, err = port.Write(b)
		written <- err
	}()
	select {
	case err := <-written:
		return n, err
	case <-ctx.Done():
		return 0, context.Cause(ctx)
	}
}

// ClosePort closes a port, but waits only a second for the system, which can
// take half a minute over bytes that the other end does not accept.
func ClosePort(port io.Closer) {
	closed := make(chan struct{})
	go func() {
		defer close(closed)
		_ = port.Close()
	}()
	select {
	case <-closed:
	case <-time.After(time.Second):
	}
}
