package printer

import (
	"slices"
	"time"

	"scardgw/internal/stream"
)

// maxQuestions is how many of one sender's questions may be without an answer.
const maxQuestions = 256

// Condition is the printer's state, as far as the gateway knows it.
type Condition uint8

const (
	// Busy is a printer that has not answered in time.
	Busy Condition = iota
	// Down is one that cannot be reached, has stopped taking data, or has no paper.
	Down
	// Ready is one that takes jobs, over a link that brings no answers back.
	Ready
)

// Question is something that a client waits for an answer to. Its functions are
// called in the order of the client's questions. They must not block, or call the sender.
type Question struct {
	// Token is the question. A stream.Answered is not for the printer, a
	// stream.Request is also a job, and a stream.Trailer only ends the last one.
	Token stream.Token
	// Deliver takes each part of the printer's answer.
	Deliver func(part []byte)
	// StandIn, if set, answers in the printer's place once the time is up.
	StandIn func(Condition)
}

// questionState is where a question stands. From overdue on, its asker no longer waits.
type questionState uint8

const (
	queued    questionState = iota
	refused                 // it gets no answer from the printer, and the gateway's is next
	sent                    // the printer owes an answer
	answering               // which has begun
	overdue                 // a late answer still goes to its asker
	inData                  // it passes for part of a job, but an answer goes to its asker too
	replaced                // the gateway has answered, so a late answer is dropped
	finished
)

// question is a Question on its way. It is guarded by Printer.mu.
type question struct {
	sender  *Sender
	kind    stream.Kind
	text    string // empty for a swipe, and if the gateway can answer it
	shape   stream.Shape
	ownWait time.Duration // as for a swipe; zero for most
	deliver func([]byte)
	standIn func(Condition)
	// mayBeData says that it came inside a job, of which it may be a part by chance.
	mayBeData bool
	// followsAnAnswer says that it came after the answer to the one before had begun.
	followsAnAnswer bool
	// mayBeAnswered says that its answer may have gone by as part of another.
	mayBeAnswered bool
	// wasIgnored says that the printer left it unanswered the last time.
	wasIgnored bool

	state     questionState
	condition Condition // at the refusal
	entry     *entry
	piece     *piece // nil once the worker has taken it
	came      time.Time
	sentAt    time.Time // or when it last moved on its way to the printer
	offset    int64     // in the connection's bytes
}

// wouldRunTogether reports whether the answer to q could be taken for the rest of
// one of no known form. A printer that is slow over that one may be ignoring it, so q
// then goes ahead, unless it would pass an answer of the gateway's.
func (q *question) wouldRunTogether(a *alarm) bool {
	isBehindFormless := false
	for _, before := range q.sender.questions[:max(0, slices.Index(q.sender.questions, q))] {
		switch {
		case before.kind == stream.Answered:
			// It gives way before q's own time is up, as the wait may be for an answer that came unseen.
			if isBehindFormless && !a.hasPassed(reachWithin, later(q.came, q.sender.lastAnswer)) {
				return true
			}
		case before.shape != nil:
		case before.state == answering:
			return !q.followsAnAnswer
		case before.ownWait == 0 && !a.hasPassed(formlessAnswerWithin, before.sentAt):
			return true
		default:
			isBehindFormless = true
		}
	}
	return false
}

// refuse has the gateway answer as soon as the questions before it have their answers.
func (q *question) refuse() {
	if q.state == queued || q.state == sent {
		q.state = refused
		q.condition = q.sender.printer.condition()
	}
}

// isSurelyAQuestion is false while more of the job around it may be on its way.
func (q *question) isSurelyAQuestion(a *alarm) bool {
	return !q.mayBeData || a.hasPassed(answerGap, q.came)
}

// withdraw keeps the printer from getting a question. A job that has an answer
// goes on, and that answer is then dropped.
func (q *question) withdraw() {
	q.refuse()
	if q.piece != nil && q.kind != stream.Request {
		q.dropPiece()
	}
}

func (q *question) dropPiece() {
	if q.piece == nil {
		return
	}
	q.entry.dropPiece(q.piece)
	q.piece = nil
	if !q.entry.isJob {
		q.entry.settle()
	}
	q.sender.printer.wake.raise()
}

// standInForQuestions spares the askers of a printer that is down their wait.
func (e *entry) standInForQuestions() {
	if !e.isJob && len(e.pieces) > 0 && e.pieces[0].question.state == finished {
		e.settle() // a trailer, whose question went with the last connection
	}
	for _, p := range slices.Clone(e.pieces) {
		q := p.question
		if q != nil && q.standIn != nil && q.isSurelyAQuestion(new(alarm)) {
			q.withdraw()
		}
	}
	e.sender.reviewQuestions()
}

// reviewQuestions gives up the questions whose time is up, from the oldest on.
func (s *Sender) reviewQuestions() {
	var a alarm
	for len(s.questions) > 0 && s.questions[0].isDue(&a) {
		s.questions[0].giveUp()
	}
	s.questionTimer.follow(&a)
}

func (s *Sender) giveUpQuestions() {
	for len(s.questions) > 0 {
		s.questions[0].giveUp()
	}
	s.questionTimer.Stop()
}

func (q *question) isDue(a *alarm) bool {
	s := q.sender
	start := later(q.came, s.lastAnswer)
	switch {
	case q.state == refused:
		return true
	case q.state == answering:
		return false
	case q.state == sent && q.standIn != nil:
		return a.hasPassed(answerWithin, start)
	case q.state == sent:
		return a.hasPassed(q.timeAllowed(), later(start, q.sentAt))
	case !a.hasPassed(reachWithin, start):
		return false
	}
	// Behind the sender's own data, it would wait on a direct connection too.
	t := s.printer.turn
	if q.standIn != nil || t == nil || t.sender != s || t.phase != serving {
		return true
	}
	return a.hasPassed(longSilence, t.lastProgress)
}

// timeAllowed is how long the printer may take over its answer.
func (q *question) timeAllowed() time.Duration {
	return max(answerWithin, q.ownWait+unfinishedAnswerGap)
}

// giveUp ends the asker's wait.
func (q *question) giveUp() {
	q.withdraw()
	if q.state == refused && q.standIn != nil {
		if q.sender.client != nil {
			q.standIn(q.condition)
		}
		q.state = replaced
	} else {
		q.state = overdue
	}
	q.leave()
}

// noteUnseenAnswer keeps the asker from getting a second answer.
func (q *question) noteUnseenAnswer() {
	q.mayBeAnswered = true
	q.standIn = nil
}

// finish is for a question to which the printer owes nothing more.
func (q *question) finish() {
	q.state = finished
	q.leave()
}

func (q *question) leave() {
	s := q.sender
	s.questions = slices.DeleteFunc(s.questions, func(other *question) bool { return other == q })
	s.wake.raise()
	s.printer.wake.raise()
}
