package serialport

import (
	"bytes"
	"context"
	"io"
	"time"

	"go.bug.st/serial"
)

// Queue is how many bytes the system queues for a serial port.
const Queue = 4096

// ByteTime is the longest that one byte takes on a serial line.
func ByteTime(mode serial.Mode) time.Duration {
	const bits, defaultRate = 12, 9600
	if mode.BaudRate <= 0 {
		return bits * time.Second / defaultRate
	}
	return bits * time.Second / time.Duration(mode.BaudRate)
}

// WriteContext stops waiting for a write when ctx ends, since macOS cannot
// interrupt one. The caller must then close the port.
func WriteContext(ctx context.Context, port io.Writer, b []byte) (int, error) {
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
