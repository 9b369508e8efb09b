// Package printer queues print jobs in memory, and passes them on to a real
// printer in the order in which they came. Nothing is ever sent twice.
//
// A [Sender] is one client, and never waits for the printer. A job is a run of
// its bytes up to a place where another client's may follow. One worker for each
// [Printer] opens a connection, sends the jobs at the front of the queue that
// are one sender's, and hands the printer's replies to that sender: a turn.
//
// A job that is still coming keeps its place. If another waits behind it,
// line-print text, which has no end mark, is over after 5 s of silence. A label,
// file or payload fails after 30 s of silence, or 10 minutes of it in all. The
// gateway does not complete such a job, so a printer that still waits for the
// rest may swallow the start of the next one. With nobody waiting, a connection
// is kept for 30 s of silence, for late replies.
package printer

import (
	"container/list"
	"context"
	"net"
	"sync"
	"time"

	"go.bug.st/serial"

	"scardgw/internal/serialport"
)

const (
	dialTimeout = 3 * time.Second
	// A printer that is down is tried again after retryPause, or after
	// minRetryPause if a client has sent something.
	minRetryPause, retryPause = 100 * time.Millisecond, 500 * time.Millisecond
	// tick is how often a silence is reviewed.
	tick = 50 * time.Millisecond
)

// Printer is a printer and its queue. Servers may share it.
type Printer struct {
	name   string
	open   func(context.Context) (connection, error)
	shut   func()
	wake   signal // the worker
	worker sync.WaitGroup

	// mu also guards the printer's intakes, senders, jobs and turn.
	mu        sync.Mutex
	queue     list.List            // of *job
	senders   map[string][]*Sender // the open and the new ones by address, oldest first
	turn      *turn                // nil without a connection
	isWorking bool
	dialedAt  time.Time // zero unless a connection is being opened
	down      error     // why the jobs in the queue cannot be sent
	downSince time.Time
	// lastTurnFailed has the next connection watched before it gets a job.
	lastTurnFailed bool
	// hangsUp says that the printer has closed a connection after a whole job, so
	// each job gets a connection of its own.
	hangsUp   bool
	isSerial  bool
	owesUntil time.Time // see maxOwing
}

// TCP returns the printer at a host and port.
func TCP(addr string) *Printer {
	return Network(addr, func(ctx context.Context) (net.Conn, error) { return new(net.Dialer).DialContext(ctx, "tcp", addr) })
}

// Network returns a printer that dial connects to, once for each turn.
func Network(name string, dial func(context.Context) (net.Conn, error)) *Printer {
	return newPrinter(name, func(ctx context.Context) (connection, error) {
		ctx, cancel := context.WithTimeout(ctx, dialTimeout)
		defer cancel()
		conn, err := dial(ctx)
		return &netConnection{conn: conn}, err
	}, func() {})
}

// Serial returns the printer on a serial device, which is opened for the first
// job and then stays open.
func Serial(device string, mode serial.Mode, flow serialport.Flow) *Printer {
	d := &serialDevice{path: device, mode: mode, flow: flow}
	p := newPrinter(device, d.open, d.close)
	p.isSerial = true
	return p
}

func newPrinter(name string, open func(context.Context) (connection, error), shut func()) *Printer {
	return &Printer{name: name, open: open, shut: shut, wake: newSignal(), senders: map[string][]*Sender{}}
}

// String returns the address or the device.
func (p *Printer) String() string { return p.name }

// Close releases the device. Every intake must be closed.
func (p *Printer) Close() {
	p.worker.Wait()
	p.shut()
}

// startWork has the worker look at the queue. It runs only while there is work.
func (p *Printer) startWork() {
	p.wake.raise()
	if !p.isWorking {
		p.isWorking = true
		p.worker.Go(p.work)
	}
}

func (p *Printer) work() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for j := p.front(); j != nil; j = p.front() {
		if j.sender.mayBeOvertaken() {
			p.await(p.wake, tick)
			continue
		}
		began := time.Now()
		if err := p.takeTurn(j.sender); err != nil && j.sender.intake.ctx.Err() == nil {
			p.noteOutage(err, began)
		}
	}
	p.isWorking, p.down = false, nil
}

func (p *Printer) front() *job {
	if e := p.queue.Front(); e != nil {
		return e.Value.(*job)
	}
	return nil
}

// jobs lists the queue, so that the caller may remove from it.
func (p *Printer) jobs() []*job {
	jobs := make([]*job, 0, p.queue.Len())
	for e := p.queue.Front(); e != nil; e = e.Next() {
		jobs = append(jobs, e.Value.(*job))
	}
	return jobs
}

// takeTurn connects and serves s. It fails only if the printer took nothing.
func (p *Printer) takeTurn(s *Sender) error {
	if s.intake.ctx.Err() != nil {
		s.intake.dropJobs()
		return nil
	}
	var conn connection
	var err error
	p.dialedAt = time.Now()
	p.unlocked(func() { conn, err = p.open(s.intake.ctx) })
	p.dialedAt = time.Time{}
	if err != nil {
		return err
	}
	if line, ok := conn.(*serialConnection); ok && line.device.foundStaleReply {
		p.noteOwedBytes()
	}
	p.turn = newTurn(s, conn)
	err = p.turn.run()
	p.turn = nil
	s.wake.raise()
	return err
}

// noteOutage follows a failed attempt, which began at a time, to reach the
// printer. It answers the queries, drops the jobs whose time is up, and pauses.
func (p *Printer) noteOutage(cause error, began time.Time) {
	if p.down == nil {
		p.downSince = began
	}
	p.down = cause
	for _, j := range p.jobs() {
		s := j.sender
		if j.came.After(began) && s.intake.cfg.Retry == 0 {
			continue // it has not had its one attempt
		}
		s.noteOutage(cause)
		if s.lastQueryMayBeData() && s.silence() < dataGap && s.intake.cfg.Retry > 0 {
			continue // the next attempt decides
		}
		s.refuseQueries()
		if !j.hasData || min(time.Since(j.came), time.Since(p.downSince)) >= s.intake.cfg.Retry {
			s.lose(j, cause)
		}
		s.knowsOutage = len(s.jobs) > 0
	}
	if p.queue.Len() > 0 {
		p.unlocked(func() { time.Sleep(minRetryPause) })
		p.await(p.wake, retryPause-minRetryPause)
	}
}

func (p *Printer) owesAnswer() bool { return time.Now().Before(p.owesUntil) }

// noteOwedBytes reports whether bytes that have just come are of an owed answer.
func (p *Printer) noteOwedBytes() bool {
	if !p.owesAnswer() {
		return false
	}
	p.owesUntil = time.Now().Add(answerGap)
	return true
}

// isDown also covers an attempt that is about to time out.
func (p *Printer) isDown() bool {
	return p.down != nil || !p.dialedAt.IsZero() && time.Since(p.dialedAt) > dialTimeout/2
}

// unlocked runs f, which may block, for a caller that holds mu.
func (p *Printer) unlocked(f func()) {
	p.mu.Unlock()
	defer p.mu.Lock()
	f()
}

// await waits for a signal, or for limit, for a caller that holds mu.
func (p *Printer) await(s signal, limit time.Duration) {
	p.unlocked(func() {
		select {
		case <-s:
		case <-time.After(limit):
		}
	})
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
