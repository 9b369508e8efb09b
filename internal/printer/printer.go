// Package printer is a wire to a printer, with a queue in front.
//
// A [Sender] is one client. It hands in two kinds of thing, and waits for neither:
//
//   - A job prints or changes something. It is kept, in order, while the printer is
//     away or serves another client. It is delivered when the link says so, and is
//     otherwise lost and counted. It is never sent twice.
//   - A [Question] only asks. It is dropped, without a trace, once its asker has
//     stopped waiting.
//
// One worker gives the printer to one sender at a time; see turn.go. What the
// printer says goes to the sender whose turn it is; see connection.go. One lock,
// Printer.mu, guards all of it, and is never held during a wait.
package printer

import (
	"container/list"
	"context"
	"sync"
	"time"

	"scardgw/internal/printer/link"
)

// Printer is a printer and its queue. Servers may share it.
type Printer struct {
	link       link.Link
	wake       signal // the worker
	wakeKeeper signal
	goroutines sync.WaitGroup

	mu              sync.Mutex
	queue           list.List // of *entry
	isWorking       bool
	turn            *turn
	conn            *connection   // the latest
	older           []*connection // that the printer may still be reading
	outage          *outage       // nil unless the queue waits for a printer that is down
	lastTurnFailed  bool
	habit           habit
	lastRetiredSign time.Time // of life on a retired connection
	unanswered      unanswered
	keeper          keeper
}

// outage is a time in which the printer cannot be reached.
type outage struct {
	since time.Time
	cause error
}

// New returns the printer behind a link, which is opened when there is something to send.
func New(l link.Link) *Printer {
	return &Printer{link: l, wake: newSignal(), wakeKeeper: newSignal(), unanswered: unanswered{}}
}

// Close releases the link. Every intake must be closed.
func (p *Printer) Close() {
	p.mu.Lock()
	for _, c := range p.older {
		c.close()
	}
	p.conn.close()
	p.mu.Unlock()
	p.wake.raise()
	p.wakeKeeper.raise()
	p.goroutines.Wait()
}

// startWork has the worker look at the queue. It runs only while there is work.
func (p *Printer) startWork() {
	p.wake.raise()
	if !p.isWorking && p.queue.Len() > 0 {
		p.isWorking = true
		p.goroutines.Go(p.work)
	}
}

func (p *Printer) work() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for e := p.front(); e != nil; e = p.front() {
		switch in := e.sender.intake; {
		case in.ctx.Err() != nil && !e.isOnItsWayToSpool():
			e.lose(context.Cause(in.ctx))
		case e.isForSpool():
			p.await(p.wake, time.Time{})
		default:
			began := time.Now()
			if err := p.takeTurn(e.sender); err != nil {
				p.noteOutage(err, began)
				p.pauseBeforeRetry()
			}
		}
	}
	p.isWorking = false
	p.outage = nil
}

// noteOutage follows a failed attempt to reach the printer, which began at a time.
func (p *Printer) noteOutage(cause error, began time.Time) {
	if p.outage == nil {
		p.outage = &outage{since: began}
	}
	p.outage.cause = cause
	for _, e := range p.entries() {
		s := e.sender
		retry := s.intake.cfg.Retry
		if retry == 0 && e.came.After(began) {
			continue // it has not had its one attempt
		}
		if e.isJob {
			s.reportOutage(p.outage)
		}
		if e.isJob && time.Since(later(e.came, p.outage.since)) >= retry {
			e.lose(cause)
		}
		e.standInForQuestions()
	}
}

// pauseBeforeRetry is cut short by a client that sends something.
func (p *Printer) pauseBeforeRetry() {
	if p.queue.Len() > 0 {
		now := time.Now()
		p.await(nil, now.Add(minRetryPause))
		p.await(p.wake, now.Add(retryPause))
	}
}

// condition is what the gateway says when it answers in the printer's place.
func (p *Printer) condition() Condition {
	switch {
	case p.outage != nil:
		return Down
	case p.turn != nil && p.turn.isStuck():
		return Down
	case p.conn.isOpen() && p.conn.isOutOfPaper:
		return Down
	}
	return Busy
}

// unlocked runs f, which may block, for a caller that holds mu.
func (p *Printer) unlocked(f func()) {
	p.mu.Unlock()
	defer p.mu.Lock()
	f()
}

// await waits for a signal, or for a deadline unless that is zero. The caller holds mu.
func (p *Printer) await(s signal, deadline time.Time) {
	var expired <-chan time.Time
	if !deadline.IsZero() {
		expired = time.After(time.Until(deadline))
	}
	p.unlocked(func() {
		select {
		case <-s:
		case <-expired:
		}
	})
}
