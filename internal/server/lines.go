package server

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"scardgw/scard"
)

// A client's input is not read while its lines take up maxQueuedLines. Each
// counts as its APDU and lineOverhead.
const maxQueuedLines, lineOverhead = 128 << 10, 160

var errBehindFailure = &scard.Error{Code: scard.CodeSessionEnded, Cause: errors.New("the line was sent before the session ended")}

// line is an S-CARD line, or a query that the gateway answers in its turn.
type line struct {
	stamp
	came   time.Time
	cmd    scard.Command
	err    error  // the NAK for a line that is not valid
	answer []byte // to a query
}

func (l line) size() int     { return lineOverhead + len(l.cmd.APDU) + len(l.answer) }
func (l line) isClose() bool { return l.err == nil && l.cmd.Op == scard.OpClose }

func (l line) usesCard() bool {
	return l.err == nil && (l.cmd.Op == scard.OpATR || l.cmd.Op == scard.OpData)
}

// lineQueue holds the lines that have come and have not begun to run.
type lineQueue struct {
	received    atomic.Uint64
	cardReplies atomic.Int64 // that are still due

	mu       sync.Mutex
	changed  sync.Cond
	lines    []line
	size     int
	isClosed bool
}

func (q *lineQueue) awaitsCardReply() bool { return q.cardReplies.Load() > 0 }

// push adds a line, and reports whether it had to wait for room.
func (q *lineQueue) push(l line) (waited bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for q.size >= maxQueuedLines {
		waited = true
		q.changed.Wait()
	}
	if l.usesCard() {
		q.cardReplies.Add(1)
	}
	q.received.Add(1)
	q.lines, q.size = append(q.lines, l), q.size+l.size()
	q.changed.Broadcast()
	return waited
}

// pop waits for the next line. It fails once the queue is closed and empty.
func (q *lineQueue) pop() (l line, ok bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for len(q.lines) == 0 {
		if q.isClosed {
			return line{}, false
		}
		q.changed.Wait()
	}
	l, q.lines[0] = q.lines[0], line{}
	q.lines, q.size = q.lines[1:], q.size-l.size()
	q.changed.Broadcast()
	return l, true
}

func (q *lineQueue) close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.isClosed = true
	q.changed.Broadcast()
}

func (c *client) queueCommand(cmd scard.Command, err error) {
	c.jobs.usesCard.Store(true)
	c.queueLine(line{cmd: cmd, err: err})
}

// answerInTurn sends an answer after the replies to the lines before it.
func (c *client) answerInTurn(answer []byte) { c.queueLine(line{answer: bytes.Clone(answer)}) }

func (c *client) queueLine(l line) {
	select {
	case <-c.linesDone:
		if !l.isClose() {
			c.skipLine()
		}
		return
	default:
	}
	l.stamp, l.came = c.input.stamp, time.Now()
	if waited := c.lines.push(l); waited {
		c.input.notePause(l.came, false)
	}
}

// lineRunner is the state of the goroutine that runs a client's lines.
type lineRunner struct {
	*client
	// refuseUpTo is the last read from before a NAK 21 or 22. Its CT_DATA lines, and
	// earlier ones, were meant for a session that has ended.
	refuseUpTo uint64
	frame      []byte
}

// runLines runs the lines in order. The end of ctx ends a wait for the card.
func (c *client) runLines(ctx context.Context) {
	defer close(c.linesDone)
	r := lineRunner{client: c}
	for l, ok := c.lines.pop(); ok; l, ok = c.lines.pop() {
		switch {
		case ctx.Err() != nil && !l.isClose():
			// After a stop, or once the client has left, only CT_CLOSE counts.
			c.skipLine()
		case l.answer != nil:
			c.sendLineReply(l.answer, false)
		default:
			r.run(ctx, l)
		}
	}
}

func (r *lineRunner) run(ctx context.Context, l line) {
	r.isUsingCard.Store(l.usesCard())
	defer r.isUsingCard.Store(false)
	var payload []byte
	err := l.err
	switch {
	case err != nil:
	case l.cmd.Op == scard.OpData && l.read <= r.refuseUpTo:
		err = errBehindFailure
	default:
		payload, err = r.card.DoArrived(ctx, l.cmd, l.arrival)
	}
	switch {
	case err != nil && scard.CodeOf(err).EndsSession():
		r.refuseUpTo = r.input.awaitRestOfBatch()
	case err == nil && l.cmd.Op == scard.OpATR:
		r.refuseUpTo = 0 // the engine still refuses the lines if this card is another
	}
	// Recorded first, so that a client that has the reply also finds it counted.
	r.record(l, payload, err)
	if l.usesCard() {
		r.lines.cardReplies.Add(-1)
	}
	r.frame = scard.AppendReply(r.frame[:0], l.cmd, payload, err)
	r.sendLineReply(r.frame, l.usesCard())
}

func (c *client) record(l line, payload []byte, err error) {
	outcome := Outcome{Time: l.came, Client: c.name, Op: l.cmd.Op, Duration: time.Since(l.came)}
	outcome.HasHeader = copy(outcome.Header[:], l.cmd.APDU) == len(outcome.Header)
	if err != nil {
		outcome.NAK = scard.CodeOf(err)
		c.log.Warn("command failed", "operation", l.cmd.Op.String(), "code", outcome.NAK.String(), "cause", causeOf(err))
	} else if l.cmd.Op == scard.OpData {
		outcome.SW = binary.BigEndian.Uint16(payload[len(payload)-2:])
	}
	c.server.cfg.Metrics.Command(l.cmd.Op, outcome.Duration, err)
	c.server.cfg.Observe(outcome)
}

// causeOf leaves out the code, which the log line has already.
func causeOf(err error) error {
	if nak, ok := errors.AsType[*scard.Error](err); ok && nak.Cause != nil {
		return nak.Cause
	}
	return err
}
