package server

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"
	"time"

	"scardgw/engine"
	"scardgw/metrics"
)

const (
	handshakeTimeout = 5 * time.Second
	// sendBuffer is small, so that a client that does not read is soon noticed.
	sendBuffer = 32 << 10
	// The read buffer grows only for a client that fills it.
	leastRead, mostRead = 2 << 10, 128 << 10
	// At a stop, input is read and dropped until it pauses or for drainLimit.
	drainPause, drainLimit = 250 * time.Millisecond, time.Second
)

// connection is a client on a listener.
type connection struct {
	*client
	raw   net.Conn
	conn  net.Conn // raw, or TLS over it
	guard guard
	buf   []byte
}

// serveConn owns raw, and a place under the connection limit.
func (s *Server) serveConn(ctx context.Context, raw net.Conn) {
	s.cfg.Metrics.Connected()
	conn, clean := s.converse(ctx, raw)
	// Whoever sees the close finds the place free.
	s.cfg.Metrics.Disconnected()
	s.cfg.Limit.give()
	if clean {
		_ = conn.Close()
	} else {
		reset(raw)
	}
}

// reset closes a connection so that the client cannot take it for success.
func reset(conn net.Conn) {
	if tcp, ok := conn.(interface{ SetLinger(int) error }); ok {
		_ = tcp.SetLinger(0)
	}
	_ = conn.Close()
}

// converse serves a client to its end, and says how to close the connection.
func (s *Server) converse(ctx context.Context, raw net.Conn) (conn net.Conn, clean bool) {
	name := raw.RemoteAddr().String()
	if tcp, ok := raw.(*net.TCPConn); ok {
		_ = tcp.SetWriteBuffer(sendBuffer) // without it, the limit is only later
	}
	conn, err := s.handshake(ctx, raw)
	if err != nil {
		if ctx.Err() == nil {
			s.refuse(name, metrics.RefusedTLS, fmt.Errorf("TLS handshake: %w", err))
		}
		return raw, true // a reset could destroy the alert that tells the client why
	}
	c := &connection{raw: raw, conn: conn, buf: make([]byte, leastRead)}
	c.client = s.newClient(ctx, engine.Peer{Name: name, Identity: identity(conn), Gone: c.gone}, c)
	c.log.Debug("client connected")
	defer c.log.Debug("client disconnected")

	interrupted := make(chan struct{})
	keep := context.AfterFunc(ctx, func() {
		c.interrupt()
		close(interrupted)
	})
	ended := c.read()
	if !keep() {
		<-interrupted
	}
	c.leave()
	if !ended && !c.doomed.Load() {
		c.drain()
		if c.jobs.cutShort() {
			c.jobs.Failed(errStopping)
		}
	}
	return conn, !c.doomed.Load()
}

func (s *Server) handshake(ctx context.Context, raw net.Conn) (net.Conn, error) {
	if s.cfg.TLS == nil {
		return raw, nil
	}
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	conn := tls.Server(raw, s.cfg.TLS)
	return conn, conn.HandshakeContext(ctx)
}

// read acts on the client's input, and reports whether it got to the end of it.
func (c *connection) read() (ended bool) {
	for timed := false; ; {
		// Only a change of deadline can undo an interrupt, so it comes first.
		if patience := c.patience(); patience > 0 {
			_ = c.raw.SetReadDeadline(time.Now().Add(patience))
			timed = true
		} else if timed {
			_ = c.raw.SetReadDeadline(time.Time{})
			timed = false
		}
		if !c.active() {
			return false
		}
		n, err := c.conn.Read(c.buf)
		c.take(c.buf[:n])
		switch {
		case err == nil:
			if n == len(c.buf) && n < mostRead {
				c.buf = make([]byte, 4*n)
			}
		case !errors.Is(err, os.ErrDeadlineExceeded):
			c.scanner.Scan(c.guard.release())
			c.scanner.End()
			c.jobs.release()
			return c.active()
		case len(c.guard.held) > 0:
			c.scanner.Scan(c.guard.release())
		default:
			c.jobs.release()
		}
	}
}

func (c *connection) patience() time.Duration {
	if len(c.guard.held) > 0 {
		return openingPatience
	}
	return c.jobs.patience()
}

func (c *connection) take(b []byte) {
	b, err := c.guard.check(b)
	if err != nil {
		c.server.refuse(c.name, metrics.RefusedHTTP, err)
		c.doom()
	}
	c.scanner.Scan(b)
}

// drain reads what the client has queued, and runs none of it. To close with
// unread input would be a reset, which can destroy the last reply.
func (c *connection) drain() {
	c.scanner.Scan(c.guard.release())
	for limit := time.Now().Add(drainLimit); time.Now().Before(limit); {
		_ = c.raw.SetReadDeadline(time.Now().Add(drainPause))
		n, err := c.conn.Read(c.buf)
		if c.scanner.Scan(c.buf[:n]); err != nil {
			return
		}
	}
}

func (c *connection) write(b []byte) error {
	if err := c.raw.SetWriteDeadline(time.Now().Add(writeTimeout)); err != nil {
		return err
	}
	_, err := c.conn.Write(b)
	return err
}

func (c *connection) interrupt() { _ = c.raw.SetReadDeadline(time.Now()) }

// gone asks the system whether the client has reset the connection. One that
// has only closed may still be reading, as after "printf | nc".
func (c *connection) gone() bool {
	if c.deaf.Load() {
		return true
	}
	if !c.writing.TryLock() {
		return false
	}
	defer c.writing.Unlock()
	_ = c.raw.SetWriteDeadline(time.Now().Add(writeTimeout))
	if _, err := c.raw.Write(nil); err != nil {
		c.deaf.Store(true)
	}
	return c.deaf.Load()
}
