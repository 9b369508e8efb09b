package history

import (
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"time"
)

// socket is one end of a TCP connection in memory, as Linux behaves. Data arrives
// at once, so all that a Write has taken is acknowledged.
type socket struct {
	changed *sync.Cond // shared by both ends, with its lock
	peer    *socket
	addr    net.Addr
	// roundTrip passes before data for a closed peer is answered by a reset.
	roundTrip time.Duration
	// onWrite is told what each Write is about to send, even if it is too late.
	onWrite func(b []byte)
	// onData is told of the bytes that reach this end.
	onData func(b []byte)
	// onEnd is told when this end sends a FIN or a reset.
	onEnd func(isReset bool)

	unread                      []byte
	capacity                    int
	readDeadline, writeDeadline time.Time
	pendingErr                  error // of a reset; only the next call gets it
	gotFIN, sentFIN             bool
	isReset, isClosed           bool
	resetsOnClose               bool
}

// connect returns the two ends of a connection. Each buffers capacity bytes.
func connect(from string, capacity int) (near, far *socket) {
	changed := sync.NewCond(new(sync.Mutex))
	end := func(ip string) *socket {
		return &socket{
			changed: changed, addr: &net.TCPAddr{IP: net.ParseIP(ip), Port: 9100}, capacity: capacity,
			onWrite: func([]byte) {}, onData: func([]byte) {}, onEnd: func(bool) {},
		}
	}
	near, far = end(from), end("127.0.0.1")
	near.peer, far.peer = far, near
	return near, far
}

// update runs f with both ends locked, and wakes whoever waits on them.
func (s *socket) update(f func()) {
	s.changed.L.Lock()
	defer s.changed.L.Unlock()
	f()
	s.changed.Broadcast()
}

func (s *socket) wait(deadline time.Time) {
	if !deadline.IsZero() {
		timer := time.AfterFunc(time.Until(deadline), func() { s.update(func() {}) })
		defer timer.Stop()
	}
	s.changed.Wait()
}

func hasPassed(deadline time.Time) bool { return !deadline.IsZero() && !time.Now().Before(deadline) }

func (s *socket) takeError() error {
	err := s.pendingErr
	s.pendingErr = nil
	return err
}

func (s *socket) Read(b []byte) (int, error) {
	s.changed.L.Lock()
	defer s.changed.L.Unlock()
	for {
		switch {
		case s.isClosed:
			return 0, net.ErrClosed
		case hasPassed(s.readDeadline):
			return 0, os.ErrDeadlineExceeded
		case len(s.unread) > 0:
			n := copy(b, s.unread)
			s.unread = s.unread[n:]
			s.changed.Broadcast()
			return n, nil
		case s.pendingErr != nil && !s.gotFIN:
			return 0, s.takeError()
		case s.gotFIN, s.isReset:
			return 0, io.EOF
		}
		s.wait(s.readDeadline)
	}
}

func (s *socket) Write(b []byte) (written int, err error) {
	s.changed.L.Lock()
	defer s.changed.L.Unlock()
	if len(b) > 0 {
		s.onWrite(b)
	}
	for peer := s.peer; ; s.wait(s.writeDeadline) {
		switch {
		case s.isClosed:
			return written, net.ErrClosed
		case hasPassed(s.writeDeadline):
			return written, os.ErrDeadlineExceeded
		case s.pendingErr != nil:
			return written, s.takeError()
		case s.isReset, s.sentFIN:
			return written, syscall.EPIPE
		case len(b) == 0:
			return 0, nil
		case peer.isClosed:
			s.provokeReset()
			return len(b), nil
		}
		if part := b[written:min(len(b), written+peer.capacity-len(peer.unread))]; len(part) > 0 {
			peer.unread = append(peer.unread, part...)
			peer.onData(part)
			written += len(part)
			s.changed.Broadcast()
		}
		if written == len(b) {
			return written, nil
		}
	}
}

func (s *socket) provokeReset() {
	if s.roundTrip == 0 {
		s.peer.sendReset()
		return
	}
	time.AfterFunc(s.roundTrip, func() { s.update(s.peer.sendReset) })
}

func (s *socket) sendReset() {
	if s.isReset {
		return
	}
	s.isReset, s.peer.isReset, s.peer.pendingErr = true, true, syscall.ECONNRESET
	s.onEnd(true)
	s.changed.Broadcast()
}

func (s *socket) sendFIN() {
	if !s.sentFIN && !s.isReset {
		s.sentFIN, s.peer.gotFIN = true, true
		s.onEnd(false)
	}
}

func (s *socket) CloseWrite() (err error) {
	s.update(func() {
		if s.isReset {
			err = syscall.ENOTCONN
		}
		s.sendFIN()
	})
	return err
}

// Close is a reset after SetLinger(0), or if input is left unread.
func (s *socket) Close() error {
	s.update(func() {
		switch {
		case s.isClosed:
		case s.resetsOnClose, len(s.unread) > 0:
			s.sendReset()
		default:
			s.sendFIN()
		}
		s.isClosed = true
	})
	return nil
}

func (s *socket) SetLinger(seconds int) error {
	s.update(func() { s.resetsOnClose = seconds == 0 })
	return nil
}

func (s *socket) abort() {
	_ = s.SetLinger(0)
	_ = s.Close()
}

func (s *socket) SetReadDeadline(t time.Time) error {
	s.update(func() { s.readDeadline = t })
	return nil
}

func (s *socket) SetWriteDeadline(t time.Time) error {
	s.update(func() { s.writeDeadline = t })
	return nil
}

func (s *socket) SetDeadline(t time.Time) error {
	s.update(func() { s.readDeadline, s.writeDeadline = t, t })
	return nil
}

func (s *socket) LocalAddr() net.Addr  { return s.addr }
func (s *socket) RemoteAddr() net.Addr { return s.peer.addr }

// listener hands out the sockets in its backlog.
type listener struct {
	backlog chan *socket
	closed  chan struct{}
	once    sync.Once
}

func newListener() *listener {
	return &listener{backlog: make(chan *socket, 256), closed: make(chan struct{})}
}

func (l *listener) Addr() net.Addr { return &net.TCPAddr{} }

func (l *listener) Close() error {
	l.once.Do(func() { close(l.closed) })
	return nil
}

func (l *listener) Accept() (net.Conn, error) {
	select {
	case s := <-l.backlog:
		return s, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}
