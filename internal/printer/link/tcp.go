package link

import (
	"context"
	"errors"
	"net"
	"os"
	"sync/atomic"
	"time"
)

const dialTimeout = 3 * time.Second

// keepAlive has the system end an idle connection within five seconds of the
// printer being switched off. A job that is written to a dead one is lost.
var keepAlive = net.KeepAliveConfig{Enable: true, Idle: time.Second, Interval: time.Second, Count: 4}

// TCP returns the link to a host and port.
func TCP(addr string) Link {
	dialer := net.Dialer{KeepAliveConfig: keepAlive}
	return Network(addr, func(ctx context.Context) (net.Conn, error) { return dialer.DialContext(ctx, "tcp", addr) })
}

// Network returns a link over the connections that dial makes. One that is not
// the system's can count its own unacknowledged bytes, with an Undelivered method.
func Network(name string, dial func(context.Context) (net.Conn, error)) Link {
	return network{name, dial}
}

type network struct {
	name string
	dial func(context.Context) (net.Conn, error)
}

func (n network) String() string { return n.name }

func (n network) Open(ctx context.Context) (Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	conn, err := n.dial(ctx)
	if err != nil {
		return nil, err
	}
	return &socket{conn: conn}, nil
}

type socket struct {
	conn       net.Conn
	hasSentFIN atomic.Bool
}

func (*socket) Traits() Traits { return Traits{} }

func (s *socket) Read(b []byte) (int, error) { return s.conn.Read(b) }

func (s *socket) Write(b []byte) (int, error) {
	if err := s.conn.SetWriteDeadline(time.Now().Add(WriteSlice)); err != nil {
		return 0, err
	}
	return ignoreTimeout(s.conn.Write(b))
}

func (s *socket) End() error {
	tcp, ok := s.conn.(interface{ CloseWrite() error })
	if !ok {
		return nil
	}
	err := tcp.CloseWrite()
	s.hasSentFIN.Store(err == nil)
	return err
}

func (s *socket) Undelivered() (int, error) {
	if counter, ok := s.conn.(interface{ Undelivered() (int, error) }); ok {
		return counter.Undelivered()
	}
	n, err := unacknowledged(s.conn)
	if s.hasSentFIN.Load() {
		n = max(0, n-finSize)
	}
	return n, err
}

func (s *socket) Close() {
	if n, _ := s.Undelivered(); n > 0 {
		if tcp, ok := s.conn.(interface{ SetLinger(int) error }); ok {
			_ = tcp.SetLinger(0) // or the system would go on sending a job that counts as lost
		}
	}
	_ = s.conn.Close()
}

func ignoreTimeout(n int, err error) (int, error) {
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return n, nil
	}
	return n, err
}
