package server

import (
	"sync"
	"sync/atomic"
	"time"

	"scardgw/scard"
)

const (
	// maxQueuedLines is the memory of a client's lines at which its input is no longer read.
	maxQueuedLines = 128 << 10
	// lineOverhead is what a line takes beside its APDU.
	lineOverhead = 160
)

// line is an S-CARD line.
type line struct {
	stamp
	came time.Time
	cmd  scard.Command
	err  error // the NAK for a line that is not valid
}

func (l line) size() int           { return lineOverhead + len(l.cmd.APDU) }
func (l line) is(op scard.Op) bool { return l.err == nil && l.cmd.Op == op }
func (l line) usesCard() bool      { return l.is(scard.OpATR) || l.is(scard.OpData) }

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
	q.lines = append(q.lines, l)
	q.size += l.size()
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
	l = q.lines[0]
	q.lines[0] = line{}
	q.lines = q.lines[1:]
	q.size -= l.size()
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
	c.printing.noteCardLine()
	l := line{stamp: c.input.stamp, came: time.Now(), cmd: cmd, err: err}
	select {
	case <-c.linesDone:
		if !l.is(scard.OpClose) {
			c.replies.skipLine()
		}
	default:
		if waited := c.lines.push(l); waited {
			c.input.notePause(l.came, forCard)
		}
	}
}
