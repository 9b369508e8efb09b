package server

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"scardgw/engine"
	"scardgw/internal/stream"
	"scardgw/metrics"
	"scardgw/scard"
)

const (
	// patientFor is the longest that a client which still waits for its replies, as
	// "nc -N" does, takes to close its sending side after its last byte.
	patientFor = 250 * time.Millisecond
	// probeEvery is how often a client that is not being read is checked for a reset.
	probeEvery = 50 * time.Millisecond
)

// The NAKs for lines that are never parsed.
var (
	errTooLong      = &scard.Error{Code: scard.CodeBadLength, Cause: fmt.Errorf("the line is longer than %d bytes", scard.MaxLine)}
	errUnterminated = &scard.Error{Code: scard.CodeBadOperation, Cause: errors.New("the input ended before the line did; end each line with CRLF, LF or CR")}
	errInvalid      = &scard.Error{Code: scard.CodeBadOperation, Cause: fmt.Errorf(
		"the line had a parity or framing error, or a pause of over %s; check --serial-baud and --serial-framing", staleAfter)}
)

// transport is the way back to a client.
type transport interface {
	// write sends all of b, or fails with os.ErrDeadlineExceeded in a bounded time.
	write(b []byte) error
	// probe fails if the client is known to be gone. It sends nothing.
	probe() error
	// interrupt ends the wait for input. It may be called from any goroutine.
	interrupt()
}

// client is one TCP connection, or one opening of the serial front end. One
// goroutine reads and sorts its input, and another runs its card lines.
type client struct {
	ctx     context.Context // ends at a stop
	server  *Server
	name    string
	log     *slog.Logger
	card    *engine.Client
	scanner *stream.Scanner
	input   input
	lines   lineQueue
	jobs    *jobs
	replies replies

	stopWaiting context.CancelFunc // for the card
	linesDone   chan struct{}      // closed when the last line has run
	// endedEarly says that the input ended before the last reply.
	endedEarly bool

	isGone    atomic.Bool // it has reset the connection, or a write has failed
	isTooSlow atomic.Bool // it does not read its replies
	mustReset atomic.Bool // the gateway cuts it off, with a reset if it has a connection
	// wasCutOffEarly says that a reply was still due then, which the reset may destroy.
	wasCutOffEarly atomic.Bool
	isUsingCard    atomic.Bool // a CT_ATR or CT_DATA has begun, and has no reply yet
}

// newClient starts to run the client's lines. The caller must call leaveCard,
// and then close the jobs. Input counts as one batch until it pauses for batchGap.
func (s *Server) newClient(ctx context.Context, peer engine.Peer, out transport, j *jobs, batchGap time.Duration) *client {
	c := &client{
		ctx:       ctx,
		server:    s,
		name:      peer.Name,
		log:       s.cfg.Logger.With("client", peer.Name),
		jobs:      j,
		replies:   replies{out: out, writing: make(chan struct{}, 1)},
		linesDone: make(chan struct{}),
	}
	peer.Gone = c.hasLeft
	c.card, j.client = s.cfg.Engine.Connect(peer), c
	c.input.batchGap = batchGap
	c.lines.changed.L = &c.lines.mu
	c.scanner = stream.NewScanner(stream.Options{Printer: s.cfg.Printer != nil, ApplName: s.cfg.ApplName}, c.handle)
	waiting, stopWaiting := context.WithCancel(ctx)
	c.stopWaiting = stopWaiting
	go c.runLines(waiting)
	return c
}

// receive sorts the n bytes of a read that took a time, by calling scan. It
// returns when the next read is due, which is at once unless a queue is full.
func (c *client) receive(n int, took time.Duration, scan func()) {
	c.input.noteRead(n, took, c.card.Arrival())
	scan()
	if c.jobs.hasRoom(0) {
		return
	}
	began := time.Now()
	for c.isReading() && !c.hasLeft() && !c.jobs.hasRoom(probeEvery) {
		continue
	}
	c.input.notePause(began, true)
}

func (c *client) handle(token stream.Token) {
	switch token.Kind {
	case stream.Data:
		c.jobs.data(token)
	case stream.Status:
		c.jobs.status(token)
	case stream.Query:
		c.jobs.query(token)
	case stream.Answered:
		c.answerInTurn(token.Answer)
	case stream.Command:
		cmd, err := scard.Parse(token.Bytes)
		c.queueCommand(cmd, err)
	case stream.TooLong:
		c.server.cfg.Metrics.Refused(metrics.RefusedLineLength)
		c.queueCommand(scard.Command{}, errTooLong)
	case stream.Unterminated:
		c.queueCommand(scard.Command{}, errUnterminated)
	case stream.Invalid:
		c.queueCommand(scard.Command{}, errInvalid)
	case stream.Abandoned:
		c.log.Warn("unfinished S-CARD line dropped", "cause", "something else followed it after a silence")
	case stream.Embedded:
		c.server.cfg.Metrics.LineTakenAsText()
		c.log.Warn("S-CARD line taken as text", "cause", "other text came before it on its line; send a line end first")
	}
}

// isReading reports whether the client's input is still wanted.
func (c *client) isReading() bool { return c.ctx.Err() == nil && !c.mustReset.Load() }

// hasLeft reports whether no more commands may start for the client.
func (c *client) hasLeft() bool {
	if !c.isGone.Load() && c.replies.probe() != nil {
		c.markGone(c.lines.awaitsCardReply())
	}
	return c.isGone.Load() || c.mustReset.Load()
}

// markGone notes that no reply can reach the client.
func (c *client) markGone(missedReply bool) {
	c.isGone.Store(true)
	c.card.HangUp(time.Now(), missedReply)
	c.stopWaiting()
}

// cutOff ends the connection with a reset, after the command in progress. The
// client cannot know of that sooner, so it has not hung up until then.
func (c *client) cutOff() {
	if c.lines.awaitsCardReply() {
		c.wasCutOffEarly.Store(true)
	}
	c.mustReset.Store(true)
	c.stopWaiting()
	c.replies.out.interrupt()
}

// noteEndOfInput follows a FIN. The client may have left, or may still be reading.
func (c *client) noteEndOfInput() {
	c.endedEarly = c.lines.awaitsCardReply()
	c.card.HangUp(c.input.earliestArrival(), c.endedEarly && c.input.silence() > patientFor)
}

// leaveCard waits for the lines that may still run, and then frees the card.
func (c *client) leaveCard() {
	c.lines.close()
	<-c.linesDone
	// A client that had closed for good answers its last reply with a reset.
	if c.endedEarly && c.hasLeft() {
		c.markGone(true)
	}
	if c.mustReset.Load() {
		c.card.HangUp(time.Now(), c.wasCutOffEarly.Load() || c.lines.awaitsCardReply())
	}
	if c.isTooSlow.Load() {
		// It has missed replies, so there is no session to carry on.
		_, _ = c.card.Do(c.ctx, scard.Command{Op: scard.OpClose})
	}
	c.card.Close()
	c.stopWaiting()
}
