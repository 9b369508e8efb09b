package printer

import (
	"container/list"
	"slices"
	"sync"
	"time"

	"scardgw/internal/stream"
)

const (
	// chunkSize is the room of the buffers that large jobs are kept in. They are
	// used again, so that a fast sender makes no garbage.
	chunkSize = 128 << 10
	// overhead stands for the memory that a job or a piece takes beside its bytes.
	overhead = 256
)

var chunks = sync.Pool{New: func() any { return new([chunkSize]byte) }}

// job is a run of one sender's bytes that no other's may come between.
type job struct {
	sender *Sender
	place  *list.Element // in the queue; nil once it has left
	came   time.Time

	pieces     []*piece
	progress   stream.Progress
	hasData    bool // it is more than a query
	isComplete bool
	wasStarted bool // the printer may have a part of it, so it is never tried again
}

// piece is print data, or one query.
type piece struct {
	bytes []byte
	sent  int
	query *query
}

func (j *job) markAsData() {
	if !j.hasData && j.place != nil {
		j.hasData = true
		j.sender.intake.state.QueuedJobs++
	}
}

// addData copies b to the end of the job.
func (j *job) addData(b []byte) {
	j.markAsData()
	for len(b) > 0 {
		last := j.pieceFor(len(b))
		n := min(len(b), cap(last.bytes)-len(last.bytes))
		last.bytes, b = append(last.bytes, b[:n]...), b[n:]
		j.account(n, 0)
	}
}

// pieceFor returns a piece with room for the first of n more bytes of data.
func (j *job) pieceFor(n int) *piece {
	if len(j.pieces) > 0 {
		last := j.pieces[len(j.pieces)-1]
		if last.query == nil && len(last.bytes) < cap(last.bytes) {
			return last
		}
	}
	next := &piece{}
	if n >= chunkSize/2 {
		next.bytes = chunks.Get().(*[chunkSize]byte)[:0]
	} else {
		next.bytes = make([]byte, 0, max(n, overhead))
	}
	j.addPiece(next)
	return next
}

func (j *job) addPiece(p *piece) {
	j.pieces = append(j.pieces, p)
	j.account(len(p.bytes), cap(p.bytes)+overhead)
}

// account adds to the bytes that wait for the printer, and to the memory they take.
func (j *job) account(bytes, memory int) {
	s := j.sender
	s.queuedBytes += bytes
	s.intake.addQueuedBytes(bytes)
	all := s.intake.cfg.Memory
	used := all.used.Add(int64(memory))
	switch {
	case used <= MaxMemory:
		all.reserveUsed.Store(0)
	case memory > 0 && s.queuedBytes+memory <= smallQueue+overhead:
		all.reserveUsed.Add(int64(memory))
	}
}

// advance notes that n more bytes of the first piece were sent.
func (j *job) advance(n int) {
	first := j.pieces[0]
	first.sent += n
	j.account(-n, 0)
	if first.sent < len(first.bytes) {
		return
	}
	j.dropFirstPiece()
	if cap(first.bytes) == chunkSize {
		chunks.Put((*[chunkSize]byte)(first.bytes[:chunkSize]))
	}
}

func (j *job) dropFirstPiece() {
	first := j.pieces[0]
	j.pieces[0], j.pieces = nil, j.pieces[1:]
	j.account(first.sent-len(first.bytes), -cap(first.bytes)-overhead)
}

// remove takes the job out of the queue, with whatever is left of it.
func (j *job) remove() {
	if j.place == nil {
		return
	}
	for len(j.pieces) > 0 {
		j.dropFirstPiece()
	}
	s := j.sender
	s.printer.queue.Remove(j.place)
	j.place = nil
	j.account(0, -overhead)
	if s.jobs[0] == j {
		s.jobs[0], s.jobs = nil, s.jobs[1:]
	} else {
		s.jobs = slices.DeleteFunc(s.jobs, func(other *job) bool { return other == j })
	}
	s.intake.jobs--
	if j.hasData {
		s.intake.state.QueuedJobs--
	}
	if s.open == j {
		s.open = nil
	}
	s.wake.raise()
}
