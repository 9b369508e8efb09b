package printer

// This file is the part of a connection that matches the printer's bytes with the
// questions that it was sent. A printer answers in order, but may skip a question.

import (
	"cmp"
	"slices"
	"time"

	"scardgw/internal/stream"
)

// expect notes a question that is about to be written.
func (c *connection) expect(q *question) {
	// A client that asks again has had the whole answer to its last question.
	if c.isAnswering() && c.answer.shape == nil && q.followsAnAnswer {
		c.endUnfinishedAnswer()
	}
	if q.ownWait != 0 {
		c.endSwipes()
	}
	if q.ownWait == stream.EndsWait {
		q.sentAt = time.Now()
		q.finish()
		return
	}
	if q.state == queued {
		q.state = sent
		q.wasIgnored = q.text != "" && c.printer.unanswered.add(q.text)
	}
	q.sentAt = time.Now()
	q.offset = c.written
	if len(c.owed()) >= 2*maxQuestions {
		c.asked = slices.Delete(c.asked, 0, 1)
	}
	c.asked = append(c.asked, q)
}

// unanswered says, by a question's text, since when a printer has owed an answer to it.
type unanswered map[string]time.Time

// add reports whether the printer has already let that question time out.
func (u unanswered) add(text string) (wasIgnored bool) {
	since, isKnown := u[text]
	if isKnown {
		return time.Since(since) >= answerWithin
	}
	if len(u) >= maxQuestions {
		clear(u)
	}
	u[text] = time.Now()
	return false
}

// isIgnored reports whether the printer has timed out on the like of q, and answered none since.
func (q *question) isIgnored() bool {
	_, isUnanswered := q.sender.printer.unanswered[q.text]
	return q.wasIgnored && isUnanswered
}

// endSwipes is for a printer that is told to wait for another swipe, or for none.
func (c *connection) endSwipes() {
	for _, q := range c.asked {
		if q.ownWait > 0 && (q.state == sent || q.state == overdue) {
			q.finish()
		}
	}
}

// owed returns the questions that may still be answered, in time or late.
func (c *connection) owed() []*question {
	c.asked = slices.DeleteFunc(c.asked, func(q *question) bool {
		if q.state < overdue || (c.isAnswering() && q == c.answer.to) {
			return false
		}
		if q.state == inData && c.IsWire { // where it could take bytes that are another client's
			return time.Since(q.sentAt) >= answerWithin
		}
		return q.state == finished || time.Since(q.sentAt) >= q.timeAllowed()+lateAnswerTimeout
	})
	return c.asked
}

// isUnawaited reports whether nobody waits for an answer, though one would be passed on.
func (q *question) isUnawaited() bool { return q.state == overdue || q.state == inData }

// wouldConfuse reports whether the printer owes an answer that must be dropped, for
// which the answer to q could be taken.
func (c *connection) wouldConfuse(q *question) bool {
	return slices.ContainsFunc(c.owed(), func(old *question) bool { return old.state == replaced && mayStartAlike(old.shape, q.shape) })
}

func mayStartAlike(a, b stream.Shape) bool {
	for c := range 256 {
		if mayStart(a, byte(c)) && mayStart(b, byte(c)) {
			return true
		}
	}
	return false
}

func mayStart(shape stream.Shape, c byte) bool { return shape == nil || shape.Starts(c) }

// giveUpQuestions ends every wait for an answer on this connection.
func (c *connection) giveUpQuestions() {
	for _, q := range slices.Clone(c.asked) {
		q.refuse()
		q.sender.reviewQuestions()
	}
}

// hear passes on bytes from the printer, and returns the clients that got some.
func (c *connection) hear(b []byte) (clients []Client) {
	if len(b) == 0 || !c.isOpen() || c.owner == nil {
		return nil
	}
	c.lastActive = time.Now()
	if c.isEnded {
		c.printer.lastRetiredSign = c.lastActive
	}
	for len(b) > 0 {
		s, n := c.passOn(b)
		b = b[n:]
		if s.client != nil && !slices.Contains(clients, s.client) {
			clients = append(clients, s.client)
		}
	}
	c.review()
	c.printer.wake.raise()
	return clients
}

// passOn takes the first n bytes of b, which are for one sender.
func (c *connection) passOn(b []byte) (s *Sender, n int) {
	if !c.isAnswering() {
		q := c.questionThatFits(b)
		if q == nil && c.answer.to != nil && c.answer.to.sender == c.owner && (b[0] == '\r' || b[0] == '\n') {
			c.answer.to.pass(b[:1]) // a line end after the last answer
			return c.owner, 1
		}
		if q == nil {
			q = c.anyQuestion()
		}
		if q == nil {
			c.passReply(b)
			return c.owner, len(b)
		}
		c.beginAnswer(q, b[0])
	}
	q := c.answer.to
	n, isWhole := len(b), false
	if c.answer.shape != nil {
		n, isWhole = c.answer.shape.Take(b)
	}
	c.answer.heard = time.Now()
	if q.state == inData {
		c.lastReply = c.answer.heard
	}
	q.pass(b[:n])
	if isWhole {
		c.endAnswer()
	}
	return q.sender, n
}

// questionThatFits returns the oldest, but prefers one whose asker surely waits. It
// passes over a wait for a swipe, during which the printer answers other questions.
func (c *connection) questionThatFits(b []byte) (late *question) {
	for _, q := range c.owed() {
		switch {
		case q.ownWait > 0 || !mayStart(q.shape, b[0]):
		case q.isUnawaited(), q.state == sent && q.mayBeAnswered:
			late = cmp.Or(late, q)
		case q.state == sent && !c.isTooLongFor(q, late, b):
			return q
		case late != nil && late.shape != nil && !late.mayBeAnswered:
			return late
		default:
			return q // one of no known form would fit anything
		}
	}
	return late
}

// isTooLongFor tells a status byte from a late answer of another form that starts
// with the same byte, as that to ~HS does: what follows it starts no answer.
func (c *connection) isTooLongFor(q, late *question, b []byte) bool {
	isStatus := func(q *question) bool { return q.shape != nil && q.shape.Starts(0) } // no text does
	if late == nil || late.shape == nil || isStatus(late) || !isStatus(q) || len(b) == 1 {
		return false
	}
	return !slices.ContainsFunc(c.asked, func(next *question) bool { return mayStart(next.shape, b[1]) })
}

// anyQuestion is for bytes that fit no question. They are a swipe, a reply to text,
// or else an answer that is not of the expected form.
func (c *connection) anyQuestion() *question {
	if i := slices.IndexFunc(c.asked, func(q *question) bool { return q.ownWait > 0 }); i >= 0 {
		return c.asked[i]
	}
	if c.sentText || len(c.asked) == 0 {
		return nil
	}
	if i := slices.IndexFunc(c.asked, func(q *question) bool { return !q.isUnawaited() }); i >= 0 {
		return c.asked[i]
	}
	return c.asked[0]
}

func (c *connection) passReply(b []byte) {
	c.answer = answer{}
	c.lastReply = time.Now()
	s := c.owner
	s.endAnsweredText()
	if s.client == nil || c.isLate {
		return
	}
	s.client.Reply(b)
	// The printer works in order, and an answer may have run together with this reply.
	for _, q := range s.questions {
		if q.state == sent && slices.ContainsFunc(b, func(c byte) bool { return mayStart(q.shape, c) }) {
			q.noteUnseenAnswer()
		}
	}
	// A printer that never stops talking must not put the gateway's answer off for ever.
	if len(s.questions) > 0 && s.lastAnswer.Before(s.questions[0].came.Add(answerWithin)) {
		s.lastAnswer = c.lastReply
	}
}

func (q *question) pass(part []byte) {
	if q.isPassedOn() {
		q.deliver(part)
	}
}

func (q *question) isPassedOn() bool {
	return q.deliver != nil && q.state != replaced && q.state != refused && q.sender.client != nil
}

func (c *connection) isAnswering() bool { return !c.answer.heard.IsZero() }

func (c *connection) beginAnswer(q *question, first byte) {
	c.answer = answer{to: q}
	if q.shape != nil && q.shape.Starts(first) {
		c.answer.shape = q.shape
	}
	delete(c.printer.unanswered, q.text)
	if q.sender != c.owner && c.sentText && c.answer.shape == nil && q.ownWait == 0 {
		q.deliver = nil // it may as well be the reply to that text
	}
	c.readUpTo = max(c.readUpTo, q.offset)
	mayBeAReplyToText := q.state != sent && c.answer.shape == nil
	if c.readUpTo >= c.jobEnd || mayBeAReplyToText {
		c.owner.endAnsweredText()
	}
	if q.state != sent {
		return
	}
	q.state = answering
	// The printer has skipped the questions before it, unless these bytes are something else.
	isSure := c.answer.shape != nil && !c.sentText
	for s := q.sender; s.questions[0] != q && s.questions[0].ownWait == 0; {
		skipped := s.questions[0]
		if !isSure && skipped.state == sent {
			skipped.standIn = nil
		}
		skipped.giveUp()
	}
}

// endUnfinishedAnswer ends an answer whose end cannot be seen. It may have run
// together with the next ones, whose askers must not get a second answer.
func (c *connection) endUnfinishedAnswer() {
	if !c.isAnswering() {
		return
	}
	q := c.answer.to
	for _, next := range c.asked {
		if next.state == sent && next.sender == q.sender && q.isPassedOn() {
			next.noteUnseenAnswer()
		}
	}
	c.endAnswer()
}

func (c *connection) endAnswer() {
	q := c.answer.to
	c.answer.heard = time.Time{}
	switch q.state {
	case answering, inData:
		q.sender.lastAnswer = c.lastActive
	case refused:
		q.giveUp()
	}
	if q.state == replaced {
		q.deliver = nil // nor is the line end after it passed on
	}
	q.finish()
	q.sender.reviewQuestions()
}
