package server

import (
	"errors"
	"os"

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
	held      []byte // from the printer
	heldUntil uint64 // that many lines are done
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
	if r.linesDone >= r.heldUntil {
		c.write(r.held, false)
		r.held = nil
	}
}

// sendPrinterReply sends b once the client's first lines are done.
func (c *client) sendPrinterReply(b []byte, afterLines uint64) {
	r := &c.replies
	r.lock()
	defer r.unlock()
	if r.held == nil {
		r.heldUntil = afterLines
	}
	r.held = append(r.held, b...)
	if r.linesDone >= r.heldUntil || len(r.held) > maxHeldReplies {
		c.write(r.held, false)
		r.held = nil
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
