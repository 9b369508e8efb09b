package server

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"scardgw/engine"
	"scardgw/internal/stream"
	"scardgw/metrics"
	"scardgw/scard"
)

// The NAKs for lines that are never parsed.
var (
	errTooLong      = &scard.Error{Code: scard.CodeBadLength, Cause: fmt.Errorf("the line is longer than %d bytes", scard.MaxLine)}
	errUnterminated = &scard.Error{Code: scard.CodeBadOperation, Cause: errors.New("the input ended before the line did; end each line with CRLF, LF or CR")}
	errSpoiled      = &scard.Error{Code: scard.CodeBadOperation, Cause: fmt.Errorf(
		"the line had a parity or framing error, or a pause of over %s; check --serial-baud and --serial-framing", staleAfter)}
)

// transport is the way back to a client.
type transport interface {
	// write sends all of b, or fails with os.ErrDeadlineExceeded in a bounded time.
	write(b []byte) error
	// interrupt ends the wait for input. It may be called from any goroutine.
	interrupt()
}

// client is one TCP connection, or one opening of the serial front end.
type client struct {
	ctx     context.Context
	server  *Server
	name    string
	log     *slog.Logger
	card    *engine.Client
	scanner *stream.Scanner
	jobs    jobs
	frame   []byte

	writing sync.Mutex // keeps the printer's replies out of S-CARD frames
	out     transport
	deaf    atomic.Bool // a write has failed, so no more commands run
	slow    atomic.Bool // because it does not read
	doomed  atomic.Bool // it is to be cut off, with a reset if it has a connection
}

func (s *Server) newClient(ctx context.Context, peer engine.Peer, out transport) *client {
	c := &client{
		ctx:    ctx,
		server: s,
		name:   peer.Name,
		log:    s.cfg.Logger.With("client", peer.Name),
		card:   s.cfg.Engine.Connect(peer),
		out:    out,
	}
	c.scanner = stream.NewScanner(stream.Options{Printer: s.cfg.Printer != nil, ApplName: s.cfg.ApplName}, c.handle)
	c.jobs.client = c
	if s.cfg.Printer != nil {
		c.jobs.sender = s.cfg.Printer.NewSender(s.printing, &c.jobs)
	}
	return c
}

// leave frees the card, and then sees the client's print job through.
func (c *client) leave() {
	if c.slow.Load() {
		// It has missed replies, so there is no session to carry on.
		_, _ = c.card.Do(c.ctx, scard.Command{Op: scard.OpClose})
	}
	c.card.Close()
	if c.jobs.sender != nil {
		c.jobs.sender.Finish()
	}
}

// active reports whether the client's input is still acted on.
func (c *client) active() bool { return c.ctx.Err() == nil && !c.doomed.Load() }

func (c *client) doom() {
	c.doomed.Store(true)
	c.out.interrupt()
}

func (c *client) handle(token stream.Token) {
	if !c.active() {
		c.jobs.skip(token)
		return
	}
	switch token.Kind {
	case stream.Data, stream.Query:
		c.jobs.data(token)
	case stream.Status:
		c.jobs.status(token)
	case stream.Command:
		c.run(token.Bytes)
	case stream.Answered:
		c.send(token.Answer)
	case stream.TooLong:
		c.server.cfg.Metrics.Refused(metrics.RefusedLineLength)
		c.answer(time.Now(), scard.Command{}, nil, errTooLong)
	case stream.Unterminated:
		c.answer(time.Now(), scard.Command{}, nil, errUnterminated)
	case stream.Invalid:
		c.answer(time.Now(), scard.Command{}, nil, errSpoiled)
	case stream.Abandoned:
		c.log.Warn("unfinished S-CARD line dropped", "cause", "something else followed it after a silence")
	}
}

func (c *client) run(line []byte) {
	start := time.Now()
	cmd, err := scard.Parse(line)
	if c.deaf.Load() && (err != nil || cmd.Op != scard.OpClose) {
		return
	}
	var payload []byte
	if err == nil {
		payload, err = c.card.Do(c.ctx, cmd)
	}
	c.answer(start, cmd, payload, err)
}

// answer records a command and sends its reply, in that order, so that a client
// that has the reply also finds it counted.
func (c *client) answer(start time.Time, cmd scard.Command, payload []byte, err error) {
	c.jobs.usesCard = true
	outcome := Outcome{Time: start, Client: c.name, Op: cmd.Op, Duration: time.Since(start)}
	outcome.HasHeader = copy(outcome.Header[:], cmd.APDU) == len(outcome.Header)
	if err != nil {
		outcome.NAK = scard.CodeOf(err)
		c.log.Warn("command failed", "operation", cmd.Op.String(), "code", outcome.NAK.String(), "cause", causeOf(err))
	} else if cmd.Op == scard.OpData {
		outcome.SW = binary.BigEndian.Uint16(payload[len(payload)-2:])
	}
	c.server.cfg.Metrics.Command(cmd.Op, outcome.Duration, err)
	c.server.cfg.Observe(outcome)
	if c.frame = scard.AppendReply(c.frame[:0], cmd, payload, err); len(c.frame) > 0 {
		c.send(c.frame)
	}
}

// causeOf leaves out the code, which the log line has already.
func causeOf(err error) error {
	if nak, ok := errors.AsType[*scard.Error](err); ok && nak.Cause != nil {
		return nak.Cause
	}
	return err
}

// send writes one reply, from any goroutine. After a failure part of a frame
// may have gone out, so nothing more is written.
func (c *client) send(b []byte) {
	c.writing.Lock()
	defer c.writing.Unlock()
	if c.deaf.Load() {
		return
	}
	err := c.out.write(b)
	if err == nil {
		return
	}
	c.deaf.Store(true)
	if !errors.Is(err, os.ErrDeadlineExceeded) {
		c.log.Debug("reply not delivered", "cause", err)
		return
	}
	c.server.refuse(c.name, metrics.RefusedSlowClient, errors.New("it does not read its replies"))
	c.slow.Store(true)
	c.doom()
}
