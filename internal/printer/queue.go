package printer

import (
	"container/list"
	"slices"
	"sync/atomic"
	"time"

	"scardgw/internal/stream"
)

const (
	// MaxMemory is for the queues of all printers. Past it, input is no longer read.
	MaxMemory = 64 << 20
	// maxSenderMemory is the same for one sender.
	maxSenderMemory = 8 << 20
	// smallQueue is what a sender may have queued in any case, so that a label or a
	// question does not hold up its card commands.
	smallQueue = 8 << 10
	// Each new connection is read once before it pauses. Past maxOverdraft, its job is lost.
	maxOverdraft = 32 << 20
	// overhead stands for the memory that an entry or a piece takes beside its bytes.
	overhead = 256
)

// Memory counts what the queues of all the printers that share it take up.
type Memory struct{ used atomic.Int64 }

// stage is how far an entry has come.
type stage uint8

const (
	waiting  stage = iota
	starting       // it is the worker's, but the link has taken none of it
	begun          // the printer may have a part of it, so it is never tried again
	settled        // delivered, lost, dropped, or left in the spool
)

// entry is a run of one sender's bytes that no other's may come between: a job,
// with any questions in its middle, or one question.
type entry struct {
	sender *Sender
	place  *list.Element // nil once all of it has been written
	came   time.Time
	isJob  bool

	stage    stage
	progress stream.Progress // Done once no more of it is to come
	pieces   []*piece        // what has not been written
	end      int64           // where it ends in the connection's bytes
	copy     diskCopy
}

// piece is print data, or one question.
type piece struct {
	bytes    []byte
	sent     int
	offered  int // to the link, which may be taking them now
	came     time.Time
	isText   bool
	question *question
	// lookalike is the question that print data may be, though nobody waits for its answer.
	lookalike *question
}

func (p *Printer) front() *entry {
	if e := p.queue.Front(); e != nil {
		return e.Value.(*entry)
	}
	return nil
}

// entries lists the queue, so that the caller may remove from it.
func (p *Printer) entries() []*entry {
	entries := make([]*entry, 0, p.queue.Len())
	for e := p.queue.Front(); e != nil; e = e.Next() {
		entries = append(entries, e.Value.(*entry))
	}
	return entries
}

// firstJobBut returns the first job in the queue other than one, or nil.
func (p *Printer) firstJobBut(other *entry) *entry {
	for place := p.queue.Front(); place != nil; place = place.Next() {
		if e := place.Value.(*entry); e.isJob && e != other {
			return e
		}
	}
	return nil
}

func (s *Sender) enqueue(isJob bool) *entry {
	e := &entry{sender: s, came: time.Now(), isJob: isJob}
	e.place = s.printer.queue.PushBack(e)
	s.unsettled++
	s.intake.unsettled++
	s.addMemory(overhead)
	if isJob {
		s.intake.state.QueuedJobs++
	}
	if store := s.intake.cfg.Spool; store != nil {
		e.copy.number = store.NextNumber()
	}
	return e
}

// addData copies b to the end of a job. Small writes share a piece.
func (e *entry) addData(b []byte, progress stream.Progress) {
	last := len(e.pieces) - 1
	if last < 0 || e.pieces[last].question != nil || len(b) > cap(e.pieces[last].bytes)-len(e.pieces[last].bytes) {
		e.addPiece(&piece{bytes: make([]byte, 0, max(len(b), overhead))})
		last++
	}
	p := e.pieces[last]
	p.bytes = append(p.bytes, b...)
	p.came = time.Now()
	p.isText = p.isText || hasNoEndMark(b, progress)
	e.sender.intake.addQueuedBytes(len(b))
}

// hasNoEndMark also covers a lone control byte, such as the ENQ with which some
// languages ask for the status.
func hasNoEndMark(b []byte, progress stream.Progress) bool {
	last := b[len(b)-1]
	isControl := last < ' ' && last != '\r' && last != '\n' && last != '\f'
	return progress == stream.Text || (progress == stream.Done && isControl)
}

func (e *entry) addPiece(p *piece) {
	e.pieces = append(e.pieces, p)
	e.sender.addMemory(cap(p.bytes) + overhead)
}

// dropPiece removes a piece, with whatever is left of it.
func (e *entry) dropPiece(p *piece) {
	if e.pieces[0] == p {
		popFront(&e.pieces)
	} else {
		e.pieces = slices.DeleteFunc(e.pieces, func(other *piece) bool { return other == p })
	}
	e.sender.addMemory(-cap(p.bytes) - overhead)
	if p.question == nil {
		e.sender.intake.addQueuedBytes(p.sent - len(p.bytes))
	}
}

// isCaughtUp reports whether the link has been given all that has come of the entry.
func (e *entry) isCaughtUp() bool {
	if len(e.pieces) == 1 {
		return e.pieces[0].offered == len(e.pieces[0].bytes)
	}
	return len(e.pieces) == 0
}

func (e *entry) leaveQueue() {
	if e.place != nil {
		e.sender.printer.queue.Remove(e.place)
		e.place = nil
	}
}

// settle is the end of an entry, whatever became of it.
func (e *entry) settle() {
	if e.stage == settled {
		return
	}
	e.stage = settled
	e.leaveQueue()
	s := e.sender
	for len(e.pieces) > 0 {
		first := e.pieces[0]
		e.dropPiece(first)
		if q := first.question; q != nil {
			q.piece = nil
			q.refuse()
		}
	}
	e.discardCopy()
	s.addMemory(-overhead)
	s.unsettled--
	s.intake.unsettled--
	if e.isJob {
		s.intake.state.QueuedJobs--
	}
	if s.open == e {
		s.open = nil
	}
	s.wake.raise()
	s.intake.wake.raise()
	s.printer.wake.raise()
}

// lose settles an entry that has not been delivered. Only a job is counted.
func (e *entry) lose(cause error) {
	if e.stage == settled {
		return
	}
	s := e.sender
	if s.open == e {
		s.isDiscarding = true
	}
	e.settle()
	s.reviewQuestions()
	if e.isJob {
		s.countLost(cause)
	}
}

func (s *Sender) addMemory(n int) {
	s.memory += n
	s.intake.cfg.Memory.used.Add(int64(n))
	if s.isPaused && !s.isFull() {
		s.wake.raise()
	}
}

func (s *Sender) isFull() bool {
	if s.memory <= smallQueue {
		return false
	}
	return s.memory > maxSenderMemory || s.intake.cfg.Memory.used.Load() > MaxMemory
}

func popFront[T any](list *[]*T) *T {
	first := (*list)[0]
	(*list)[0] = nil
	*list = (*list)[1:]
	return first
}
