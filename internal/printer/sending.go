package printer

// This file is the part of a turn that decides what to send next.

import (
	"cmp"
	"fmt"
	"time"

	"scardgw/internal/stream"
)

// sendNext makes one move, or waits for one. It reports whether the sender's time is up.
func (t *turn) sendNext() (isOver bool, err error) {
	e := cmp.Or(t.entry, t.printer.front())
	switch {
	case e != nil && e.stage == settled:
		return true, nil // it was lost halfway
	case e != nil && e == t.entry && len(e.pieces) == 0 && e.progress == stream.Done:
		t.noteWritten(e)
		return e.isJob && t.isForOneJob(), nil
	case !t.conn.isOpen():
		return t.afterHangUp()
	case e == nil || e.sender != t.sender || e.isForSpool():
		return t.awaitWork(), nil
	case len(e.pieces) == 0:
		t.awaitRestOf(e)
		return false, nil
	case e.pieces[0].question != nil && e.pieces[0].question.piece != nil:
		return t.sendQuestion(e)
	}
	return false, t.sendPiece(e)
}

func (t *turn) isForOneJob() bool {
	return t.conn.TakesOneJob || (!t.conn.IsWire && t.printer.habit == hangsUpAfterAJob)
}

func (t *turn) noteWritten(e *entry) {
	t.entry = nil
	t.starved = 0
	if !e.isJob {
		e.settle()
		return
	}
	e.leaveQueue()
	e.end = t.conn.jobEnd
	t.inFlight = append(t.inFlight, e)
}

// afterHangUp decides whether a printer that has hung up has failed.
func (t *turn) afterHangUp() (isOver bool, err error) {
	switch e := t.entry; {
	case e == nil && t.hasSent:
		return true, nil
	case e != nil && len(e.pieces) == 0 && e.progress == stream.Text:
		t.sender.setProgress(stream.Done)
		return false, nil
	}
	return false, t.conn.ended
}

// awaitWork is for a sender that has nothing at the front of the queue.
func (t *turn) awaitWork() (isOver bool) {
	c := t.conn
	isWanted := t.printer.queue.Len() > 0
	switch {
	case t.sender.isClosed && t.sender.unsettled == len(t.inFlight):
		return true
	case t.isHeld():
	case isWanted, c.TakesOneJob:
		return true
	case t.delivered < c.written:
	case c.IsWire:
		return true // it stays open, and replies go to this sender until the next turn
	case t.alarm.hasPassed(c.idleLimit(), c.lastActive):
		return true // another host may want the printer
	}
	t.await()
	return false
}

// awaitRestOf waits for more of a job, or gives up on it if that keeps another waiting.
func (t *turn) awaitRestOf(job *entry) {
	s := t.sender
	began := time.Now()
	switch {
	case t.printer.firstJobBut(job) == nil:
		t.await()
	case t.starved >= longHold && job.progress == stream.Text:
		s.setProgress(stream.Done)
	case t.starved >= longHold:
		job.lose(fmt.Errorf("the job came too slowly for %s while another client waited", longHold))
	case t.alarm.hasPassed(maxHold, later(s.lastData, t.lastProgress)):
		job.lose(fmt.Errorf("the job stopped halfway for %s while another client waited", maxHold))
	default:
		t.await()
		t.starved += time.Since(began)
	}
}

func (t *turn) sendQuestion(e *entry) (isOver bool, err error) {
	c, q := t.conn, e.pieces[0].question
	switch {
	case c.IsOneWay && q.isSurelyAQuestion(&t.alarm):
		t.answerOneWay(q)
		return false, nil
	case c.IsOneWay:
		t.await()
		return false, nil
	case q.kind == stream.Request: // a job, which waits for no answer
	case c.wouldConfuse(q):
		return t.awaitLateAnswer(q), nil
	case q.wouldRunTogether(&t.alarm):
		t.await()
		return false, nil
	case t.isStuck(), q.standIn != nil && t.delivered < c.jobEnd:
		t.await() // behind data that is stuck, it could not be called back
		return false, nil
	}
	if e.isJob && !t.mayStart(e) {
		t.await()
		return false, nil
	}
	q.piece = nil
	c.expect(q)
	t.sender.reviewQuestions()
	return false, t.sendPiece(e)
}

// answerOneWay has the gateway answer, now that the jobs before the question are sent.
func (t *turn) answerOneWay(q *question) {
	t.printer.outage = nil
	q.refuse()
	if q.condition == Busy {
		q.condition = Ready
	}
	q.dropPiece()
	t.sender.reviewQuestions()
}

// awaitLateAnswer is for a question that cannot be sent while an older one is open.
func (t *turn) awaitLateAnswer(q *question) (isOver bool) {
	c := t.conn
	switch {
	case !c.IsWire && t.entry == nil && !t.isHeld():
		return true // a new connection owes nothing
	case t.printer.firstJobBut(t.entry) != nil && q.isSurelyAQuestion(&t.alarm):
		q.withdraw()
		t.sender.reviewQuestions()
	default:
		t.await()
	}
	return false
}

// mayStart keeps a job out of a link that would only hold it, and then lose it in a failure.
func (t *turn) mayStart(job *entry) bool {
	switch {
	case job.stage != waiting:
		return true
	case job.copy.state == saving, t.isStuck():
		return false
	case t.conn.IsWire, job.copy.state == saved:
		return len(t.inFlight) == 0
	}
	return true
}

// sendPiece writes as much of an entry's first piece as the link takes in a moment.
func (t *turn) sendPiece(e *entry) error {
	p, c := t.printer, t.conn
	if e.isJob && !t.mayStart(e) {
		t.await()
		return nil
	}
	t.entry = e
	if e.stage == waiting {
		e.stage = starting
		e.markCopyAsBegun()
	}
	if e.stage == settled {
		return nil
	}
	first := e.pieces[0]
	rest := first.bytes[first.sent:]
	if len(rest) == 0 {
		e.dropPiece(first)
		return nil
	}
	c.sentText = c.sentText || first.isText
	c.isLate = t.began.Sub(first.came) >= answerWithin
	if first.lookalike != nil && !c.isLate {
		c.expect(first.lookalike)
	}
	first.lookalike = nil
	first.offered = len(first.bytes)
	t.beginWaiting()
	var n int
	var err error
	p.unlocked(func() { n, err = c.link.Write(rest) })
	if n > 0 {
		t.noteSent(e, first, n)
	}
	return err
}

func (t *turn) noteSent(e *entry, first *piece, n int) {
	c, in := t.conn, t.sender.intake
	t.printer.outage = nil
	t.hasSent = true
	c.written += int64(n)
	in.cfg.Metrics.Forwarded(n)
	if e.stage == settled {
		return
	}
	e.stage = begun
	first.sent += n
	if first.question == nil {
		c.jobEnd = c.written
		t.undelivered += n // and so still queued
	}
	if first.sent == len(first.bytes) {
		e.dropPiece(first)
	}
}
