package printer

import (
	"context"
	"errors"
	"fmt"
	"time"

	"scardgw/internal/stream"
)

// Past these, a sender's input is no longer read.
const (
	maxSenderBytes = 8 << 20
	// MaxMemory is for the queues of all printers.
	MaxMemory = 64 << 20
	// A sender with no more than smallQueue may go on until such senders have used
	// smallReserve, so that a label or a query does not hold up its card commands.
	smallQueue, smallReserve = 4 << 10, 2 << 20
	// Each new connection is read once before it pauses. Past this, its job is lost.
	maxOverdraft = 32 << 20
)

// maxJobsAhead bounds the connections that stay for the replies to a queued job.
const maxJobsAhead = 8

// Client is the other end of a [Sender]. Its methods are called from any
// goroutine, and must not call the sender.
type Client interface {
	// Reply delivers bytes from the printer, or in its place, within a bounded time.
	Reply(b []byte)
	// JobLost reports that a job may not have been printed. It must not block.
	JobLost()
}

// Sender is one client's use of a printer, for one goroutine at a time.
type Sender struct {
	printer       *Printer
	intake        *Intake
	name, address string
	wake          signal        // the client's goroutine
	replying      chan struct{} // full during a reply, which keeps them in order

	// Guarded by Printer.mu.
	client       Client // nil once it has left
	jobs         []*job // in the queue, oldest first
	open         *job   // the last of them, if more of it is to come
	queries      []*query
	queuedBytes  int
	writes       int // of data, so far
	lastInput    time.Time
	isPaused     bool // its input is not being read
	isDiscarding bool // the job that is coming has been lost
	isNew        bool // see order.go
	isClosed     bool
	knowsOutage  bool // the present outage has been counted for it
}

// NewSender returns a sender, which the caller must Close. The name is for the
// log. Senders with one address must be made in the order of their connections.
func (in *Intake) NewSender(name, address string, client Client) *Sender {
	s := &Sender{
		printer: in.printer, intake: in, name: name, address: address, client: client,
		wake: newSignal(), replying: make(chan struct{}, 1),
	}
	s.printer.mu.Lock()
	defer s.printer.mu.Unlock()
	s.register()
	return s
}

// Write queues b, after which the job stands at progress. It never waits. The
// caller then reads no more input until AwaitRoom allows it.
func (s *Sender) Write(b []byte, progress stream.Progress) {
	p := s.printer
	p.mu.Lock()
	defer p.mu.Unlock()
	s.noteInput()
	if len(b) > 0 && !s.isDiscarding {
		s.writes++
		s.keepLastQueriesAsData()
		if s.open == nil {
			s.open = s.enqueue()
		}
		s.open.addData(b)
		switch {
		case s.intake.ctx.Err() != nil:
			s.lose(s.open, context.Cause(s.intake.ctx))
		case s.intake.cfg.Memory.used.Load() > MaxMemory+maxOverdraft && s.open != p.front():
			s.lose(s.open, errors.New("the queues are full"))
		}
	}
	s.setProgress(progress)
	if p.queue.Len() > 0 {
		p.startWork()
	}
}

func (s *Sender) noteInput() {
	if s.open != nil && s.open.progress == stream.Text && s.silence() >= quietText {
		s.setProgress(stream.Done)
	}
	s.lastInput, s.isPaused = time.Now(), false
}

func (s *Sender) silence() time.Duration {
	if s.isPaused {
		return 0
	}
	return time.Since(s.lastInput)
}

func (s *Sender) setProgress(progress stream.Progress) {
	if s.open != nil {
		s.open.progress, s.open.isComplete = progress, progress == stream.Done
	}
	if progress == stream.Done {
		s.open, s.isDiscarding = nil, false
	}
}

// AwaitRoom reports whether the sender may queue more, waiting up to limit for that.
func (s *Sender) AwaitRoom(limit time.Duration) bool {
	p := s.printer
	p.mu.Lock()
	defer p.mu.Unlock()
	s.isPaused = true
	if s.isFull() && limit > 0 {
		p.await(s.wake, limit)
	}
	s.lastInput, s.isPaused = time.Now(), s.isFull()
	return !s.isPaused
}

// isFull is never true for a sender with nothing queued, whose job the printer
// may be waiting for.
func (s *Sender) isFull() bool {
	used := s.intake.cfg.Memory.used.Load()
	switch {
	case s.queuedBytes > smallQueue:
		return used > MaxMemory || s.queuedBytes+overhead*(len(s.jobs)-1) > maxSenderBytes
	case s.queuedBytes > 0:
		return used > MaxMemory && s.intake.cfg.Memory.reserveUsed.Load() > smallReserve
	}
	return false
}

// Fail loses the job that is coming, of which some bytes will be missing.
func (s *Sender) Fail(cause error) {
	p := s.printer
	p.mu.Lock()
	defer p.mu.Unlock()
	if s.isDiscarding {
		return
	}
	s.intake.cfg.Metrics.PrinterFailed()
	if s.open != nil {
		s.lose(s.open, cause)
		p.wake.raise()
		return
	}
	s.isDiscarding = true
	s.countLost(1, cause)
}

// Resume ends the discarding of a lost job, though its end has not been seen.
func (s *Sender) Resume() {
	s.printer.mu.Lock()
	defer s.printer.mu.Unlock()
	s.isDiscarding = false
}

// lose removes a job that has not been sent whole.
func (s *Sender) lose(j *job, cause error) {
	if j.place == nil {
		return
	}
	s.isDiscarding = s.isDiscarding || j == s.open
	for _, piece := range j.pieces {
		if piece.query != nil {
			s.refuseQueries()
			break
		}
	}
	j.remove()
	if j.hasData {
		s.countLost(1, cause)
	}
}

func (s *Sender) countLost(jobs int, cause error) {
	in := s.intake
	in.state.LostJobs += jobs
	in.cfg.Metrics.JobsLost(jobs)
	in.cfg.Logger.Error("print job failed", "client", s.name, "jobs", jobs, "cause", fmt.Errorf("printer %s: %w", s.printer, cause))
	if s.client != nil {
		s.client.JobLost()
	}
}

// noteOutage counts, once, that the printer is down for s.
func (s *Sender) noteOutage(cause error) {
	if s.knowsOutage {
		return
	}
	cfg := s.intake.cfg
	s.knowsOutage = true
	s.wake.raise()
	cfg.Metrics.PrinterFailed()
	cfg.Logger.Warn("printer is down", "client", s.name, "printer", s.printer.name, "cause", cause, "retry", cfg.Retry)
}

// reply gives the client what choose returns. It calls choose with Printer.mu held.
func (s *Sender) reply(choose func() []byte) {
	s.replying <- struct{}{}
	defer func() { <-s.replying }()
	s.printer.mu.Lock()
	b, client := choose(), s.client
	s.printer.mu.Unlock()
	if len(b) > 0 && client != nil {
		client.Reply(b)
	}
}

// Stay is how long a client stays for the printer, once its input has ended.
type Stay uint8

// Its jobs are printed whether it stays or not.
const (
	// StayNot is for a client that can get no replies.
	StayNot Stay = iota
	// StayIfServed is for the answers to its queries, and for the printer's replies
	// if the printer is at work on its jobs, or is about to be.
	StayIfServed
	// StayToTheEnd is until all its jobs have been sent or lost.
	StayToTheEnd
)

// Close ends the sender's input, and waits as stay says. After it, the client
// hears nothing more.
func (s *Sender) Close(stay Stay) {
	p := s.printer
	p.mu.Lock()
	s.isClosed = true
	s.setProgress(stream.Done)
	s.unregisterIfDone()
	p.wake.raise()
	for closed := time.Now(); s.mustStay(stay, closed); {
		p.await(s.wake, tick)
	}
	p.mu.Unlock()
	s.reply(func() []byte {
		s.client = nil
		return nil
	})
}

func (s *Sender) mustStay(stay Stay, since time.Time) bool {
	p := s.printer
	hasTurn := p.turn != nil && p.turn.sender == s
	switch {
	case stay == StayNot:
		return false
	case len(s.queries) > 0:
		return true
	case stay == StayToTheEnd:
		return hasTurn || len(s.jobs) > 0
	case hasTurn:
		return p.turn.quiet() < quietLast+2*tick
	}
	return p.down == nil && time.Since(since) < reachWithin && s.isServedSoon()
}

// isServedSoon reports whether only a few whole jobs come before the sender's,
// for a printer that is taking them.
func (s *Sender) isServedSoon() bool {
	p := s.printer
	if len(s.jobs) == 0 || p.turn != nil && !p.turn.stalledSince.IsZero() && time.Since(p.turn.stalledSince) > quietDone {
		return false
	}
	ahead := 0
	for e := s.jobs[0].place.Prev(); e != nil; e = e.Prev() {
		ahead++
		if ahead > maxJobsAhead || !e.Value.(*job).isComplete {
			return false
		}
	}
	return true
}
