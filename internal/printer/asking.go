package printer

// This file is the part of a sender that puts its questions in the queue.

import (
	"slices"
	"time"

	"scardgw/internal/stream"
)

// Ask queues a question behind the sender's data. It reports false, and does
// nothing, if the sender still has too many after waiting up to limit.
func (s *Sender) Ask(ask Question, limit time.Duration) bool {
	p := s.printer
	p.mu.Lock()
	defer p.mu.Unlock()
	token := ask.Token
	if token.Kind == stream.Trailer {
		s.addTrailer(token)
		return true
	}
	mayBeData := token.MayBeData && token.Progress != stream.Done && s.open != nil
	if len(s.questions) >= maxQuestions && mayBeData {
		s.lastAsked = nil
		s.write(token.Bytes, token.Progress)
		return true
	}
	if len(s.questions) >= maxQuestions && limit > 0 {
		p.await(s.wake, time.Now().Add(limit))
	}
	if len(s.questions) >= maxQuestions {
		return false
	}

	q := &question{
		sender: s, kind: token.Kind, shape: token.Shape, ownWait: token.Wait,
		deliver: ask.Deliver, standIn: ask.StandIn, mayBeData: mayBeData, came: time.Now(),
	}
	if ask.StandIn == nil && token.Wait == 0 {
		q.text = string(token.Bytes)
	}
	isJob := token.Kind == stream.Request
	if isJob {
		s.keepQuestionsAsData()
	}
	q.followsAnAnswer = s.lastAsked != nil && s.lastAsked.state == answering
	s.questions = append(s.questions, q)
	s.lastAsked = q
	switch {
	case token.Kind == stream.Answered:
		q.refuse()
	case s.intake.ctx.Err() != nil, isJob && s.isDiscarding:
		q.refuse()
	case isJob:
		q.join(s.openJob(), nil) // in front of its bytes, so that no answer comes before it
	default:
		s.setProgress(token.Progress)
		q.join(s.open, token.Bytes)
	}
	if isJob {
		s.write(token.Bytes, token.Progress)
	}
	s.reviewQuestions()
	p.startWork()
	return true
}

// join queues the question at the end of a job, or by itself if that is nil.
func (q *question) join(job *entry, b []byte) {
	q.entry = job
	if job == nil {
		q.entry = q.sender.enqueue(false)
	}
	q.piece = &piece{bytes: slices.Clip(slices.Clone(b)), came: q.came, question: q}
	q.entry.addPiece(q.piece)
}

// addTrailer has a line end share the fate of the question or request that it ends.
func (s *Sender) addTrailer(token stream.Token) {
	p, q := s.printer, s.lastAsked
	trailer := &piece{bytes: slices.Clone(token.Bytes), came: time.Now(), question: &question{sender: s, state: finished}}
	switch {
	case q == nil:
		s.write(token.Bytes, token.Progress)
	case q.piece != nil && q.kind != stream.Request:
		s.addMemory(-cap(q.piece.bytes))
		q.piece.bytes = slices.Clip(append(q.piece.bytes, token.Bytes...))
		s.addMemory(cap(q.piece.bytes))
	case q.sentAt.IsZero() && (q.kind != stream.Request || q.entry == nil):
		return // it was dropped
	case q.entry.place != nil:
		q.entry.addPiece(trailer)
	case s.hasTheLink():
		e := s.enqueue(false)
		e.addPiece(trailer)
		p.queue.MoveToFront(e.place) // the printer may answer only when it has this
	case time.Since(q.came) >= maxHold:
		s.write(token.Bytes, token.Progress) // so late, it starts something else
	}
	p.startWork()
}

// hasTheLink reports whether the sender's next bytes could follow straight on from its last.
func (s *Sender) hasTheLink() bool {
	c, t := s.conn, s.printer.turn
	if !c.isOpen() || c.owner != s {
		return false
	}
	return c.IsWire || (t != nil && t.conn == c && t.phase == serving)
}

// keepQuestionsAsData is for a sender that goes on with its job without waiting for
// an answer. Bytes in an image of an unknown format can look like a question, and
// to drop them would spoil the image.
func (s *Sender) keepQuestionsAsData() {
	for last := len(s.questions) - 1; last >= 0; last-- {
		q := s.questions[last]
		if !q.mayBeData || q.entry != s.open || (q.state != queued && q.state != sent) {
			return
		}
		if q.piece != nil {
			q.piece.question = nil
			q.piece.lookalike = q
			s.intake.addQueuedBytes(len(q.piece.bytes))
		}
		if q == s.lastAsked {
			s.lastAsked = nil
		}
		q.state = inData
		q.leave()
	}
}
