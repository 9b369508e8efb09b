package printer

import (
	"cmp"
	"context"
	"errors"
	"net"
	"os"
	"sync"
	"time"

	"go.bug.st/serial"

	"scardgw/internal/serialport"
)

// writeSlice is how long one write waits for a slow printer.
const writeSlice = 250 * time.Millisecond

func ignoreTimeout(n int, err error) (int, error) {
	if errors.Is(err, os.ErrDeadlineExceeded) {
		err = nil
	}
	return n, err
}

type tcpLink struct{ conn *net.TCPConn }

func dialTCP(ctx context.Context, addr string) (link, error) {
	conn, err := (&net.Dialer{Timeout: dialTimeout}).DialContext(ctx, "tcp", addr)
	if err != nil {
		return nil, err
	}
	return tcpLink{conn.(*net.TCPConn)}, nil
}

func (l tcpLink) read(b []byte) (int, error) { return l.conn.Read(b) }
func (l tcpLink) endJob() error              { return l.conn.CloseWrite() }

func (l tcpLink) write(b []byte) (int, error) {
	if err := l.conn.SetWriteDeadline(time.Now().Add(writeSlice)); err != nil {
		return 0, err
	}
	return ignoreTimeout(l.conn.Write(b))
}

func (l tcpLink) close(failed bool) {
	if failed {
		_ = l.conn.SetLinger(0)
	}
	_ = l.conn.Close()
}

// serialDevice keeps its port open between turns, because closing drops DTR,
// which a mobile printer can take as the order to switch off. Only the sender
// whose turn it is uses it.
type serialDevice struct {
	path string
	mode serial.Mode
	flow serialport.Flow
	port *serialport.Port
}

func (d *serialDevice) open(ctx context.Context) (link, error) {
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
	return &serialLink{ctx: ctx, device: d, port: d.port, byteTime: serialport.ByteTime(d.mode)}, nil
}

// prepare drops replies that came too late for the last sender.
func (d *serialDevice) prepare() error {
	d.port.SetWriteTimeout(writeSlice)
	if err := d.port.SetReadTimeout(0); err != nil {
		return err
	}
	stale := make([]byte, serialport.Queue)
	for range 16 {
		if n, err := d.port.Read(stale); n == 0 {
			if err != nil {
				return err
			}
			break
		}
	}
	return d.port.SetReadTimeout(tick)
}

func (d *serialDevice) close() {
	if d.port != nil {
		_ = d.port.Close()
		d.port = nil
	}
}

type serialLink struct {
	ctx      context.Context
	device   *serialDevice
	port     *serialport.Port
	byteTime time.Duration
	sentBy   time.Time // when the system's queue should be empty

	mu     sync.Mutex // held during a read
	closed bool
}

func (l *serialLink) read(b []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return 0, os.ErrClosed
	}
	n, err := l.port.Read(b)
	if n > 0 {
		err = nil // a reply with a parity error is still the client's to judge
	}
	return n, err
}

func (l *serialLink) write(b []byte) (int, error) {
	ctx, cancel := context.WithTimeoutCause(l.ctx, stallTimeout, errStalled)
	defer cancel()
	// Where a write has no time-out, a short one still shows progress.
	b = b[:min(len(b), 1+int(time.Second/l.byteTime))]
	n, err := ignoreTimeout(serialport.WriteContext(ctx, l.port, b))
	queued, _ := l.unsent()
	l.sentBy = time.Now().Add(time.Duration(min(queued+n, serialport.Queue)) * l.byteTime)
	return n, err
}

func (l *serialLink) endJob() error { return nil }

func (l *serialLink) unsent() (int, error) {
	return int(max(0, time.Until(l.sentBy)) / l.byteTime), nil
}

func (l *serialLink) close(failed bool) {
	if failed {
		l.device.close()
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.closed = true
}
