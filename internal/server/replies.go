package server

import (
	"errors"
	"os"
	"sync"

	"scardgw/metrics"
)

// maxHeldAnswers is how many bytes of answers may wait for earlier card replies.
const maxHeldAnswers = 64 << 10

// replies is what goes back to a client. An answer, from the printer or in its place,
// never goes inside a frame, nor in front of the reply to a line that came before
// its question. A card's reply waits for no answer.
type replies struct {
	writing chan struct{} // full while someone uses the transport

	mu         sync.Mutex
	linesDone  uint64
	held       []heldAnswer
	heldBytes  int
	isFlushDue bool // a goroutine is on its way to write what is due
	// hasSkippedLine ends the answers, which would pass for that line's reply.
	hasSkippedLine bool
}

// heldAnswer waits until a number of lines are done.
type heldAnswer struct {
	bytes      []byte
	afterLines uint64
}

// hold keeps a copy of b. It reports whether the caller must see to a flush.
func (r *replies) hold(b []byte, afterLines uint64) (needsFlush bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.hasSkippedLine || len(b) == 0 {
		return false
	}
	if len(r.held) == 0 || r.held[len(r.held)-1].afterLines < afterLines {
		r.held = append(r.held, heldAnswer{afterLines: afterLines})
	}
	last := &r.held[len(r.held)-1]
	last.bytes = append(last.bytes, b...)
	r.heldBytes += len(b)
	needsFlush = !r.isFlushDue
	r.isFlushDue = true
	return needsFlush
}

// takeDue returns the answers that may go out now.
func (r *replies) takeDue() (due []byte) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.isFlushDue = false
	for len(r.held) > 0 && (r.held[0].afterLines <= r.linesDone || r.heldBytes > maxHeldAnswers) {
		due = append(due, r.held[0].bytes...)
		r.heldBytes -= len(r.held[0].bytes)
		r.held = r.held[1:]
	}
	return due
}

func (r *replies) areFull() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.heldBytes > maxHeldAnswers
}

func (r *replies) noteLineDone() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.linesDone++
}

// skipLine ends a line that will never run, and that gets no reply.
func (r *replies) skipLine() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.hasSkippedLine = true
	r.held = nil
	r.heldBytes = 0
}

// sendAnswer sends b once the client's first lines are done. It does not wait.
func (c *client) sendAnswer(b []byte, afterLines uint64) {
	if c.replies.hold(b, afterLines) {
		go c.flush()
	}
}

// flush writes the answers that are due.
func (c *client) flush() {
	c.replies.writing <- struct{}{}
	defer func() { <-c.replies.writing }()
	c.write(c.replies.takeDue(), false)
}

// sendLineReply ends a line. Its reply may be empty.
func (c *client) sendLineReply(reply []byte, isFromCard bool) {
	c.replies.writing <- struct{}{}
	defer func() { <-c.replies.writing }()
	c.write(c.replies.takeDue(), isFromCard)
	c.write(reply, isFromCard)
	c.replies.noteLineDone()
	c.write(c.replies.takeDue(), false)
}

// probe does not wait for a write in progress, which finds a reset itself.
func (c *client) probe() error {
	select {
	case c.replies.writing <- struct{}{}:
		defer func() { <-c.replies.writing }()
		return c.transport.probe()
	default:
		return nil
	}
}

// write is for a caller that has filled replies.writing. After a failure part of a
// frame may have gone out, so nothing more is written, and no more commands run.
func (c *client) write(b []byte, isCardReplyDue bool) {
	if reason := c.endReason(); len(b) == 0 || reason == left || reason == tooSlow {
		return
	}
	err := c.transport.write(b)
	if err == nil {
		return
	}
	c.markLeft(isCardReplyDue || c.lines.awaitsCardReply())
	if !errors.Is(err, os.ErrDeadlineExceeded) {
		c.log.Debug("reply not delivered", "cause", err)
		return
	}
	c.server.refuse(c.name, metrics.RefusedSlowClient, errors.New("it does not read its replies"))
	c.cutOff(tooSlow)
}
