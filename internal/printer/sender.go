package printer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"scardgw/internal/stream"
)

// How long a sender keeps the printer while neither says anything.
const (
	quietDone   = time.Second      // between jobs, if another sender waits
	quietText   = 5 * time.Second  // after line-print text, if another waits
	quietOpen   = 30 * time.Second // inside a job, if another waits; the job fails
	quietUnused = 30 * time.Second // outside a job, if nobody waits
	quietLast   = 5 * time.Second  // after its last byte, for late replies
	// fairShare is how long a sender that is never quiet keeps another waiting,
	// before it must give way between two jobs.
	fairShare = 10 * time.Second
)

// Client is the other end of a [Sender]. Its methods are called from any
// goroutine, and must not call the sender.
type Client interface {
	// Reply delivers bytes from the printer, within a bounded time.
	Reply(b []byte)
	// Forwarded counts bytes that the printer took.
	Forwarded(n int)
	// Failed reports that what was written may not have been printed. Writes
	// then fail until Resume.
	Failed(err error)
}

// Sender is one client's use of a printer, for one goroutine at a time. It
// takes the printer at its first byte, and gives it up between jobs.
type Sender struct {
	ctx     context.Context
	printer *Printer
	client  Client
	workers sync.WaitGroup

	mu       sync.Mutex
	hold     *hold // nil while it is not this sender's turn
	reserved bool  // it has the turn, and no link yet
	progress stream.Progress
	failed   bool
}

// hold is one turn on the printer.
type hold struct {
	link    link
	began   time.Time
	active  atomic.Int64  // when bytes last passed, as a time since began
	hungUp  chan struct{} // closed when reading has ended
	readErr error
	over    chan struct{}
}

func (h *hold) touch() { h.active.Store(int64(time.Since(h.began))) }

func (h *hold) quiet() time.Duration { return time.Since(h.began) - time.Duration(h.active.Load()) }

// NewSender returns a sender, which the caller must Finish. The end of ctx ends
// every wait, and fails a job that the printer has not taken.
func (p *Printer) NewSender(ctx context.Context, client Client) *Sender {
	return &Sender{ctx: ctx, printer: p, client: client}
}

// Write sends b, after which the job stands at progress. It waits for the jobs
// of others and for a slow printer, and reports whether b was sent.
func (s *Sender) Write(b []byte, progress stream.Progress) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.progress = progress
	if !s.failed && len(b) > 0 {
		if err := s.write(b); err != nil {
			s.release(err)
		}
	}
	if s.reserved {
		s.reserved = false
		s.printer.passOn()
	}
	return !s.failed
}

// Reserve waits up to patience for the jobs of others, and reports whether the
// printer is this sender's. If so, Write must follow at once.
func (s *Sender) Reserve(patience time.Duration) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.reserve(patience) == nil
}

func (s *Sender) reserve(patience time.Duration) error {
	if s.hold != nil || s.reserved {
		return nil
	}
	err := s.printer.awaitTurn(s.ctx, patience)
	s.reserved = err == nil
	return err
}

// Resume lets writes through again after a failure.
func (s *Sender) Resume() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.failed = false
}

// Finish waits until the printer has all that was written and has had time to
// reply, or until that has failed.
func (s *Sender) Finish() {
	s.mu.Lock()
	if s.hold != nil {
		s.release(s.deliver(quietLast))
	}
	s.mu.Unlock()
	s.workers.Wait()
}

func (s *Sender) write(b []byte) error {
	if err := s.reserve(turnTimeout); err != nil {
		return err
	}
	if s.hold == nil {
		l, err := s.printer.open(s.ctx)
		if err != nil {
			return err
		}
		h := &hold{link: l, began: time.Now(), hungUp: make(chan struct{}), over: make(chan struct{})}
		s.hold, s.reserved = h, false
		s.workers.Go(func() { s.relay(h) })
		s.workers.Go(func() { s.watch(h) })
	}
	h := s.hold
	for moved := time.Now(); len(b) > 0; {
		select {
		case <-h.hungUp:
			return h.readErr
		case <-s.ctx.Done():
			return context.Cause(s.ctx)
		default:
		}
		n, err := h.link.write(b)
		if n > 0 {
			s.client.Forwarded(n)
			b, moved = b[n:], time.Now()
		}
		if err != nil {
			return err
		}
		if time.Since(moved) >= stallTimeout {
			return errStalled
		}
	}
	h.touch()
	return nil
}

// relay hands the printer's replies to the client.
func (s *Sender) relay(h *hold) {
	defer close(h.hungUp)
	buf := make([]byte, 4<<10)
	for h.readErr == nil {
		var n int
		if n, h.readErr = h.link.read(buf); n > 0 {
			s.client.Reply(buf[:n])
			h.touch()
		}
	}
	if errors.Is(h.readErr, io.EOF) {
		h.readErr = errHungUp
	}
}

// watch ends a turn that the sender is not using, or whose link has failed.
func (s *Sender) watch(h *hold) {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	unwanted := time.Now()
	for {
		select {
		case <-h.over:
			return
		case <-ticker.C:
		}
		if !s.printer.wanted() {
			unwanted = time.Now()
		}
		if s.mu.TryLock() { // or else Write or Finish is looking after it
			if s.hold == h {
				s.review(time.Since(unwanted))
			}
			s.mu.Unlock()
		}
	}
}

// review decides whether the turn is over, given how long another has waited.
func (s *Sender) review(waited time.Duration) {
	h := s.hold
	select {
	case <-h.hungUp:
		s.release(h.readErr)
		return
	default:
	}
	switch quiet, wanted := h.quiet(), s.printer.wanted(); {
	case s.progress == stream.Open:
		if wanted && quiet >= quietOpen {
			s.release(fmt.Errorf("the job stopped halfway for %s while another client waited", quietOpen))
		}
	case quiet >= quietUnused,
		wanted && quiet >= quietText,
		wanted && s.progress == stream.Done && (quiet >= quietDone || waited >= fairShare):
		s.release(s.deliver(quietDone))
	}
}

// deliver ends the job, and waits until the printer has all of it and has
// either hung up or been quiet for linger.
func (s *Sender) deliver(linger time.Duration) error {
	h := s.hold
	if err := h.link.endJob(); err != nil {
		return err
	}
	hungUp, left, moved := h.hungUp, -1, time.Now()
	for {
		unsent, err := h.link.unsent()
		if unsent != left {
			if left > 0 {
				h.touch() // replies can only start now
			}
			left, moved = unsent, time.Now()
		}
		if s.printer.wanted() {
			linger = quietDone
		}
		// A printer that never stops talking is cut off too.
		late := time.Since(moved) >= stallTimeout
		switch {
		case err != nil:
			return err
		case left == 0 && (hungUp == nil || h.quiet() >= linger || late || s.ctx.Err() != nil):
			return nil
		case late:
			return errStalled
		case s.ctx.Err() != nil:
			return context.Cause(s.ctx)
		}
		select {
		case <-hungUp:
			if hungUp = nil; !errors.Is(h.readErr, errHungUp) {
				return h.readErr
			}
		case <-time.After(tick):
		}
	}
}

// release ends the turn, if the sender has one, and reports a failure.
func (s *Sender) release(err error) {
	if h := s.hold; h != nil {
		s.hold = nil
		close(h.over)
		h.link.close(err != nil)
		s.printer.passOn()
	}
	if err != nil {
		s.failed = true
		s.client.Failed(fmt.Errorf("printer %s: %w", s.printer, err))
	}
}
