package printer

import (
	"slices"
	"time"

	"scardgw/internal/stream"
)

// Zebra's SDK waits 5 s for an answer, and takes a later one for the reply to
// whatever it sends next. So the gateway answers in the printer's place after:
const (
	reachWithin  = 3 * time.Second // if the query has not been sent, which it then never is
	answerWithin = 4 * time.Second // if it has, and then the printer's answer is dropped
)

const (
	// A serial line cannot be replaced as a connection can. So a printer there gets
	// no query, and its replies are dropped, until an answer that it owes has come
	// and paused for answerGap, or for maxOwing.
	maxOwing, answerGap = 30 * time.Second, 200 * time.Millisecond
	// dataGap is how soon more of an unknown format is expected.
	dataGap = 250 * time.Millisecond
)

// Query is a question for the printer, whose answer the client waits for.
type Query struct {
	Bytes    []byte
	Progress stream.Progress // of the job, after the query
	// MayBeData says that the bytes are few enough to occur by chance in an image.
	MayBeData bool
	// Fallback returns the answer to give in the printer's place.
	Fallback func(printerIsDown bool) []byte
	// Filter, if set, sees each part of the printer's answer, and returns what the client gets.
	Filter func(part []byte) []byte
}

// query is a Query that has no answer yet. It is guarded by Printer.mu.
type query struct {
	Query
	job *job
	// piece is set if the query came in the middle of a job, and may be a part of it.
	piece        *piece
	came         time.Time
	writesBefore int   // of its sender
	sentOn       *turn // nil until it has been sent
	offset       int64 // where it starts in the bytes of that turn
	// isWithdrawn says that the gateway answers it, or has.
	isWithdrawn bool
	sawDown     bool
}

// Ask queues a query behind the sender's data. The client gets one answer to it
// within answerWithin.
func (s *Sender) Ask(ask Query) {
	p := s.printer
	p.mu.Lock()
	defer p.mu.Unlock()
	ask.Bytes = slices.Clip(slices.Clone(ask.Bytes))
	s.noteInput()
	q := &query{Query: ask, job: s.open, came: time.Now(), writesBefore: s.writes}
	if q.job == nil {
		q.job = s.enqueue()
		q.job.isComplete = true
	}
	own := &piece{bytes: q.Bytes, query: q}
	if ask.MayBeData && (q.job == s.open || s.lastQueryMayBeData()) {
		q.piece = own
	}
	q.job.addPiece(own)
	s.queries = append(s.queries, q)
	s.setProgress(ask.Progress)
	time.AfterFunc(reachWithin, s.answerOverdue)
	p.startWork()
}

// keepLastQueriesAsData is for a sender that goes on without waiting for an answer.
// Bytes in an image of an unknown format can look like a query, and to answer
// them in the printer's place would take them out of the image.
func (s *Sender) keepLastQueriesAsData() {
	for s.lastQueryMayBeData() {
		last := len(s.queries) - 1
		q := s.queries[last]
		q.piece.query = nil
		q.job.markAsData()
		s.queries = slices.Delete(s.queries, last, last+1)
	}
}

func (s *Sender) lastQueryMayBeData() bool {
	last := len(s.queries) - 1
	return last >= 0 && s.queries[last].piece != nil && !s.queries[last].isWithdrawn
}

func (q *query) hasDataBehind() bool { return q.job.sender.writes > q.writesBefore }

func (q *query) markSent(t *turn) {
	q.sentOn = t
	time.AfterFunc(answerWithin-time.Since(q.came), t.sender.answerOverdue)
}

func (q *query) isOverdue() bool {
	if q.sentOn != nil {
		return q.isWithdrawn || time.Since(q.came) >= answerWithin
	}
	return q.isWithdrawn || time.Since(q.came) >= reachWithin
}

// withdraw keeps the printer from getting the query, or the client from getting
// the printer's answer.
func (q *query) withdraw() {
	if q.isWithdrawn {
		return
	}
	p := q.job.sender.printer
	q.isWithdrawn, q.sawDown = true, p.isDown()
	switch {
	case q.sentOn != nil:
		q.sentOn.isMuted = true
		if p.isSerial {
			p.owesUntil = time.Now().Add(maxOwing)
		}
	case !q.job.hasData:
		q.job.remove()
	}
	p.wake.raise()
}

// refuseQueries has the gateway answer all the sender's queries now.
func (s *Sender) refuseQueries() {
	if len(s.queries) == 0 || s.queries[len(s.queries)-1].isWithdrawn {
		return
	}
	for _, q := range s.queries {
		q.withdraw()
	}
	go s.answerOverdue()
}

// answerOverdue answers each query whose time is up, and any before it.
func (s *Sender) answerOverdue() {
	s.reply(func() (answers []byte) {
		due := 0
		for i, q := range s.queries {
			if q.isOverdue() {
				due = i + 1
			} else if q.sentOn == nil {
				break // the rest came later still
			}
		}
		for _, q := range s.queries[:due] {
			q.withdraw()
			answers = append(answers, q.Fallback(q.sawDown)...)
		}
		s.forgetQueries(due)
		return answers
	})
}

// noteAnswer takes any bytes from the printer for the answer to all that it has
// been asked, because answers have no common form.
func (s *Sender) noteAnswer(t *turn) {
	s.queries = slices.DeleteFunc(s.queries, func(q *query) bool { return q.sentOn == t && !q.isWithdrawn })
	s.wake.raise()
}

func (s *Sender) forgetQueries(n int) {
	clear(s.queries[:n])
	s.queries = s.queries[n:]
	s.wake.raise()
}

// awaitsAnswer reports whether the printer has a query that it has not answered.
func (s *Sender) awaitsAnswer(t *turn) bool {
	return len(s.queries) > 0 && s.queries[0].sentOn == t && !s.queries[0].isWithdrawn
}
