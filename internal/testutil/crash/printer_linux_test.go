//go:build soak

package crash

import (
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

// mood is what a printer does.
type mood int

const (
	off     mood = iota // it refuses connections
	working             // it reads, slowly
	jammed              // it accepts connections, and reads nothing
	flaky               // it resets a connection as soon as it has read from it
	moods
)

const noSocket = -1

// printer takes one connection at a time. It keeps every byte that its system
// has acknowledged, however it fails, so that "delivered" has one meaning.
type printer struct {
	t       *testing.T
	address unix.SockaddrInet4
	reads   chan struct{} // is offered an element after each read

	mu             sync.Mutex
	mood           mood
	listener, conn int
	paper          []byte
}

// newPrinter starts off. It has the nth address of 127.1/16 to itself, so that
// nothing takes its port meanwhile.
func newPrinter(t *testing.T, n int) *printer {
	p := &printer{t: t, reads: make(chan struct{}, 1), listener: noSocket, conn: noSocket}
	p.address.Addr = [4]byte{127, 1, byte(n / 250), byte(1 + n%250)}
	// A socket that is bound, and does not listen, holds the port.
	holder := p.bind()
	name, err := unix.Getsockname(holder)
	require.NoError(t, err)
	p.address.Port = name.(*unix.SockaddrInet4).Port
	var running sync.WaitGroup
	running.Go(func() {
		for ; t.Context().Err() == nil; time.Sleep(4 * time.Millisecond) {
			p.step()
		}
	})
	t.Cleanup(func() {
		running.Wait()
		p.setMood(off)
		_ = unix.Close(holder)
	})
	return p
}

func (p *printer) String() string {
	a := p.address.Addr
	return fmt.Sprintf("%d.%d.%d.%d:%d", a[0], a[1], a[2], a[3], p.address.Port)
}

func (p *printer) bind() int {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	assert.NoError(p.t, errors.Join(err,
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, 8<<10),
		unix.Bind(fd, &p.address)))
	return fd
}

func (p *printer) setMood(m mood) {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case p.mood == off && m != off:
		p.listener = p.bind()
		assert.NoError(p.t, unix.Listen(p.listener, 64))
	case p.mood != off && m == off:
		p.deafen(p.listener)
		for p.accept() {
			p.reset()
		}
		// A child process that is just starting may hold a copy, which a close would leave open.
		assert.NoError(p.t, errors.Join(unix.Shutdown(p.listener, unix.SHUT_RD), unix.Close(p.listener)))
	}
	p.mood = m
}

func (p *printer) step() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.mood == off || p.mood == jammed || !p.accept() {
		return
	}
	if p.read() && p.mood == flaky {
		p.reset()
	}
}

// accept reports whether there is a connection.
func (p *printer) accept() bool {
	if p.conn == noSocket {
		if fd, _, err := unix.Accept4(p.listener, unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC); err == nil {
			p.conn = fd
		}
	}
	return p.conn != noSocket
}

// read reports whether it got bytes. It closes a connection that has ended.
func (p *printer) read() bool {
	var b [4 << 10]byte
	n, err := unix.Read(p.conn, b[:])
	if n > 0 {
		p.paper = append(p.paper, b[:n]...)
		select {
		case p.reads <- struct{}{}:
		default:
		}
	} else if !errors.Is(err, unix.EAGAIN) {
		p.hangUp()
	}
	return n > 0
}

func (p *printer) reset() {
	p.deafen(p.conn)
	assert.NoError(p.t, unix.SetsockoptLinger(p.conn, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1}))
	for p.read() {
	}
	p.hangUp()
}

func (p *printer) hangUp() {
	if p.conn != noSocket {
		_ = unix.Close(p.conn)
		p.conn = noSocket
	}
}

// deafen has a socket drop all further packets, unacknowledged.
func (p *printer) deafen(fd int) {
	dropAll := unix.SockFprog{Len: 1, Filter: &unix.SockFilter{Code: unix.BPF_RET}}
	assert.NoError(p.t, unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &dropAll))
	time.Sleep(2 * time.Millisecond) // for a packet that is past the filter
}

func (p *printer) printed() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return string(p.paper)
}
