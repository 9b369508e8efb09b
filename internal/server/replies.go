package server

import (
	"errors"
	"os"
	"slices"

	"scardgw/metrics"
)

// maxHeldReplies is how much from the printer may wait for earlier card replies.
const maxHeldReplies = 64 << 10

// replies is what goes back to a client. The printer's replies never go inside
// a frame, nor in front of the reply to a line that came before their cause.
type replies struct {
	out     transport
	writing chan struct{} // full while someone uses out or the fields below

	linesDone uint64
	held      []heldReply
	heldBytes int
	// hasSkippedLine ends the printer's replies, which would pass for that line's.
	hasSkippedLine bool
}

// heldReply is from the printer, and waits until a number of lines are done.
type heldReply struct {
	bytes      []byte
	afterLines uint64
}

func (r *replies) lock()   { r.writing <- struct{}{} }
func (r *replies) unlock() { <-r.writing }

// probe does not wait for a write in progress, which finds a reset itself.
func (r *replies) probe() error {
	select {
	case r.writing <- struct{}{}:
		defer r.unlock()
		return r.out.probe()
	default:
		return nil
	}
}

// sendLineReply ends a line. Its reply may be empty.
func (c *client) sendLineReply(reply []byte, isFromCard bool) {
	r := &c.replies
	r.lock()
	defer r.unlock()
	c.write(reply, isFromCard)
	r.linesDone++
	c.writeDueReplies()
}

// skipLine ends a line that will never run, and that gets no reply.
func (c *client) skipLine() {
	r := &c.replies
	r.lock()
	defer r.unlock()
	r.hasSkippedLine, r.held, r.heldBytes = true, nil, 0
}

// sendPrinterReply sends b once the client's first lines are done.
func (c *client) sendPrinterReply(b []byte, afterLines uint64) {
	r := &c.replies
	r.lock()
	defer r.unlock()
	if r.hasSkippedLine {
		return
	}
	if len(r.held) == 0 || r.held[len(r.held)-1].afterLines != afterLines {
		r.held = append(r.held, heldReply{afterLines: afterLines})
	}
	last := &r.held[len(r.held)-1]
	last.bytes, r.heldBytes = append(last.bytes, b...), r.heldBytes+len(b)
	c.writeDueReplies()
}

// writeDueReplies is for a caller that has locked the replies.
func (c *client) writeDueReplies() {
	r := &c.replies
	for len(r.held) > 0 && (r.held[0].afterLines <= r.linesDone || r.heldBytes > maxHeldReplies) {
		c.write(r.held[0].bytes, false)
		r.heldBytes -= len(r.held[0].bytes)
		r.held = slices.Delete(r.held, 0, 1)
	}
}

// write is for a caller that has locked the replies. After a failure part of a
// frame may have gone out, so nothing more is written, and no more commands run.
func (c *client) write(b []byte, isFromCard bool) {
	if len(b) == 0 || c.isGone.Load() {
		return
	}
	err := c.replies.out.write(b)
	if err == nil {
		return
	}
	c.markGone(isFromCard || c.lines.awaitsCardReply())
	if !errors.Is(err, os.ErrDeadlineExceeded) {
		c.log.Debug("reply not delivered", "cause", err)
		return
	}
	c.server.refuse(c.name, metrics.RefusedSlowClient, errors.New("it does not read its replies"))
	c.isTooSlow.Store(true)
	c.cutOff()
}
