package printer

import (
	"errors"
	"slices"
	"time"
)

// phase is where a turn stands. Each is a method that returns the next.
type phase uint8

const (
	clearing   phase = iota // the printer is closing the connection of the turn before
	connecting              // the link is being opened
	watching                // a new connection is on probation
	turnedAway              // a new one was not taken, since the one before is still open
	serving                 // the sender's jobs and questions go out as they come
	finishing               // nothing more goes out; the rest arrives, and answers come
	over
)

// turn is the time for which one sender has the printer. A wire stays open from turn
// to turn. Any other link is as a rule opened for each, so no reply can reach the next sender.
// Its methods run with Printer.mu held.
type turn struct {
	printer *Printer
	sender  *Sender
	conn    *connection
	phase   phase
	began   time.Time // this phase, or else serving
	alarm   alarm
	failure error

	entry    *entry   // that is being sent
	inFlight []*entry // jobs that are written, but not delivered
	hasSent  bool
	starved  time.Duration // spent waiting for the rest of entry, while another job waited

	delivered    int64 // of the connection's bytes
	undelivered  int   // of print data, which still counts as queued
	lastProgress time.Time
	isWaiting    bool // for the printer to take something
}

// takeTurn serves s. It fails only if the printer took nothing, and so is down.
func (p *Printer) takeTurn(s *Sender) error {
	t := &turn{printer: p, sender: s}
	p.turn = t
	for t.phase != over {
		if t.phase != finishing {
			t.began = time.Now()
		}
		t.phase = t.runPhase()
	}
	t.end()
	p.turn = nil
	s.reviewQuestions()
	s.wake.raise()
	s.intake.wake.raise()
	if t.hasSent || s.intake.ctx.Err() != nil {
		return nil
	}
	return t.failure
}

func (t *turn) runPhase() phase {
	switch t.phase {
	case clearing:
		return t.clear()
	case connecting:
		return t.connect()
	case watching:
		return t.watch()
	case turnedAway:
		return t.waitAgain()
	case serving:
		return t.serve()
	default:
		return t.finish()
	}
}

// await waits for an event, or for the first deadline that has been looked at.
func (t *turn) await() { t.printer.await(t.printer.wake, t.alarm.take()) }

func (t *turn) fail(cause error) phase {
	t.failure = cause
	return over
}

func (t *turn) serve() phase {
	for {
		if err := t.followDelivery(); err != nil {
			return t.fail(err)
		}
		isOver, err := t.sendNext()
		if err != nil {
			return t.fail(err)
		}
		if isOver {
			return finishing
		}
	}
}

func (t *turn) finish() phase {
	c := t.conn
	if t.entry != nil && c.TakesOneJob {
		return over // closing the connection cancels a job that was lost halfway
	}
	if !c.IsWire && c.isOpen() && !t.mayPassOn() {
		if err := c.endInput(); err != nil {
			return t.fail(err)
		}
	}
	for {
		if err := t.followDelivery(); err != nil {
			return t.fail(err)
		}
		if t.delivered == c.written && !t.isHeld() {
			return over
		}
		t.await()
	}
}

// isHeld reports whether the printer may be about to say something to this sender.
func (t *turn) isHeld() bool {
	c := t.conn
	if !c.isOpen() || t.hasKeptAJobWaiting(maxHold) {
		return false
	}
	return slices.ContainsFunc(c.asked, t.isHeldBy) || (c.IsWire && t.mayGetAReply())
}

// mayGetAReply is for a wire, where a reply that nobody is known to wait for would go to the next sender.
func (t *turn) mayGetAReply() bool {
	c := t.conn
	if !c.lastReply.Before(t.began) {
		return !t.alarm.hasPassed(answerGap, c.lastReply)
	}
	// The text may have been a question of an unknown language. That is worth no job's wait.
	if !c.sentText || !t.sender.isClosed || c.IsOneWay || t.printer.firstJobBut(nil) != nil {
		return false
	}
	return !t.alarm.hasPassed(unfinishedAnswerGap, t.lastProgress)
}

func (t *turn) isHeldBy(q *question) bool {
	switch {
	case q.isIgnored() && t.printer.queue.Len() > 0:
		// A poller that asks in the wrong language must not hold up the others each time.
		return !t.alarm.hasPassed(answerGap, q.sentAt)
	case q.state == sent && q.ownWait > 0:
		// A client that has closed has most likely stopped waiting for its swipe.
		return !t.sender.isClosed || t.printer.queue.Len() == 0
	case (q.state == overdue || q.state == replaced) && q.ownWait == 0:
		// On a wire the printer gets its time, though the question was slow to arrive.
		return t.conn.IsWire && q.sender == t.sender && !t.alarm.hasPassed(answerWithin, q.sentAt)
	}
	return q.state == sent || q.state == answering
}

func (t *turn) hasKeptAJobWaiting(limit time.Duration) bool {
	job := t.printer.firstJobBut(t.entry)
	return job != nil && t.alarm.hasPassed(limit, later(job.came, t.began))
}

// end counts what the turn has lost, and lets go of the connection.
func (t *turn) end() {
	p, c := t.printer, t.conn
	p.lastTurnFailed = t.failure != nil
	if t.failure != nil {
		clear(p.unanswered) // a printer that is away ignores nothing
	}
	if c == nil {
		return
	}
	t.setUndelivered(0)
	if t.failure != nil {
		t.loseJobs()
	}
	c.giveUpQuestions()
	switch {
	case t.leavesAMess(), !c.isOpen(), c.TakesOneJob:
		c.close()
	case !c.IsWire:
		c.retiredAt = time.Now()
		c.lastActive = c.retiredAt
		c.review()
	}
}

// leavesAMess reports whether the link has failed, or holds bytes that count as lost.
func (t *turn) leavesAMess() bool {
	if errors.Is(t.failure, errStopped) {
		return t.delivered < t.conn.written
	}
	return t.failure != nil
}

// loseJobs loses the jobs of which a failed link may have swallowed a part.
func (t *turn) loseJobs() {
	cause := t.failure
	lost := t.inFlight
	switch e := t.entry; {
	case e == nil || e.stage == settled:
	case !e.isJob:
		e.lose(cause)
	case e.stage == starting:
		e.putBack()
	default:
		lost = append(lost, e)
	}
	if len(lost) > 0 {
		t.sender.intake.cfg.Metrics.PrinterFailed()
	} else if !errors.Is(cause, errStopped) {
		t.conn.countUnreadJob(cause)
	}
	for _, job := range lost {
		job.lose(cause)
	}
}
