// Package socket reaches pcsc-lite's daemon, pcscd, by speaking its socket
// protocol, versions 4.4 to 4.6. So the program needs no library, and stays static.
//
// The engine opens a missing reader several times a second, and pcscd logs each
// client that it refuses or that offers another version. So a [Daemon] remembers
// the version, reuses an idle connection, and pauses after a refusal.
package socket

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"time"

	"scardgw/internal/fault"
	"scardgw/internal/reader/pcsc/service"
)

const (
	defaultPath = "/run/pcscd/pcscd.comm"

	// The pause after a refusal doubles from the first to the last.
	firstPause = 250 * time.Millisecond
	lastPause  = 30 * time.Second
)

// Daemon is a [service.System]. The zero value reaches the socket that
// $PCSCLITE_CSOCK_NAME names, or else the usual one.
type Daemon struct {
	// Dial, if set, connects in place of that socket.
	Dial func(ctx context.Context) (net.Conn, error)

	minor uint32 // the version that last worked
	idle  *conn  // closed by its user, and still sound

	refusal error // why the last greeting failed
	pause   time.Duration
	retryAt time.Time
}

// Open returns a connection that pcscd has accepted.
func (d *Daemon) Open(ctx context.Context) (service.Conn, error) {
	if c := d.reuseIdle(ctx); c != nil {
		return c, nil
	}
	if time.Now().Before(d.retryAt) {
		return nil, d.refusal
	}
	socket, err := d.dial(ctx)
	if err != nil {
		d.pause = 0 // the next daemon may be another
		return nil, fault.Unreachable(err)
	}
	c := &conn{daemon: d, socket: socket, replies: bufio.NewReader(socket)}
	if err := c.greet(ctx, cmp.Or(d.minor, oldestMinor)); err != nil {
		d.refusal = c.hangUp(err)
		d.pause = min(max(2*d.pause, firstPause), lastPause)
		d.retryAt = time.Now().Add(d.pause)
		return nil, d.refusal
	}
	d.minor, d.pause = c.minor, 0
	return c, nil
}

// reuseIdle returns the idle connection, if there is one and it still works.
func (d *Daemon) reuseIdle(ctx context.Context) *conn {
	c := d.idle
	d.idle = nil
	if c == nil {
		return nil
	}
	if _, err := c.readTable(ctx, service.QueryWait); err != nil {
		return nil
	}
	return c
}

func (d *Daemon) dial(ctx context.Context) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, service.QueryWait)
	defer cancel()
	dial := d.Dial
	if dial == nil {
		dial = func(ctx context.Context) (net.Conn, error) { return new(net.Dialer).DialContext(ctx, "unix", path()) }
	}
	socket, err := dial(ctx)
	switch {
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("%w: connecting to pcscd: %w", service.ErrDenied, err)
	case err != nil:
		return nil, fmt.Errorf("%w: connecting to pcscd: %w", service.ErrNotRunning, err)
	}
	return socket, nil
}

func path() string { return cmp.Or(os.Getenv("PCSCLITE_CSOCK_NAME"), defaultPath) }
