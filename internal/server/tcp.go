package server

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"

	"scardgw/engine"
	"scardgw/internal/printer"
	"scardgw/internal/sdk"
	"scardgw/metrics"
)

const (
	handshakeTimeout = 5 * time.Second
	// sendBuffer is small, so that a client that does not read is soon noticed.
	sendBuffer = 32 << 10
	// The read buffer grows only for a client that fills it.
	leastRead = 2 << 10
	mostRead  = 128 << 10
	// A connection that the gateway ends is read until its input pauses, or for drainLimit.
	drainLimit   = time.Second
	pauseAtStop  = 250 * time.Millisecond
	pauseAtReset = 20 * time.Millisecond
	// textBlockEndsAfter is the silence after which an S-CARD line is a command
	// again, in a block of text whose end word has not come.
	textBlockEndsAfter = sdk.Patience
)

var errLeftUnread = errors.New("the connection ended before the whole job was read")

// connection is a client on a listener.
type connection struct {
	*client
	raw   net.Conn
	conn  net.Conn // raw, or what reads from it
	guard guard
	buf   []byte
	// mayEndTextBlock says that input has come since the last long silence.
	mayEndTextBlock bool
}

// serveConn owns raw, its place in the order, and one under the connection limit.
func (s *Server) serveConn(ctx context.Context, raw net.Conn, place *place) {
	s.cfg.Metrics.Connected()
	conn, isClean := s.converse(ctx, raw, place)
	place.leave()
	// Whoever sees the close finds the limit's place free.
	s.cfg.Metrics.Disconnected()
	s.cfg.Limit.give()
	if isClean {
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
func (s *Server) converse(ctx context.Context, raw net.Conn, place *place) (conn net.Conn, isClean bool) {
	name := raw.RemoteAddr().String()
	if tcp, ok := raw.(*net.TCPConn); ok {
		_ = tcp.SetWriteBuffer(sendBuffer) // without it, the limit is only later
	}
	conn = raw
	if place != nil {
		conn = place
	}
	conn, err := s.handshake(ctx, conn)
	if err != nil {
		if ctx.Err() == nil {
			s.refuse(name, metrics.RefusedTLS, fmt.Errorf("TLS handshake: %w", err))
		}
		return raw, true // a reset could destroy the alert that tells the client why
	}
	c := &connection{raw: raw, conn: conn, buf: make([]byte, leastRead)}
	c.client = s.newClient(ctx, engine.Peer{Name: name, Identity: identity(conn)}, c, place)
	c.log.Debug("client connected")
	defer c.log.Debug("client disconnected")
	c.serve()
	return conn, !c.isCutOff()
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

func (c *connection) serve() {
	ended := c.readUntilStop()
	if !ended && c.printing.needsRoom {
		c.cutOff(queueIsFull) // there is no room for the rest, and no time to wait for any
	}
	if !ended && c.isCutOff() && c.printing.hasPrinted {
		ended = c.readUntilReset()
	}
	c.leaveCard()
	switch {
	case ended:
	case c.hasLeft():
		c.printing.cutShort(errLeftUnread)
	default:
		c.drain()
	}
	c.printing.place.leave()
	c.leavePrinter(c.waitForPrinter())
}

// waitForPrinter says how long the connection is kept for the printer.
func (c *connection) waitForPrinter() printer.Wait {
	switch {
	case c.hasLeft():
		return printer.NoWait
	case c.ctx.Err() != nil, c.server.cfg.PrinterRetry == 0:
		return printer.WaitForJobs // so that a reset can tell it of a lost job
	}
	return printer.WaitIfServed
}

// readUntilStop is read, which a stop interrupts. No interrupt comes after it.
func (c *connection) readUntilStop() (ended bool) {
	interrupted := make(chan struct{})
	cancel := context.AfterFunc(c.ctx, func() {
		c.interrupt()
		close(interrupted)
	})
	ended = c.read()
	if !cancel() {
		<-interrupted
	}
	return ended
}

// read sorts the client's input, and reports whether it got to the end of it.
func (c *connection) read() (ended bool) {
	for hadDeadline := false; ; {
		// Only a change of deadline can undo an interrupt, so it comes first.
		patience, afterSilence := c.nextSilence()
		if patience > 0 {
			_ = c.raw.SetReadDeadline(time.Now().Add(patience))
		} else if hadDeadline {
			_ = c.raw.SetReadDeadline(time.Time{})
		}
		hadDeadline = patience > 0
		if !c.isReading() || !c.printing.hasRoom(0) {
			return false
		}
		began := time.Now()
		n, err := c.conn.Read(c.buf)
		c.receive(n, time.Since(began), func() { c.take(c.buf[:n]) })
		switch {
		case err == nil:
			c.mayEndTextBlock = true
			if n == len(c.buf) && n < mostRead {
				c.buf = make([]byte, min(4*n, mostRead))
			}
		case !errors.Is(err, os.ErrDeadlineExceeded):
			c.endInput(err)
			return true
		case c.isReading():
			afterSilence()
		}
	}
}

// nextSilence returns how long a silence may go on before something is due, or zero.
func (c *connection) nextSilence() (time.Duration, func()) {
	switch patience := c.printing.patience(); {
	case len(c.guard.held) > 0:
		return openingPatience, func() { c.scanner.Scan(c.guard.release()) }
	case patience > 0:
		return patience, c.printing.release
	case c.mayEndTextBlock:
		return max(time.Millisecond, textBlockEndsAfter-c.input.silence()), func() {
			c.mayEndTextBlock = false
			c.scanner.EndTextBlock()
		}
	}
	return 0, func() {}
}

func (c *connection) endInput(cause error) {
	if !errors.Is(cause, io.EOF) {
		c.markLeft(c.lines.awaitsCardReply())
	}
	c.scanner.Scan(c.guard.release())
	c.scanner.End()
	c.printing.release()
	c.noteEndOfInput()
	c.printing.endInput()
}

func (c *connection) take(b []byte) {
	b, err := c.guard.check(b)
	if err != nil {
		c.server.refuse(c.name, metrics.RefusedHTTP, err)
		c.cutOff(isABrowser)
	}
	c.scanner.Scan(b)
}

// readUntilReset goes on reading a client that is cut off, until its command in
// progress is over and its input pauses. A client that sends and closes never
// learns of the reset, so its CT_CLOSE must count, and its jobs must count as lost.
func (c *connection) readUntilReset() (ended bool) {
	limit := time.Now().Add(drainLimit)
	for c.endReason() != isABrowser && (c.isUsingCard.Load() || time.Now().Before(limit)) {
		_ = c.raw.SetReadDeadline(time.Now().Add(pauseAtReset))
		n, err := c.conn.Read(c.buf)
		c.take(c.buf[:n])
		switch {
		case err == nil:
		case !errors.Is(err, os.ErrDeadlineExceeded):
			c.endInput(err)
			return true
		case !c.isUsingCard.Load():
			return false
		}
	}
	return false
}

// drain follows a stop. It queues the print data that the client has sent, and
// runs no line. To close with unread input would be a reset, which can destroy
// the last reply.
func (c *connection) drain() {
	defer func() {
		if !c.scanner.IsInLine() {
			c.printing.release()
		}
		c.printing.cutShort(errStopping)
	}()
	c.scanner.Scan(c.guard.release())
	for limit := time.Now().Add(drainLimit); time.Now().Before(limit); {
		if !c.printing.hasRoom(0) {
			c.printing.sender.Fail(errStopping)
			return
		}
		_ = c.raw.SetReadDeadline(time.Now().Add(pauseAtStop))
		n, err := c.conn.Read(c.buf)
		c.take(c.buf[:n])
		if err != nil {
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

func (c *connection) reportLostJob() { c.cutOff(lostAJob) }

func (c *connection) interrupt() { _ = c.raw.SetReadDeadline(time.Now()) }

// probe asks the system whether the client has reset the connection. One that
// has only closed may still be reading, as after "printf | nc".
func (c *connection) probe() error {
	_ = c.raw.SetWriteDeadline(time.Now().Add(writeTimeout))
	_, err := c.raw.Write(nil)
	return err
}
