package printer

import (
	"errors"
	"fmt"
	"time"

	"scardgw/internal/stream"
)

// How long a turn lasts while neither the sender nor the printer says anything.
const (
	quietDone   = time.Second      // for replies after its last job, if another sender waits
	quietLast   = 5 * time.Second  // the same, if nobody waits
	quietText   = 5 * time.Second  // after line-print text, if another waits
	quietOpen   = 30 * time.Second // inside a job, if another waits; the job fails
	quietUnused = 30 * time.Second // outside a job, if nobody waits
	// maxStarving is how long a job that trickles in may keep others waiting.
	maxStarving = 10 * time.Minute
	// staleAfter is when a new job gets a new connection. The printer may have been
	// switched off meanwhile, and a job written to the old one would be lost.
	staleAfter = 5 * time.Second
)

const (
	// minStall is how long a printer may take nothing, as without paper, if the
	// retry time is shorter.
	minStall = time.Minute
	// probation is how long a new connection must last, after a failed one, to get
	// a job. A busy printer, or a proxy for one that is off, accepts and hangs up.
	probation = 100 * time.Millisecond
	// maxUnconfirmed bounds the jobs that one failure can count as lost.
	maxUnconfirmed = 4096
	// maxFilters is how many queries back a part of a long answer may belong.
	maxFilters = 8
)

var (
	errStalled = errors.New("it stopped taking data")
	errHungUp  = errors.New("it closed the connection")
	errCut     = errors.New("the job was lost halfway")
)

// turn is one connection to the printer, for one sender. Its methods run with
// Printer.mu held, except relay.
type turn struct {
	printer *Printer
	sender  *Sender
	conn    connection

	job          *job // the one that is being sent
	written      int64
	jobEnds      []int64 // in written, of the jobs that the printer may not have read
	lastActive   time.Time
	stalledSince time.Time     // zero while the printer takes what it is sent
	starved      time.Duration // spent waiting for the rest of job while others waited

	filters []func([]byte) []byte // of the queries that the printer may be answering
	isMuted bool                  // the printer owes an answer that the gateway has given
	readErr error                 // why no more replies can come
}

func newTurn(s *Sender, conn connection) *turn {
	return &turn{printer: s.printer, sender: s, conn: conn, lastActive: time.Now()}
}

func (t *turn) quiet() time.Duration { return time.Since(t.lastActive) }

// run sends the sender's jobs and closes the connection. It returns an error
// only if the printer took nothing, so that the jobs can be tried again.
func (t *turn) run() error {
	p, s := t.printer, t.sender
	p.worker.Go(t.relay)
	for began := time.Now(); p.lastTurnFailed && t.readErr == nil && time.Since(began) < probation; {
		p.await(p.wake, probation-time.Since(began))
	}
	err := t.sendJobs()
	if err == nil {
		err = t.deliver()
	}
	if s.awaitsAnswer(t) {
		s.refuseQueries()
	}
	p.lastTurnFailed = err != nil
	if t.readErr == nil && len(t.jobEnds) > 0 {
		p.hangsUp = false // it kept the connection after a job
	}
	if err != nil && t.written > 0 {
		t.countLosses(err)
	}
	p.unlocked(func() { t.conn.close(err != nil) })
	if t.written > 0 {
		return nil
	}
	return err
}

// sendJobs returns nil when the turn is over between two jobs.
func (t *turn) sendJobs() error {
	for {
		var err error
		switch j := t.currentJob(); {
		case j != nil && j.place == nil:
			return errCut
		case j != nil && len(j.pieces) == 0 && j.isComplete:
			t.finishJob(j)
		case t.readErr != nil:
			return t.afterHangUp()
		case j == nil && t.isOver():
			return nil
		case j == nil:
			t.printer.await(t.printer.wake, tick)
		case len(j.pieces) == 0:
			err = t.awaitMore(j)
		case j.pieces[0].query != nil:
			err = t.sendQuery(j)
		default:
			err = t.sendPiece(j)
		}
		if err != nil {
			return err
		}
	}
}

// currentJob returns the job to work on, if this connection may have one.
func (t *turn) currentJob() *job {
	p := t.printer
	if t.job != nil {
		return t.job
	}
	isUsedUp := t.isMuted || t.quiet() >= staleAfter || p.hangsUp && len(t.jobEnds) > 0
	if j := p.front(); j != nil && j.sender == t.sender && !isUsedUp {
		return j
	}
	return nil
}

func (t *turn) isOver() bool {
	s := t.sender
	isUnused := t.printer.queue.Len() > 0 || t.isMuted || t.quiet() >= quietUnused
	return s.intake.ctx.Err() != nil || s.isClosed || isUnused && !s.awaitsAnswer(t)
}

func (t *turn) finishJob(j *job) {
	if j.hasData {
		t.jobEnds = append(t.jobEnds[max(0, len(t.jobEnds)-maxUnconfirmed):], t.written)
	}
	j.remove()
	t.job, t.starved = nil, 0
}

// awaitMore waits a moment for the rest of a job, or gives up on it.
func (t *turn) awaitMore(j *job) error {
	p := t.printer
	isWanted, silence := p.queue.Len() > 1, t.sender.silence()
	isTooSlow := isWanted && t.starved >= maxStarving
	switch {
	case j.progress == stream.Text && (isTooSlow || silence >= quietUnused || isWanted && silence >= quietText):
		t.sender.setProgress(stream.Done)
		return nil
	case isTooSlow:
		return fmt.Errorf("the job came too slowly for %s while another client waited", maxStarving)
	case isWanted && min(silence, t.quiet()) >= quietOpen:
		return fmt.Errorf("the job stopped halfway for %s while another client waited", quietOpen)
	}
	began := time.Now()
	p.await(p.wake, tick)
	if isWanted {
		t.starved += time.Since(began)
	}
	return nil
}

// sendQuery sends a query once the printer has all that came before it. Behind
// data that is stuck, it could not be called back when its time is up. Answers
// cannot be told apart, so it also waits for the one before, if that holds up no data.
func (t *turn) sendQuery(j *job) error {
	q := j.pieces[0].query
	if q.sentOn == t {
		return t.sendPiece(j)
	}
	if q.isOverdue() {
		q.withdraw()
		if j.place != nil {
			j.dropFirstPiece()
		}
		return nil
	}
	if t.printer.owesAnswer() || t.sender.awaitsAnswer(t) && !q.hasDataBehind() {
		t.printer.await(t.printer.wake, tick)
		return nil
	}
	if unsent, err := t.conn.unsent(); err != nil || unsent > 0 {
		t.printer.await(t.printer.wake, tick/10)
		return err
	}
	if q.Filter != nil {
		t.filters = append(t.filters[max(0, len(t.filters)-maxFilters+1):], q.Filter)
	}
	q.offset = t.written
	q.markSent(t)
	return t.sendPiece(j)
}

// sendPiece writes as much of a job's first piece as the printer takes in a moment.
func (t *turn) sendPiece(j *job) (err error) {
	p, s, first := t.printer, t.sender, j.pieces[0]
	rest, n := first.bytes[first.sent:], 0
	t.job = j
	p.unlocked(func() { n, err = t.conn.write(rest) })
	if n == 0 {
		return t.checkStall(err)
	}
	p.down, s.knowsOutage = nil, false
	t.written, t.lastActive, t.stalledSince = t.written+int64(n), time.Now(), time.Time{}
	s.intake.cfg.Metrics.Forwarded(n)
	j.wasStarted = true
	if j.place != nil {
		j.advance(n)
	}
	if s.isPaused && !s.isFull() {
		s.wake.raise()
	}
	return err
}
