package pcsc

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"scardgw/internal/fault"
	"scardgw/internal/iso7816"
)

const (
	// promptly bounds a call that pcscd answers from memory.
	promptly = 1500 * time.Millisecond
	// powerWait bounds a call that switches a card on or off.
	powerWait = 5 * time.Second
	// cardWait bounds a command whose context would allow any time.
	cardWait = 24 * time.Hour
)

// client is one connection to pcscd. An error from it is either a [code], or
// wraps [fault.ErrUnreachable] and is the last word of that connection.
type client struct {
	conn    net.Conn
	context uint32
	broken  error
}

// fail hangs up for good: replies carry no tag, so a late one would pass for
// the next call's. pcscd then resets a card that was held exclusively.
func (c *client) fail(cause error) error {
	if c.broken == nil {
		c.broken = fault.Unreachable(cause)
		_ = c.conn.Close() // nothing is left to do with it
	}
	return c.broken
}

// talk runs f, which uses the socket, for at most wait.
func (c *client) talk(ctx context.Context, wait time.Duration, f func() error) error {
	if c.broken != nil {
		return c.broken
	}
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	if ctx.Err() != nil {
		return c.fail(fmt.Errorf("no time is left to call pcscd: %w", ctx.Err()))
	}
	stop := context.AfterFunc(ctx, func() { _ = c.conn.Close() })
	err := f()
	switch {
	case !stop():
		return c.fail(fmt.Errorf("waiting for pcscd: %w", ctx.Err()))
	case errors.Is(err, io.EOF):
		return c.fail(errors.New("pcscd hung up: it stopped, or polkit denies this user access"))
	case err != nil:
		return c.fail(fmt.Errorf("talking to pcscd: %w", err))
	}
	return nil
}

// roundTrip sends m, with data behind it, and reads the reply into m.
func (c *client) roundTrip(cmd command, m message, data []byte) error {
	var body []byte
	if cmd != cmdReaders {
		var err error
		if body, err = binary.Append(nil, binary.NativeEndian, m); err != nil {
			return err
		}
	}
	request := binary.NativeEndian.AppendUint32(nil, uint32(len(body)))
	request = binary.NativeEndian.AppendUint32(request, uint32(cmd))
	if _, err := c.conn.Write(append(append(request, body...), data...)); err != nil {
		return err
	}
	return binary.Read(c.conn, binary.NativeEndian, m)
}

func (c *client) call(ctx context.Context, wait time.Duration, cmd command, m message) error {
	if err := c.talk(ctx, wait, func() error { return c.roundTrip(cmd, m, nil) }); err != nil {
		return err
	}
	return m.err()
}

// greet agrees on a version and opens a context. Versions 4.4 and 4.5 have the
// same messages, but most releases of pcscd accept only their own.
func (c *client) greet(ctx context.Context) error {
	version := versionMessage{Major: 4, Minor: 4}
	err := c.call(ctx, promptly, cmdVersion, &version)
	if c.broken == nil && err != nil && version.Major == 4 && version.Minor == 5 {
		version.Code = success
		err = c.call(ctx, promptly, cmdVersion, &version)
	}
	switch {
	case c.broken != nil:
		return c.broken
	case err != nil:
		return fmt.Errorf("pcscd speaks protocol %d.%d, and the gateway only 4.4 and 4.5", version.Major, version.Minor)
	}
	establish := establishMessage{Scope: scopeSystem}
	err = c.call(ctx, promptly, cmdEstablish, &establish)
	c.context = establish.Context
	return err
}

// transmit has the reader exchange one APDU, or one TPDU under T=0.
func (c *client) transmit(ctx context.Context, card handle, active protocols, apdu []byte) ([]byte, error) {
	info := protocolInfo{Protocol: active, Size: 8}
	m := transmitMessage{Card: card, Send: info, CommandLength: uint32(len(apdu)), Receive: info, ResponseLength: iso7816.MaxResponse}
	var response []byte
	if err := c.talk(ctx, cardWait, func() error {
		if err := c.roundTrip(cmdTransmit, &m, apdu); err != nil || m.Code != success {
			return err
		}
		if m.ResponseLength > iso7816.MaxResponse {
			return errors.New("it announces a response that is longer than any card's")
		}
		response = make([]byte, m.ResponseLength)
		_, err := io.ReadFull(c.conn, response)
		return err
	}); err != nil {
		return nil, err
	}
	return response, m.err()
}
