package printer

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"scardgw/internal/stream"
)

// maxJobsAhead bounds the connections that stay for the replies to a queued job.
const maxJobsAhead = 8

var errQueuesFull = errors.New("the queues are full")

// Client is the other end of a [Sender]. Its methods are called from any
// goroutine, and must not call the sender. Only Flush may block.
type Client interface {
	// Reply takes bytes from the printer that answer no [Question].
	Reply(b []byte)
	// Flush returns, in a bounded time, when the client has room for more.
	Flush()
	// JobLost reports that a job may not have been printed.
	JobLost()
}

// Sender is one client's use of a printer, for one goroutine at a time.
type Sender struct {
	printer *Printer
	intake  *Intake
	name    string
	wake    signal // the client's goroutine

	// Guarded by Printer.mu.
	client    Client // nil once it has left
	unsettled int    // entries
	memory    int
	isPaused  bool // its input is not being read
	isClosed  bool // its input has ended

	stoppedShort bool   // it closed in the middle of a label
	open         *entry // the job of which more is to come
	isDiscarding bool   // that job has been lost
	lastData     time.Time
	textTimer    timer
	knownOutage  *outage     // the last one that was reported for it
	conn         *connection // of its last turn

	questions     []*question // without an answer, oldest first
	lastAsked     *question   // nil if that has become data
	lastAnswer    time.Time   // of the printer
	questionTimer timer
}

// NewSender returns a sender, which the caller must Close. The name is for the log.
func (in *Intake) NewSender(name string, client Client) *Sender {
	s := &Sender{printer: in.printer, intake: in, name: name, client: client, wake: newSignal()}
	s.textTimer = in.printer.newTimer(s.endSilentText)
	s.questionTimer = in.printer.newTimer(s.reviewQuestions)
	return s
}

// Write queues print data, after which the job stands at progress. It never waits.
// The caller then reads no more input until AwaitRoom allows it.
func (s *Sender) Write(b []byte, progress stream.Progress) {
	s.printer.mu.Lock()
	defer s.printer.mu.Unlock()
	s.write(b, progress)
}

func (s *Sender) write(b []byte, progress stream.Progress) {
	p := s.printer
	if len(b) > 0 && !s.isDiscarding {
		s.keepQuestionsAsData()
		s.openJob().addData(b, progress)
		s.lastData = time.Now()
		switch {
		case s.intake.ctx.Err() != nil:
			s.open.lose(context.Cause(s.intake.ctx))
		case s.intake.cfg.Memory.used.Load() > MaxMemory+maxOverdraft && s.open != p.front():
			s.open.lose(errQueuesFull)
		case progress == stream.Text && bytes.HasSuffix(b, []byte{'\n'}) && s.hasHeldTooLong():
			progress = stream.Done
		}
	}
	s.setProgress(progress)
	p.startWork()
}

func (s *Sender) openJob() *entry {
	if s.open == nil {
		s.open = s.enqueue(true)
	}
	return s.open
}

// hasHeldTooLong reports whether the job that is coming has kept another waiting for maxHold.
func (s *Sender) hasHeldTooLong() bool {
	t := s.printer.turn
	return t != nil && t.entry == s.open && t.hasKeptAJobWaiting(maxHold)
}

func (s *Sender) setProgress(progress stream.Progress) {
	if progress == stream.Done {
		s.isDiscarding = false
	}
	job := s.open
	if job == nil {
		return
	}
	job.progress = progress
	switch progress {
	case stream.Done:
		s.open = nil
		job.offerToSpool()
		s.printer.wake.raise()
	case stream.Text:
		s.textTimer.Reset(time.Until(s.lastData.Add(longSilence)))
	}
}

func (s *Sender) isInText() bool { return s.open != nil && s.open.progress == stream.Text }

// endAnsweredText is for a client that has had a reply to all that it sent.
func (s *Sender) endAnsweredText() {
	if s.isInText() && s.open.isCaughtUp() {
		s.setProgress(stream.Done)
	}
}

func (s *Sender) endSilentText() {
	if s.isInText() && !s.isPaused && time.Since(s.lastData) >= longSilence {
		s.setProgress(stream.Done)
	}
}

// AwaitRoom reports whether the sender may queue more, waiting up to limit for that.
func (s *Sender) AwaitRoom(limit time.Duration) bool {
	p := s.printer
	p.mu.Lock()
	defer p.mu.Unlock()
	if s.isFull() {
		s.isPaused = true
		s.keepQuestionsAsData() // what follows them cannot be seen
		if limit > 0 {
			p.await(s.wake, time.Now().Add(limit))
		}
	}
	if s.isPaused && !s.isFull() {
		// A pause in reading is no silence of the client's.
		s.isPaused = false
		s.lastData = time.Now()
		s.textTimer.Reset(longSilence)
		p.wake.raise()
	}
	return !s.isPaused
}

// Fail loses the job that is coming, of which some bytes will be missing.
func (s *Sender) Fail(cause error) {
	s.printer.mu.Lock()
	defer s.printer.mu.Unlock()
	if !s.isDiscarding {
		s.intake.cfg.Metrics.PrinterFailed()
		s.openJob().lose(cause)
	}
}

// Resume ends the discarding of a lost job, though its end has not been seen.
func (s *Sender) Resume() {
	s.printer.mu.Lock()
	defer s.printer.mu.Unlock()
	s.isDiscarding = false
}

func (s *Sender) countLost(cause error) {
	in := s.intake
	in.state.LostJobs++
	in.cfg.Metrics.JobsLost(1)
	in.cfg.Logger.Error("print job failed", "client", s.name, "jobs", 1, "cause", fmt.Errorf("printer %s: %w", s.printer.link, cause))
	if s.client != nil {
		s.client.JobLost()
	}
}

// reportOutage counts and logs an outage once for each sender whose job it holds up.
func (s *Sender) reportOutage(o *outage) {
	if s.knownOutage == o {
		return
	}
	s.knownOutage = o
	s.wake.raise()
	cfg := s.intake.cfg
	cfg.Metrics.PrinterFailed()
	cfg.Logger.Warn("printer is down", "client", s.name, "printer", s.printer.link.String(), "cause", o.cause, "retry", cfg.Retry)
}

// Wait is how long a client stays connected for the printer, once its input has
// ended. Its jobs are printed whether it stays or not.
type Wait uint8

const (
	// NoWait is for a client that can get no replies.
	NoWait Wait = iota
	// WaitIfServed is for the answers to its questions, and for other replies if the
	// printer is at work on its jobs, or is about to be.
	WaitIfServed
	// WaitForJobs is also until each of its jobs has been settled.
	WaitForJobs
)

// EndInput ends the job that is coming, and lets the printer know that nothing follows.
func (s *Sender) EndInput() {
	s.printer.mu.Lock()
	defer s.printer.mu.Unlock()
	s.isClosed = true
	if s.open != nil && s.open.progress == stream.Open {
		s.stoppedShort = true
		s.intake.cfg.Logger.Warn("print job stopped short", "client", s.name, "cause", "its client closed before the end of a label, file or image")
	}
	s.setProgress(stream.Done)
	s.textTimer.Stop()
	s.printer.wake.raise()
}

// Close ends the sender's input, and waits. After it, the client hears nothing more.
func (s *Sender) Close(wait Wait) {
	s.EndInput()
	defer context.AfterFunc(s.intake.ctx, s.wake.raise)()
	p := s.printer
	p.mu.Lock()
	defer p.mu.Unlock()
	closed := time.Now()
	for a := new(alarm); s.mustWait(wait, closed, a); {
		p.await(s.wake, a.take())
	}
	s.client = nil
	s.giveUpQuestions()
}

func (s *Sender) mustWait(wait Wait, closed time.Time, a *alarm) bool {
	t := s.printer.turn
	switch {
	case wait == NoWait:
		return false
	case s.unsettled > 0 && wait == WaitForJobs:
		return true
	case s.intake.ctx.Err() != nil:
		return false
	case len(s.questions) > 0:
		return true
	case s.unsettled > 0 && s.printer.outage != nil:
		return false
	case t != nil && t.sender == s:
		return !t.hasStalledFor(longSilence, a)
	case s.unsettled > 0:
		return !a.hasPassed(reachWithin, closed) && s.printer.isNearlyFree(a)
	}
	return s.conn.mayReplyTo(s, a)
}

// isNearlyFree reports whether the queue holds only a few whole jobs, for a printer
// that is taking them.
func (p *Printer) isNearlyFree(a *alarm) bool {
	if p.queue.Len() > maxJobsAhead+1 || (p.turn != nil && p.turn.hasStalledFor(time.Second, a)) {
		return false
	}
	for _, e := range p.entries() {
		if e.progress != stream.Done {
			return false
		}
	}
	return true
}
