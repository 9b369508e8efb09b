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
	"time"
)

// defaultTimeout bounds a call whose context has no deadline. It is above a
// gateway's default command time-out.
const defaultTimeout = 90 * time.Second

// Client sends S-CARD commands over one connection, one at a time.
//
// A NAK is returned as an [*Error], and the client stays usable. Any other
// failure closes the connection, because a late reply would pass for the next
// command's; the card may have run the command. Nothing is ever sent twice.
// A call whose context has no deadline gives up after 90 seconds.
type Client struct {
	conn io.ReadWriteCloser

	mu      sync.Mutex
	replies *bufio.Reader
	broken  error
}

// Dial connects to a gateway at a TCP address, with TLS if config is not nil.
func Dial(ctx context.Context, addr string, config *tls.Config) (*Client, error) {
	dialer := &net.Dialer{Timeout: 10 * time.Second}
	dial := dialer.DialContext
	if config != nil {
		dial = (&tls.Dialer{NetDialer: dialer, Config: config}).DialContext
	}
	conn, err := dial(ctx, "tcp", addr)
	if err != nil {
		return nil, err
	}
	return NewClient(conn), nil
}

// NewClient speaks over conn, such as a serial port. Closing conn must
// interrupt a blocked read.
func NewClient(conn io.ReadWriteCloser) *Client {
	return &Client{conn: conn, replies: bufio.NewReader(conn)}
}

// ATR resets the card and returns its answer to reset.
func (c *Client) ATR(ctx context.Context) ([]byte, error) {
	return c.do(ctx, Command{Op: OpATR})
}

// Transmit sends an APDU and returns the card's data followed by SW1 and SW2.
// It leaves the status words 61xx and 6Cxx to the caller.
func (c *Client) Transmit(ctx context.Context, apdu []byte) ([]byte, error) {
	return c.do(ctx, Command{Op: OpData, APDU: apdu})
}

// Release sends CT_CLOSE, which powers the card off and lets others have it.
// The protocol has no reply to it, so nothing confirms it.
func (c *Client) Release(ctx context.Context) error {
	_, err := c.do(ctx, Command{Op: OpClose})
	return err
}

// Close hangs up. Without a Release first, a gateway keeps the card as it is,
// verified PIN included, for the next connection from the same address.
func (c *Client) Close() error { return c.conn.Close() }

func (c *Client) do(ctx context.Context, cmd Command) ([]byte, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.broken != nil {
		return nil, fmt.Errorf("the connection failed earlier: %w", c.broken)
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	if _, ok := ctx.Deadline(); !ok {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, defaultTimeout)
		defer cancel()
	}
	stop := context.AfterFunc(ctx, func() { _ = c.conn.Close() })
	defer stop()

	payload, err := c.roundTrip(cmd)
	if _, isNAK := errors.AsType[*Error](err); err == nil || isNAK {
		return payload, err
	}
	if ctx.Err() != nil {
		err = fmt.Errorf("waiting for the reply to %s: %w", cmd.Op, ctx.Err())
	}
	c.broken = err
	_ = c.conn.Close()
	return nil, err
}

func (c *Client) roundTrip(cmd Command) ([]byte, error) {
	if c.replies.Buffered() > 0 && cmd.Op != OpClose {
		// They would pass for this command's reply.
		return nil, fmt.Errorf("%s was not sent: the other end sent bytes that no command asked for", cmd.Op)
	}
	if _, err := c.conn.Write(cmd.Line()); err != nil {
		return nil, fmt.Errorf("sending %s: %w", cmd.Op, err)
	}
	if cmd.Op == OpClose {
		return nil, nil
	}
	payload, err := readReply(c.replies, cmd.Op)
	if _, isNAK := errors.AsType[*Error](err); err != nil && !isNAK {
		return nil, fmt.Errorf("reading the reply to %s: %w", cmd.Op, err)
	}
	return payload, err
}
