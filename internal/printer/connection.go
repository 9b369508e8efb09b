package printer

import (
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"time"

	"scardgw/internal/printer/link"
	"scardgw/internal/stream"
)

var errHungUp = errors.New("it closed the connection")

// connection is an open link. It decides whose the printer's bytes are.
// It is guarded by Printer.mu.
type connection struct {
	printer *Printer
	link    link.Conn
	link.Traits
	ended  error  // why nothing more can be read
	closed signal // nil until close, and closed once the link is

	written    int64
	jobEnd     int64 // where the last print data ends in that
	lastActive time.Time
	isEnded    bool      // the printer has been told that nothing follows
	retiredAt  time.Time // when its last turn ended, unless it is a wire
	// lastJob has arrived, but may not have been read unless it ends before readUpTo.
	lastJob   *entry
	lastJobAt time.Time
	readUpTo  int64

	isOutOfPaper bool
	paperSeenAt  time.Time

	owner *Sender // whose turn it is, or was last
	// sentText says that the owner has sent data of no known language, which may be
	// answered at any time.
	sentText bool
	// isLate says that the queue held the owner's last bytes back for longer than a
	// client waits, so that a reply would pass for that to something else.
	isLate    bool
	lastReply time.Time // that nobody was known to wait for

	asked  []*question // that may still be answered, oldest first
	answer answer
	timer  timer
}

// answer is the one that is coming, or else the last.
type answer struct {
	to    *question
	shape stream.Shape // nil if only a silence ends it
	heard time.Time    // zero once it is over
}

func (p *Printer) newConnection(conn link.Conn) *connection {
	c := &connection{printer: p, link: conn, Traits: conn.Traits(), lastActive: time.Now()}
	c.timer = p.newTimer(c.review)
	p.goroutines.Go(c.read)
	return c
}

func (c *connection) isOpen() bool { return c != nil && c.ended == nil }

func (c *connection) endInput() error {
	c.isEnded = true
	return c.link.End()
}

// close does not wait, since a device can take a second over it.
func (c *connection) close() {
	if c == nil || c.closed != nil {
		return
	}
	c.end(net.ErrClosed)
	c.timer.Stop()
	c.closed = newSignal()
	c.printer.goroutines.Go(func() {
		c.link.Close()
		close(c.closed)
	})
}

func (c *connection) read() {
	p := c.printer
	buf := make([]byte, 4<<10)
	for {
		n, err := c.link.Read(buf)
		p.mu.Lock()
		for _, client := range c.hear(buf[:n]) {
			p.unlocked(client.Flush)
		}
		if err != nil {
			c.noteEnd(err)
			p.mu.Unlock()
			return
		}
		p.mu.Unlock()
	}
}

// noteEnd follows a failed read. A turn that is using the connection decides what is lost.
func (c *connection) noteEnd(cause error) {
	p := c.printer
	if !c.isOpen() {
		return
	}
	if errors.Is(cause, io.EOF) {
		cause = errHungUp
		p.noteHangUp(c)
	}
	c.end(cause)
	if p.turn == nil || p.turn.conn != c {
		c.countUnreadJob(cause)
		c.close()
	}
}

// end gives up on the answers that are owed.
func (c *connection) end(cause error) {
	if !c.isOpen() {
		return
	}
	c.ended = cause
	c.endUnfinishedAnswer()
	c.giveUpQuestions()
	if c.owner != nil {
		c.owner.wake.raise()
	}
	c.printer.wake.raise()
}

// countUnreadJob is for a connection that has failed just after a job arrived. A
// printer resets one when it throws input away.
func (c *connection) countUnreadJob(cause error) {
	job := c.lastJob
	if job == nil || job.end <= c.readUpTo || errors.Is(cause, errHungUp) || time.Since(c.lastJobAt) >= longSilence {
		return
	}
	job.sender.intake.cfg.Metrics.PrinterFailed()
	job.sender.countLost(fmt.Errorf("the job arrived, but may not have been read: %w", cause))
}

// review ends an answer that has paused, and a retired connection that is silent.
func (c *connection) review() {
	var a alarm
	gap := answerGap
	if c.answer.shape != nil {
		gap = unfinishedAnswerGap
	}
	if c.isAnswering() && a.hasPassed(gap, c.answer.heard) {
		c.endUnfinishedAnswer()
	}
	isRetired := c.isOpen() && !c.retiredAt.IsZero()
	if isRetired && !c.isEnded && a.hasPassed(hangUpWithin, c.retiredAt) {
		_ = c.endInput() // the read fails too
	}
	if isRetired && a.hasPassed(longSilence, later(c.lastActive, c.printer.lastRetiredSign)) {
		c.printer.habit = max(c.printer.habit, keepsItOpen)
		c.close()
	}
	c.timer.follow(&a)
}

// mayReplyTo reports whether it is worth s's while to stay after its turn.
func (c *connection) mayReplyTo(s *Sender, a *alarm) bool {
	if !c.isOpen() || c.owner != s || c.IsOneWay {
		return false
	}
	mayHangUp := !c.IsWire && c.printer.habit < keepsItOpen
	return (mayHangUp || c.mayReplyUnasked()) && !a.hasPassed(longSilence, c.lastActive)
}

// mayReplyUnasked reports whether a reply may come that holds nobody up.
func (c *connection) mayReplyUnasked() bool {
	return c.sentText || slices.ContainsFunc(c.owed(), func(q *question) bool { return q.state == overdue })
}

// idleLimit is how long a silent connection is kept for a client that stays.
func (c *connection) idleLimit() time.Duration {
	if c.mayReplyUnasked() {
		return longHold
	}
	return maxHold
}
