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
	// halfCloseWindow is the longest that a client which still waits for its replies,
	// as "nc -N" does, takes to close its sending side after its last byte.
	halfCloseWindow = 250 * time.Millisecond
	// probeEvery is how often a client that is not being read is checked for a reset,
	// of which only a read or a write can learn.
	probeEvery = 50 * time.Millisecond
	// maxSeparateJobs is how many jobs of a batch are each queued and counted by
	// themselves. In a flood, the labels of one read are one job.
	maxSeparateJobs = 4096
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
	// reportLostJob lets the client know of one. It may be called from any goroutine.
	reportLostJob()
}

// endReason is why no more commands start for a client.
type endReason int32

const (
	stillHere endReason = iota
	// left is for a reset or a failed write. What the client sent is still read.
	left
	// From here on the gateway stops reading, and resets the connection after the
	// command in progress.
	lostAJob
	queueIsFull
	tooSlow // it does not read its replies
	isABrowser
)

// client is one TCP connection, or one opening of the serial front end. One
// goroutine reads and sorts its input, and another runs its card lines.
type client struct {
	ctx       context.Context // ends at a stop
	server    *Server
	name      string
	log       *slog.Logger
	transport transport
	card      *engine.Client
	scanner   *stream.Scanner
	input     input
	lines     lineQueue
	printing  printing
	replies   replies

	stopWaiting context.CancelFunc // for the card
	linesDone   chan struct{}      // closed when the last line has run
	reason      atomic.Int32       // an endReason
	// mayMissReply says that a card's reply was still due when the input ended, or when
	// the gateway decided on a reset, which may destroy it.
	mayMissReply atomic.Bool
	isUsingCard  atomic.Bool // a CT_ATR or CT_DATA has begun, and has no reply yet
}

// newClient starts to run the client's lines. The caller must call leaveCard, and
// then leavePrinter. The place may be nil.
func (s *Server) newClient(ctx context.Context, peer engine.Peer, t transport, place *place) *client {
	c := &client{
		ctx:       ctx,
		server:    s,
		name:      peer.Name,
		log:       s.cfg.Logger.With("client", peer.Name),
		transport: t,
		input:     input{ended: make(chan struct{})},
		replies:   replies{writing: make(chan struct{}, 1)},
		linesDone: make(chan struct{}),
	}
	peer.Gone = c.hasLeft
	c.card = s.cfg.Engine.Connect(peer)
	c.lines.changed.L = &c.lines.mu
	c.printing.client = c
	c.printing.place = place
	if s.intake != nil {
		c.printing.sender = s.intake.NewSender(peer.Name, &c.printing)
	}
	c.scanner = stream.NewScanner(stream.Options{Printer: s.intake != nil, ApplName: s.cfg.ApplName}, c.handle)
	waiting, stopWaiting := context.WithCancel(ctx)
	c.stopWaiting = stopWaiting
	go c.runLines(waiting)
	return c
}

// receive sorts the n bytes of a read that took a time, by calling scan. It
// returns when the next read is due, which is at once unless a queue is full.
func (c *client) receive(n int, took time.Duration, scan func()) {
	c.input.noteWait(took)
	if n == 0 {
		return
	}
	if isNewBatch := c.input.noteBytes(c.card.Arrival()); isNewBatch {
		c.scanner.SeparateJobs(maxSeparateJobs)
	}
	scan()
	c.awaitPrinter(c.printing.hasRoom)
	if c.replies.areFull() {
		c.flush()
	}
	c.input.beginSilence(c.scanner.IsInLine())
}

// awaitPrinter pauses reading until try succeeds, and reports whether it has. Each
// call of try may wait up to its limit.
func (c *client) awaitPrinter(try func(limit time.Duration) bool) bool {
	if try(0) {
		return true
	}
	defer c.input.notePause(time.Now(), forPrinter)
	c.printing.place.set(paused)
	defer c.printing.place.set(sorting)
	for c.isReading() && !c.hasLeft() {
		if try(probeEvery) {
			return true
		}
	}
	return false
}

func (c *client) handle(token stream.Token) {
	switch token.Kind {
	case stream.Data:
		c.printing.data(token)
	case stream.Status:
		c.printing.status(token)
	case stream.Query, stream.Request, stream.Trailer, stream.Answered:
		c.printing.question(token)
	case stream.Command:
		c.queueCommand(scard.Parse(token.Bytes))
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
		c.log.Warn("S-CARD line taken as text", "cause",
			"it stood inside print data, so it did not run, and any APDU data in it was masked; start it on a line of its own")
	}
}

func (c *client) endReason() endReason { return endReason(c.reason.Load()) }

func (c *client) isCutOff() bool { return c.endReason() >= lostAJob }

// isReading reports whether the client's input is still wanted.
func (c *client) isReading() bool { return c.ctx.Err() == nil && !c.isCutOff() }

// hasLeft reports whether no more commands may start for the client.
func (c *client) hasLeft() bool {
	if c.endReason() == stillHere && c.probe() != nil {
		c.markLeft(c.lines.awaitsCardReply())
	}
	return c.endReason() != stillHere
}

// markLeft notes that no reply can reach the client.
func (c *client) markLeft(missedReply bool) {
	c.reason.CompareAndSwap(int32(stillHere), int32(left))
	c.card.HangUp(time.Now(), missedReply)
	c.stopWaiting()
}

// cutOff ends the connection with a reset, after the command in progress. The
// client cannot know of that sooner, so it has not hung up until then.
func (c *client) cutOff(reason endReason) {
	if reason != lostAJob {
		c.reason.Store(int32(reason))
	} else if !c.reason.CompareAndSwap(int32(stillHere), int32(reason)) {
		return
	}
	if c.lines.awaitsCardReply() {
		c.mayMissReply.Store(true)
	}
	c.stopWaiting()
	c.transport.interrupt()
}

// noteEndOfInput follows a FIN. The client may have left, or may still be reading.
func (c *client) noteEndOfInput() {
	isReplyDue := c.lines.awaitsCardReply()
	if isReplyDue {
		c.mayMissReply.Store(true)
	}
	gaveUp := isReplyDue && c.input.sinceLastByte() > halfCloseWindow
	c.card.HangUp(c.input.earliestArrival(), gaveUp)
	close(c.input.ended)
}

// leaveCard waits for the lines that may still run, and then frees the card.
func (c *client) leaveCard() {
	c.lines.close()
	<-c.linesDone
	// A client that had closed for good answers its last reply with a reset.
	if c.hasLeft() {
		c.card.HangUp(time.Now(), c.mayMissReply.Load() || c.lines.awaitsCardReply())
	}
	if c.endReason() == tooSlow {
		// It has missed replies, so there is no session to carry on.
		_, _ = c.card.Do(c.ctx, scard.Command{Op: scard.OpClose})
	}
	c.card.Close()
	c.stopWaiting()
}
