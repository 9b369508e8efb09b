package scard

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// defaultTimeout bounds a call whose context has no deadline. It is above a
	// gateway's default command time-out.
	defaultTimeout = 90 * time.Second
	connectTimeout = 10 * time.Second
	releaseTimeout = 5 * time.Second
	// hangUpWait is how long a gateway gets to hang up after a last CT_CLOSE.
	hangUpWait = 500 * time.Millisecond
)

// Client sends S-CARD commands over one connection, one at a time.
//
// A NAK is returned as an [*Error], and the client stays usable. Any other
// failure ends the connection, because a late reply would pass for the next
// command's. A TCP connection is then reset, with or without TLS, so that a
// gateway drops the command if it has not started yet. The card may have run
// it, and nothing is ever sent twice. Only [Client.Release] works afterwards.
//
// A call whose context has no deadline gives up after 90 seconds.
type Client struct {
	conn    io.ReadWriteCloser
	gateway *endpoint // nil unless the client came from Dial

	awaitsReply atomic.Bool
	isClosed    atomic.Bool // by Close
	wasReset    atomic.Bool

	mu      sync.Mutex
	replies *bufio.Reader
	failure error // what ended the connection
}

// endpoint is how to reach a gateway.
type endpoint struct {
	addr   string
	config *tls.Config // nil for plain TCP
}

func (e *endpoint) dial(ctx context.Context) (net.Conn, error) {
	dialer := &net.Dialer{Timeout: connectTimeout}
	if e.config != nil {
		return (&tls.Dialer{NetDialer: dialer, Config: e.config}).DialContext(ctx, "tcp", e.addr)
	}
	return dialer.DialContext(ctx, "tcp", e.addr)
}

// Dial connects to a gateway at a TCP address, with TLS if config is not nil.
func Dial(ctx context.Context, addr string, config *tls.Config) (*Client, error) {
	if config != nil && config.ServerName == "" {
		config = config.Clone()
		config.ServerName, _, _ = net.SplitHostPort(addr) // dial reports a bad address
	}
	conn, err := (&endpoint{addr, config}).dial(ctx)
	if err != nil {
		return nil, err
	}
	client := NewClient(conn)
	// A name may have several addresses, and only this one has the session.
	client.gateway = &endpoint{conn.RemoteAddr().String(), config}
	return client, nil
}

// NewClient speaks over conn, such as a serial port. Closing conn must
// interrupt a blocked read.
func NewClient(conn io.ReadWriteCloser) *Client {
	return &Client{conn: conn, replies: bufio.NewReader(conn)}
}

// ATR resets the card and returns its answer to reset.
func (c *Client) ATR(ctx context.Context) ([]byte, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.do(ctx, Command{Op: OpATR})
}

// Transmit sends an APDU and returns the card's data followed by SW1 and SW2.
// It leaves the status words 61xx and 6Cxx to the caller.
func (c *Client) Transmit(ctx context.Context, apdu []byte) ([]byte, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.do(ctx, Command{Op: OpData, APDU: apdu})
}

// ResetAndTransmit starts a session with an APDU, also on a gateway that lets only
// CT_ATR start one. Unlike ATR and then Transmit, it sends both lines at once, so
// a card that goes in while they wait never gets the APDU.
//
// If only the reset fails, atr is nil and there is no error. After NAK 20, only
// [Client.Release] may be left to work.
func (c *Client) ResetAndTransmit(ctx context.Context, apdu []byte) (atr, response []byte, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	response, err = c.exchange(ctx, OpData, func() ([]byte, error) {
		if err := c.send(Command{Op: OpATR}, Command{Op: OpData, APDU: apdu}); err != nil {
			return nil, err
		}
		var resetErr error
		atr, resetErr = c.receive(OpATR)
		if resetErr != nil && !isNAK(resetErr) {
			return nil, resetErr
		}
		if resetErr != nil && CodeOf(resetErr) == CodeBusy {
			// Or the APDU would wait as long again.
			closeWrite(c.conn)
		}
		response, err := c.receive(OpData)
		if resetErr != nil && isNAK(err) && CodeOf(err) == CodeSessionEnded {
			return nil, resetErr // it says why there is no session
		}
		return response, err
	})
	return atr, response, err
}

// Release sends CT_CLOSE, which powers the card off and lets others have it.
// The protocol has no reply to it, so nothing confirms it.
//
// Release is for cleaning up, so it gets five seconds even if ctx has already
// ended. If the connection has failed, a client from [Dial] sends CT_CLOSE on a
// new one. With [NewClient] that is left to the caller.
func (c *Client) Release(ctx context.Context) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if ctx.Err() != nil {
		ctx = context.WithoutCancel(ctx)
	}
	ctx, cancel := context.WithTimeout(ctx, releaseTimeout)
	defer cancel()
	_, err := c.do(ctx, Command{Op: OpClose})
	if err == nil || c.gateway == nil || c.isClosed.Load() {
		return err
	}
	if err := c.gateway.release(ctx); err != nil {
		return fmt.Errorf("sending %s on a new connection: %w", OpClose, err)
	}
	return nil
}

// release sends CT_CLOSE on a connection of its own.
func (e *endpoint) release(ctx context.Context) error {
	conn, err := e.dial(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	if _, err := NewClient(conn).do(ctx, Command{Op: OpClose}); err != nil {
		return err
	}
	// Closing with unread input, such as a TLS session ticket, would reset the
	// connection, and the line might be lost.
	closeWrite(conn)
	_ = conn.SetReadDeadline(time.Now().Add(hangUpWait))
	_, _ = io.Copy(io.Discard, conn)
	return nil
}

// closeWrite ends the sending side of a connection that has one.
func closeWrite(conn io.Writer) {
	if half, ok := conn.(interface{ CloseWrite() error }); ok {
		_ = half.CloseWrite() // a failure shows in the next read
	}
}

// Close hangs up. Without a Release first, a gateway keeps the card as it is,
// verified PIN included, for the next connection from the same address. A call
// that is waiting for its reply fails as if its deadline had passed.
func (c *Client) Close() error {
	c.isClosed.Store(true)
	if c.awaitsReply.Load() {
		c.reset()
	}
	if c.wasReset.Load() {
		return nil
	}
	return c.conn.Close()
}

// reset ends the connection abruptly. After an orderly close a gateway still
// runs a waiting command, since the client may have closed only its sending side.
func (c *Client) reset() {
	if c.wasReset.Swap(true) {
		return
	}
	conn := c.conn
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn() // closing the TLS layer would announce an orderly end
	}
	if tcp, ok := conn.(interface{ SetLinger(seconds int) error }); ok {
		_ = tcp.SetLinger(0)
	}
	_ = conn.Close()
}

// do runs one command. The caller holds c.mu, or is the client's only user.
func (c *Client) do(ctx context.Context, cmd Command) ([]byte, error) {
	return c.exchange(ctx, cmd.Op, func() ([]byte, error) {
		if err := c.send(cmd); err != nil || cmd.Op == OpClose {
			return nil, err
		}
		return c.receive(cmd.Op)
	})
}

// exchange gives talk its time, and ends the connection unless op gets its answer.
func (c *Client) exchange(ctx context.Context, op Op, talk func() ([]byte, error)) ([]byte, error) {
	if c.failure != nil {
		return nil, fmt.Errorf("the connection failed earlier: %w", c.failure)
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	if _, ok := ctx.Deadline(); !ok {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, defaultTimeout)
		defer cancel()
	}
	cancelReset := context.AfterFunc(ctx, c.reset)
	c.awaitsReply.Store(op != OpClose)
	payload, err := talk()
	c.awaitsReply.Store(false)
	isInTime := cancelReset()

	isAnswered := err == nil || isNAK(err)
	switch {
	case isAnswered && isInTime:
		return payload, err
	case isInTime:
		c.failure = err
	default:
		c.failure = fmt.Errorf("waiting for the reply to %s: %w", op, ctx.Err())
	}
	c.reset()
	if isAnswered && op != OpClose { // at the last moment
		return payload, err
	}
	return nil, c.failure
}

// send writes the lines of commands in one piece.
func (c *Client) send(commands ...Command) error {
	op := commands[len(commands)-1].Op
	if c.replies.Buffered() > 0 && op != OpClose {
		// They would pass for this command's reply.
		return fmt.Errorf("%s was not sent: the other end sent bytes that no command asked for", op)
	}
	var lines []byte
	for _, cmd := range commands {
		lines = append(lines, cmd.Line()...)
	}
	if _, err := c.conn.Write(lines); err != nil {
		return fmt.Errorf("sending %s: %w", op, err)
	}
	return nil
}

func (c *Client) receive(op Op) ([]byte, error) {
	payload, err := readReply(c.replies, op)
	if err != nil && !isNAK(err) {
		return nil, fmt.Errorf("reading the reply to %s: %w", op, err)
	}
	return payload, err
}

func isNAK(err error) bool {
	_, ok := errors.AsType[*Error](err)
	return ok
}
