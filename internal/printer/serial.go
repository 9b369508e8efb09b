package printer

import (
	"cmp"
	"context"
	"os"
	"sync"
	"time"

	"go.bug.st/serial"

	"scardgw/internal/serialport"
)

// serialDevice keeps its port open between turns, because closing drops DTR,
// which a mobile printer can take as the order to switch off. Only the
// printer's worker uses it.
type serialDevice struct {
	path string
	mode serial.Mode
	flow serialport.Flow
	port *serialport.Port
	// foundStaleReply says that the last prepare dropped something.
	foundStaleReply bool
}

func (d *serialDevice) open(ctx context.Context) (connection, error) {
	// A device that was unplugged since the last turn fails here.
	if d.port != nil && d.prepare() != nil {
		d.close()
	}
	if d.port == nil {
		port, err := serialport.Open(d.path, d.mode)
		if err != nil {
			return nil, err
		}
		d.port = port
		if err := cmp.Or(port.SetFlow(d.flow), d.prepare()); err != nil {
			d.close()
			return nil, err
		}
	}
	return &serialConnection{ctx: ctx, device: d, port: d.port, byteTime: serialport.ByteTime(d.mode)}, nil
}

// prepare drops replies that came too late for the last sender.
func (d *serialDevice) prepare() error {
	d.port.SetWriteTimeout(writeSlice)
	if err := d.port.SetReadTimeout(0); err != nil {
		return err
	}
	d.foundStaleReply = false
	stale := make([]byte, serialport.Queue)
	for range 16 {
		n, err := d.port.Read(stale)
		if n == 0 && err != nil {
			return err
		}
		if n == 0 {
			break
		}
		d.foundStaleReply = true
	}
	return d.port.SetReadTimeout(tick)
}

func (d *serialDevice) close() {
	if d.port != nil {
		_ = d.port.Close()
		d.port = nil
	}
}

type serialConnection struct {
	ctx      context.Context
	device   *serialDevice
	port     *serialport.Port
	byteTime time.Duration
	sentBy   time.Time // when the system's queue should be empty

	mu       sync.Mutex // held during a read
	isClosed bool
}

func (c *serialConnection) read(b []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.isClosed {
		return 0, os.ErrClosed
	}
	n, err := c.port.Read(b)
	if n > 0 {
		err = nil // a reply with a parity error is still the client's to judge
	}
	return n, err
}

func (c *serialConnection) write(b []byte) (int, error) {
	ctx, cancel := context.WithTimeoutCause(c.ctx, minStall, errStalled)
	defer cancel()
	// Where a write has no time-out, a short one still shows progress.
	b = b[:min(len(b), 1+int(time.Second/c.byteTime))]
	n, err := ignoreTimeout(serialport.WriteContext(ctx, c.port, b))
	queued, _ := c.unsent()
	c.sentBy = time.Now().Add(time.Duration(min(queued+n, serialport.Queue)) * c.byteTime)
	return n, err
}

func (c *serialConnection) endInput() error { return nil }

func (c *serialConnection) unsent() (int, error) {
	return int(max(0, time.Until(c.sentBy)) / c.byteTime), nil
}

func (c *serialConnection) close(failed bool) {
	if failed {
		c.device.close()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.isClosed = true
}
