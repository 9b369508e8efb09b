package printer

import (
	"time"

	"scardgw/internal/sdk"
)

// How long a question may take. Each counts from the printer's answer before it.
const (
	// reachWithin is how long a question waits to be sent.
	reachWithin = sdk.Patience - 2*time.Second
	// answerWithin is how long a question waits for its answer.
	answerWithin = sdk.Patience - time.Second
	// lateAnswerTimeout is how much longer that answer is still looked out for.
	lateAnswerTimeout = 30 * time.Second
	// answerGap is the silence that ends an answer of no known form. One whose form
	// says that more is to come gets unfinishedAnswerGap.
	answerGap           = 200 * time.Millisecond
	unfinishedAnswerGap = time.Second
	// formlessAnswerWithin is how long the next question waits for such an answer to begin.
	formlessAnswerWithin = 500 * time.Millisecond
)

// How long a client may keep the printer.
const (
	// longSilence ends text, which has no end mark. It also ends the wait for replies
	// that nobody knows to be owed, and shows that a printer has stopped taking data.
	longSilence = sdk.Patience
	// maxHold is how long another client's job waits for a line end, for an answer,
	// or for a label that has stopped halfway.
	maxHold = 30 * time.Second
	// longHold is how long it waits for a job that comes slowly, and how long another
	// host waits for a connection on which a reply may still come.
	longHold = 10 * time.Minute
)

// How long a printer is given.
const (
	// A printer that is down is tried again after retryPause, or after minRetryPause
	// if a client has sent something.
	retryPause    = 500 * time.Millisecond
	minRetryPause = 100 * time.Millisecond
	// probation is how long a new connection must last, after a failed one, to get a
	// job. A busy printer, or a proxy for one that is off, accepts and hangs up.
	probation = 100 * time.Millisecond
	// hangUpWithin is how long a printer may be silent before it closes one connection
	// for the next. It gets twice that once it is known to do so.
	hangUpWithin = 500 * time.Millisecond
	// headStart is what a job gets before the next, on a printer that reads two
	// connections side by side.
	headStart = probation / 2
	// minStall is how long it may take nothing, as without paper, if the retry time is shorter.
	minStall = time.Minute
	// No system signals a delivery, so the link is asked while bytes are on their
	// way: often while they move, and seldom while they do not.
	minDeliveryCheck = time.Millisecond
	maxDeliveryCheck = 100 * time.Millisecond
	// paperCheck is how long a link's word on the paper is good for.
	paperCheck = 200 * time.Millisecond
)

// spoolAfter is how long a job waits before it is worth writing to disk.
const spoolAfter = time.Second

// alarm collects the deadlines that a decision has looked at, so that the wait
// which follows ends at the first of them.
type alarm struct{ at time.Time }

// hasPassed reports whether a time has passed since a moment.
func (a *alarm) hasPassed(d time.Duration, since time.Time) bool {
	deadline := since.Add(d)
	if !time.Now().Before(deadline) {
		return true
	}
	a.set(deadline)
	return false
}

func (a *alarm) set(deadline time.Time) {
	if a.at.IsZero() || deadline.Before(a.at) {
		a.at = deadline
	}
}

// take returns the first deadline, or zero, and forgets them all.
func (a *alarm) take() time.Time {
	at := a.at
	a.at = time.Time{}
	return at
}

// timer runs a function with Printer.mu held. It may run once more after a stop
// or a change, so the function checks the time for itself.
type timer struct{ *time.Timer }

func (p *Printer) newTimer(f func()) timer {
	t := time.AfterFunc(time.Hour, func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		f()
	})
	t.Stop()
	return timer{t}
}

// follow runs the timer at the alarm's first deadline, if it has one.
func (t timer) follow(a *alarm) {
	if at := a.take(); at.IsZero() {
		t.Stop()
	} else {
		t.Reset(time.Until(at))
	}
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// signal wakes one goroutine, now or at its next wait.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}
