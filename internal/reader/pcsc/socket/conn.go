package socket

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"syscall"
	"time"

	"scardgw/internal/fault"
	"scardgw/internal/reader/pcsc/service"
)

// The versions of the protocol that the gateway speaks.
const (
	major       = 4
	oldestMinor = 4
	newestMinor = 6
)

var (
	errHungUp = errors.New("pcscd hung up")
	errPolkit = fmt.Errorf("%w: pcscd hung up, as it does when polkit does not admit this user", service.ErrDenied)
)

// conn is a [service.Conn].
type conn struct {
	daemon  *Daemon
	socket  net.Conn
	replies *bufio.Reader
	broken  error // set once the socket is closed

	minor   uint32
	context uint32
	card    handle
	reader  string // where that card is
}

// hangUp closes the socket for good: replies carry no tag, so a late one would
// pass for the next call's. pcscd then resets a card that was held exclusively,
// or in a transaction.
func (c *conn) hangUp(cause error) error {
	if c.broken == nil {
		c.broken = fault.Unreachable(cause)
		_ = c.socket.Close() // nothing is left to do with it
	}
	return c.broken
}

func (c *conn) Close() {
	if c.broken == nil && c.card == 0 && c.daemon.idle == nil {
		idle := *c
		c.daemon.idle = &idle
		c.broken = fault.Unreachable(net.ErrClosed)
		return
	}
	_ = c.hangUp(net.ErrClosed)
}

// exchange sends a request and runs readReply, for at most wait in all.
func (c *conn) exchange(ctx context.Context, wait time.Duration, request []byte, readReply func() error) error {
	if c.broken != nil {
		return c.broken
	}
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	if ctx.Err() != nil {
		return c.hangUp(fmt.Errorf("no time is left to call pcscd: %w", ctx.Err()))
	}
	stop := context.AfterFunc(ctx, func() { _ = c.socket.Close() })
	_, err := c.socket.Write(request)
	if err == nil {
		err = readReply()
	}
	inTime := stop()
	switch {
	case !inTime:
		return c.hangUp(fmt.Errorf("waiting for pcscd: %w", ctx.Err()))
	case isHangUp(err):
		return c.hangUp(errHungUp)
	case err != nil:
		return c.hangUp(fmt.Errorf("talking to pcscd: %w", err))
	}
	return nil
}

func isHangUp(err error) bool {
	return errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE)
}

// call sends m, and reads the reply into it.
func (c *conn) call(ctx context.Context, wait time.Duration, cmd command, m message) error {
	err := c.exchange(ctx, wait, request(cmd, m), func() error { return binary.Read(c.replies, binary.NativeEndian, m) })
	if err != nil {
		return err
	}
	return m.err()
}

// callThroughPolkit is call for a request that pcscd refuses by hanging up.
func (c *conn) callThroughPolkit(ctx context.Context, wait time.Duration, cmd command, m message) error {
	wasSound := c.broken == nil
	err := c.call(ctx, wait, cmd, m)
	if wasSound && errors.Is(err, errHungUp) {
		c.broken = fault.Unreachable(errPolkit)
		return c.broken
	}
	return err
}

// greet agrees on a version and opens a context. The reply to any offer names
// pcscd's own version, and many releases accept no other.
func (c *conn) greet(ctx context.Context, offer uint32) error {
	version := versionMessage{Major: major, Minor: offer}
	err := c.callThroughPolkit(ctx, service.StartWait, cmdVersion, &version)
	c.minor = min(max(version.Minor, oldestMinor), newestMinor)
	if c.minor != offer {
		version = versionMessage{Major: major, Minor: c.minor}
		err = c.call(ctx, service.QueryWait, cmdVersion, &version)
	}
	switch {
	case c.broken != nil:
		return c.broken
	case err != nil:
		return fmt.Errorf("pcscd speaks protocol %d.%d, and the gateway only %d.%d to %[3]d.%[5]d",
			version.Major, version.Minor, major, oldestMinor, newestMinor)
	}
	establish := establishMessage{Scope: scopeSystem}
	err = c.call(ctx, service.QueryWait, cmdEstablish, &establish)
	c.context = establish.Context
	return err
}
