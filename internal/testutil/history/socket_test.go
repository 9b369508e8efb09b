package history

import (
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"time"
)

// socket is one end of a TCP connection in memory, as Linux behaves, or of a
// serial line.
type socket struct {
	path
	watchers
	changed      *sync.Cond // shared by both ends, with its lock
	peer         *socket
	addr         net.Addr
	capacity     int // for unread bytes
	sendBuffer   int // for undelivered ones
	followsNagle bool

	unsent, unread []byte
	// Of the bytes that this end has sent, how many have not arrived, and how many
	// have no ACK. It owes an ACK for toAck.
	travelling, unacked, toAck int
	onTheWay                   []func()
	lastArrival                time.Time

	readDeadline, writeDeadline time.Time
	pendingErr                  error // of a reset; only the next call gets it
	isEnding                    bool  // a FIN follows the unsent bytes
	gotFIN, sentFIN             bool
	isReset, isClosed, isOff    bool
	resetsOnClose               bool
}

// watchers are told what happens at a socket, with its lock held.
type watchers struct {
	onWrite   func(b []byte) // what a Write is about to send, even if it is too late
	onTaken   func(b []byte) // what it has queued
	onACK     func(n int)
	onData    func(b []byte)
	onEnd     func(isReset bool) // this end closes its sending side, or resets
	onClose   func()
	onPeerEnd func(isReset bool) // it learns that the other end has done either
}

// connect returns the two ends of a connection. Each buffers capacity bytes.
func connect(from string, over path, capacity int) (near, far *socket) {
	changed := sync.NewCond(new(sync.Mutex))
	end := func(ip string) *socket {
		noBytes, noEnd := func([]byte) {}, func(bool) {}
		return &socket{
			path: over, watchers: watchers{noBytes, noBytes, func(int) {}, noBytes, noEnd, func() {}, noEnd},
			changed: changed, addr: &net.TCPAddr{IP: net.ParseIP(ip), Port: 9100}, capacity: capacity, sendBuffer: capacity,
		}
	}
	near, far = end(from), end("127.0.0.1")
	near.peer, far.peer = far, near
	near.followsNagle = over.ackDelay > 0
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

func (s *socket) hasInput() bool { return len(s.unread) > 0 || s.gotFIN || s.isReset || s.isClosed }

func (s *socket) awaitInput() error {
	for ; ; s.wait(s.readDeadline) {
		switch {
		case s.isClosed:
			return net.ErrClosed
		case hasPassed(s.readDeadline):
			return os.ErrDeadlineExceeded
		case s.hasInput():
			return nil
		}
	}
}

// HasInput reports whether a Read would return at once.
func (s *socket) HasInput() bool {
	s.changed.L.Lock()
	defer s.changed.L.Unlock()
	return s.hasInput()
}

// AwaitInput waits as Read does, and takes nothing.
func (s *socket) AwaitInput() error {
	s.changed.L.Lock()
	defer s.changed.L.Unlock()
	return s.awaitInput()
}

func (s *socket) Read(b []byte) (int, error) {
	s.changed.L.Lock()
	defer s.changed.L.Unlock()
	switch err := s.awaitInput(); {
	case err != nil:
		return 0, err
	case len(s.unread) > 0:
		n := copy(b, s.unread)
		s.unread = s.unread[n:]
		s.peer.pump()
		s.changed.Broadcast()
		return n, nil
	case s.pendingErr != nil && !s.gotFIN:
		return 0, s.takeError()
	}
	return 0, io.EOF
}

func (s *socket) Write(b []byte) (written int, err error) {
	s.changed.L.Lock()
	defer s.changed.L.Unlock()
	if len(b) > 0 {
		s.onWrite(b)
	}
	for {
		switch {
		case s.isClosed:
			return written, net.ErrClosed
		case hasPassed(s.writeDeadline):
			return written, os.ErrDeadlineExceeded
		case s.pendingErr != nil:
			return written, s.takeError()
		case s.isReset, s.isEnding, s.isOff:
			return written, syscall.EPIPE
		case len(b) == 0:
			return 0, nil
		}
		part := b[written:min(len(b), written+s.sendBuffer-s.undelivered())]
		if len(part) == 0 {
			s.wait(s.writeDeadline)
			continue
		}
		s.unsent = append(s.unsent, part...)
		s.onTaken(part)
		s.pump()
		s.changed.Broadcast()
		if written += len(part); written == len(b) {
			return written, nil
		}
	}
}

// Undelivered is as SIOCOUTQ and SO_ERROR, which also uses up the news of a reset.
func (s *socket) Undelivered() (int, error) {
	s.changed.L.Lock()
	defer s.changed.L.Unlock()
	return s.undelivered(), s.takeError()
}

func (s *socket) endOutput() {
	if !s.isEnding && !s.isReset && !s.isOff {
		s.isEnding = true
		s.onEnd(false)
		s.pump()
	}
}

func (s *socket) CloseWrite() (err error) {
	s.update(func() {
		if s.isReset {
			err = syscall.ENOTCONN
		}
		s.endOutput()
	})
	return err
}

// Close is a reset after SetLinger(0), or if input is left unread.
func (s *socket) Close() error {
	s.update(func() {
		switch {
		case s.isClosed, s.isOff:
		case s.resetsOnClose, len(s.unread) > 0:
			s.sendReset()
		default:
			s.endOutput()
		}
		s.isClosed = true
		s.onClose()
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
