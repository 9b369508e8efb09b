package history

import (
	"context"
	"errors"
	"net"
	"os"
	"time"

	"scardgw/internal/printer/link"
)

// ttyQueue is how much the system holds for a serial port, each way.
const ttyQueue = 4 << 10

const bitsInByte = 10

// serialPort is the gateway's end of a client's serial line.
type serialPort struct {
	end         *socket
	readTimeout time.Duration
}

func (p *serialPort) Write(b []byte) (int, error) { return p.end.Write(b) }
func (p *serialPort) Close() error                { return p.end.Close() }

// SetWriteTimeout has nothing to bound, as replies never fill the queue.
func (p *serialPort) SetWriteTimeout(time.Duration) {}

func (p *serialPort) SetReadTimeout(d time.Duration) error {
	p.readTimeout = d
	return nil
}

// Read returns nothing at a time-out, and no error.
func (p *serialPort) Read(b []byte) (int, error) {
	var deadline time.Time
	if p.readTimeout >= 0 && !p.end.HasInput() {
		deadline = time.Now().Add(p.readTimeout)
	}
	_ = p.end.SetReadDeadline(deadline)
	n, err := p.end.Read(b)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return 0, nil
	}
	return n, err
}

// linkTo returns the link that suits a path to the printer.
func linkTo(over path, dial func(context.Context) (net.Conn, error)) link.Link {
	l := link.Network("printer", dial)
	if over.byteTime > 0 {
		return wireLink{l}
	}
	return l
}

// wireLink is a serial printer's link, over sockets that are paced as a line is.
type wireLink struct{ link.Link }

func (l wireLink) Open(ctx context.Context) (link.Conn, error) {
	conn, err := l.Link.Open(ctx)
	if err != nil {
		return nil, err
	}
	return wireConn{conn}, nil
}

type wireConn struct{ link.Conn }

func (wireConn) Traits() link.Traits { return link.Traits{IsWire: true} }
func (wireConn) End() error          { panic("a wire has no end") }
