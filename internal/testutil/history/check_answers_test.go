package history

// This file holds the rules on questions to the printer, and on their answers.

import (
	"cmp"
	"regexp"
	"slices"
	"strings"
	"time"
)

const (
	// A question is dropped if it has not reached the printer after reachTime. It has
	// timed out if it has no answer after answerTime.
	reachTime, answerTime = 3 * sec, 4 * sec
	// stallTime is how long a printer takes nothing before it counts as down.
	stallTime = 5 * sec
	// lateAnswerTime is how long a wire waits for an answer that has timed out.
	lateAnswerTime = 30 * sec
)

var answerForm = regexp.MustCompile(`^(?:` + regexp.QuoteMeta(fixedAnswers[kindHS]) + `|[\x00-\x07\x12]|"[^"]*"|\{[^}]*\}|@PJL[^\f]*\f)`)

// splitReplies sorts the gateway's writes into card replies, which are one write
// each, and answers to questions. The rest is neither.
func splitReplies(writes []message) (frames, answers []message, rest string) {
	var times progress
	for _, w := range writes {
		if len(w.text) >= 2 && (w.text[0] == ack || w.text[0] == nak) {
			frames = append(frames, w)
		} else {
			rest += w.text
			times.add(w.at, len(w.text))
		}
	}
	for at := 0; rest != ""; {
		answer := answerForm.FindString(rest)
		if answer == "" || len(rest) > 1 && len(answer) == 1 && strings.HasPrefix(fixedAnswers[kindHS], rest[:2]) {
			break
		}
		at += len(answer)
		rest = rest[len(answer):]
		answers = append(answers, message{times.reached(at), answer})
	}
	return frames, answers, rest
}

func (l *line) genuineAnswer() string {
	if l.isNameless() {
		return fixedAnswers[l.kind]
	}
	return answerTo(l.text)
}

func (l *line) isStandIn(answer string) bool {
	switch l.kind {
	case kindEscH:
		return len(answer) == 1 && answer[0] > 0 && answer[0] < 8
	case kindGetvar:
		return answer == `"?"`
	case kindJSON, kindSetting:
		return answer == `{"`+variable(l.id)+`":null}`
	}
	return false
}

// questionFor returns the first open question that an answer fits. As some are
// dropped in silence, it prefers one that came after the last to be answered.
func (k *checker) questionFor(c *conn, answer message, lastID int) (found *line) {
	for _, l := range k.linesOf[c] {
		isOpen := l.hasAnswer() && l.reply.at == never && l.came <= answer.at
		if !isOpen || (answer.text != l.genuineAnswer() && !l.isStandIn(answer.text)) {
			continue
		}
		if l.hasStandIn() || l.id > lastID {
			return l
		}
		found = cmp.Or(found, l)
	}
	return found
}

// pairAnswers returns the questions in the order of their answers.
func (k *checker) pairAnswers(c *conn) (answered []*line) {
	_, answers, rest := splitReplies(c.writes)
	lastID := 0
	for i, a := range answers {
		switch l := k.questionFor(c, a, lastID); {
		case l != nil:
			l.reply = a
			lastID = l.id
			answered = append(answered, l)
		case i == len(answers)-1 && rest == "" && k.isCutAnswer(c, a.text):
		case k.ranTogether(c, a):
			k.seen["late answers that came as part of a reply to data"]++
		default:
			k.fail(ruleAsker, "%s was sent %+q, which answers none of its questions", c, a.text)
		}
	}
	if rest != "" && !k.isCutAnswer(c, rest) {
		k.fail(ruleReplies, "%s was sent %+q, which answers nothing", c, rest)
	}
	return answered
}

// ranTogether reports whether an answer that the gateway had replaced may have come
// as part of the reply to a question that passed for data.
func (k *checker) ranTogether(c *conn, answer message) bool {
	isItsQuestion := func(l *line) bool { return l.hasStandIn() && answer.text == l.genuineAnswer() }
	return slices.ContainsFunc(k.linesOf[c], isItsQuestion) && slices.ContainsFunc(k.linesOf[c], k.mayBeData)
}

// mayMeetUnforeseenAnswer reports whether a client was there soon after another's question
// had passed for data. A wire gives the reply to that to the client whose turn it is.
func (k *checker) mayMeetUnforeseenAnswer(c *conn) bool {
	return k.any(func(data *line) bool {
		if data.conn == c || !k.mayBeData(data) {
			return false
		}
		return slices.ContainsFunc(k.paper, func(pc *piece) bool {
			isOpen := pc.kind == data.kind && pc.taken >= data.came && pc.answered != never
			return isOpen && c.opened <= pc.answered+answerTime && pc.taken <= min(k.over(c), c.closed)
		})
	})
}

// isCutAnswer reports whether text starts an answer that a wire was still bringing
// when the client went away.
func (k *checker) isCutAnswer(c *conn, text string) bool {
	return k.printer.isWire() && slices.ContainsFunc(k.linesOf[c], func(l *line) bool {
		return l.hasAnswer() && commonLength(text, l.genuineAnswer()) > 0
	})
}

func (k *checker) checkAnswers(c *conn) {
	meetsLateAnswer := k.mayMeetLateAnswer(c)
	if k.printer.isWire() && (meetsLateAnswer || k.mayMeetUnforeseenAnswer(c) || k.mayGetHalfAnAnswer(c)) {
		k.seen["clients on a wire whose answers cannot be told apart"]++
		return
	}
	answered := k.pairAnswers(c)
	if meetsLateAnswer || slices.ContainsFunc(k.linesOf[c], func(l *line) bool { return l.hasAnswer() && (k.mayLieUnread(l) || k.mayBeData(l)) }) {
		return
	}
	for i, first := range answered {
		for _, second := range answered[i+1:] {
			// Where the gateway cannot answer, it passes on what comes after the time-out.
			isLate := !second.hasStandIn() && (first.reply.at >= second.came+reachTime || k.wasPrinterFailing(second))
			if second.id < first.id && !isLate {
				k.fail(ruleReplies, "%s was answered before %s", first, second)
			}
		}
	}
	var lastFrame, lastAnswer time.Duration
	for _, l := range k.linesOf[c] {
		switch {
		case l.getsFrame():
			lastFrame = l.reply.at
		case l.hasAnswer() && l.came != never:
			l.due = max(l.came, lastAnswer)
			lastAnswer = k.checkAnswer(l, lastFrame)
		}
	}
}

// mayMeetLateAnswer reports whether a client had a question open when the printer gave
// an answer that had timed out, and that the gateway had not replaced. Nothing tells
// that from a printer that ignored the first question and answers the second.
func (k *checker) mayMeetLateAnswer(c *conn) bool {
	return slices.ContainsFunc(k.shifted, func(pc *piece) bool { return k.asksDuring(c, pc) })
}

// shiftedQuestions lists those with such an answer, and those that may get it and
// so leave their own over.
func (k *checker) shiftedQuestions() (shifted []*piece) {
	var until time.Duration
	for _, pc := range k.paper {
		if k.mayShiftAnswers(pc) {
			until = max(until, pc.answered)
		}
		if pc.answered != never && pc.taken < until {
			shifted = append(shifted, pc)
		}
	}
	return shifted
}

func (k *checker) mayShiftAnswers(pc *piece) bool {
	isLate := pc.answered != never && pc.answered >= pc.taken+answerTime
	return isLate && !(item{kind: pc.kind}).hasStandIn() && k.wasAskedMeanwhile(pc)
}

// mayGetHalfAnAnswer reports whether the printer went off in the middle of one.
func (k *checker) mayGetHalfAnAnswer(c *conn) bool {
	return slices.ContainsFunc(k.paper, func(pc *piece) bool {
		isOwn := pc.line == nil || pc.line.conn == c
		return isOwn && pc.answered != never && pc.answered > pc.printout.dropped
	})
}

func (k *checker) asksDuring(c *conn, question *piece) bool {
	return slices.ContainsFunc(k.linesOf[c], func(l *line) bool {
		return l.hasAnswer() && question.taken-reachTime <= l.came && l.came <= question.answered
	})
}

// wasAskedMeanwhile reports whether another question went out before one had its answer.
func (k *checker) wasAskedMeanwhile(first *piece) bool {
	return slices.ContainsFunc(k.paper[slices.Index(k.paper, first)+1:], func(pc *piece) bool {
		return (item{kind: pc.kind}).hasAnswer() && pc.printout == first.printout && pc.taken <= first.answered
	})
}

// mayBeData reports whether a question stands in the middle of data of no known
// form. The gateway then passes it on, and does not see to an answer.
func (k *checker) mayBeData(q *line) bool {
	return q.is(kindEscH, kindEOT, kindHS) && k.openText(q) != nil && slices.ContainsFunc(k.linesOf[q.conn], func(l *line) bool {
		return l.id > q.id && !l.isCardLine() && l.began <= q.came+answerTime
	})
}

// checkAnswer returns when the question was over, at the latest.
func (k *checker) checkAnswer(l *line, lastFrame time.Duration) (over time.Duration) {
	c, pc := l.conn, l.piece
	timeOut := l.due + answerTime
	limit := max(timeOut, lastFrame) + turnTime
	isGenuine := l.reply.text == l.genuineAnswer()
	switch {
	case l.reply.at < lastFrame && l.reply.at < k.over(c):
		k.fail(ruleReplies, "%s was answered before an earlier line", l)
	case l.hasStandIn() && min(l.reply.at, k.over(c)) > limit:
		k.fail(ruleProgress, "%s had no answer after %s", l, limit-l.came)
	case isGenuine:
		k.seen["questions answered"]++
	case k.wasAnsweredInTime(l) && max(pc.answered, lastFrame)+turnTime < k.over(c):
		k.fail(ruleAsker, "the printer answered %s in time, but its asker got %+q", l, l.reply.text)
	case l.reply.at != never:
		k.checkStandIn(l)
	}
	if l.isQuestion() && l.kind != kindName {
		k.checkAsking(l, isGenuine)
	}
	if !l.hasStandIn() {
		timeOut = max(timeOut, k.lastSending(l)+answerTime)
	}
	return min(l.reply.at, timeOut)
}

func (k *checker) wasAnsweredInTime(l *line) bool {
	pc := l.piece
	if pc == nil {
		return false
	}
	// A setting is kept for the printer, though the gateway may have answered it.
	wasGivenUp := l.kind == kindSetting && (pc.taken >= l.came+reachTime || k.wasPrinterFailing(l))
	return !wasGivenUp && pc.answered < min(l.came+answerTime-turnTime, pc.printout.dropped, l.reply.at)
}

// lastSending is when a question went to the printer, at the latest.
func (k *checker) lastSending(l *line) (at time.Duration) {
	for _, pc := range k.paper {
		if pc.kind == l.kind && (pc.line == l || pc.line == nil) && pc.taken <= l.reply.at {
			at = pc.taken
		}
	}
	return at
}

func (k *checker) checkStandIn(l *line) {
	k.seen["questions answered in the printer's place"]++
	const paperOut = 0x02 // the SDK takes a status without it for ready
	if l.kind == kindEscH && l.reply.at < k.over(l.conn) && k.wasStuck(l.came-stallTime, l.reply.at) {
		k.seen["ESC h answered for a printer that takes nothing"]++
		if l.reply.text[0]&paperOut == 0 {
			k.fail(ruleReplies, "%s got %+q, though the printer had long taken nothing", l, l.reply.text)
		}
	}
	switch at := l.reply.at; {
	case at >= k.over(l.conn), k.wasPrinterFailing(l):
	case slices.ContainsFunc(k.printouts, func(p *printout) bool { return l.came <= p.hungUp && p.hungUp <= at && k.hasCarried(p, l) }):
	case at < l.came+reachTime && !k.mayOweLateAnswer(l):
		k.fail(ruleProgress, "%s got %+q from the gateway, while the printer was well", l, l.reply.text)
	case at < l.came+answerTime && l.piece != nil && l.isQuestion():
		k.fail(ruleReplies, "%s was answered by the gateway, and passed on too", l)
	}
}

// wasStuck reports whether a link held bytes through a time, and delivered none.
func (k *checker) wasStuck(from, to time.Duration) bool {
	return slices.ContainsFunc(k.printouts, func(p *printout) bool {
		delivered := p.acked.totalAt(from)
		return p.taken.totalAt(from) > delivered && p.acked.totalAt(to) == delivered && min(p.broken, p.closed) > to
	})
}

func (k *checker) hasCarried(p *printout, l *line) bool {
	return slices.ContainsFunc(k.paper, func(pc *piece) bool {
		return pc.printout == p && pc.kind == l.kind && (pc.line == l || pc.line == nil)
	})
}

// checkAsking holds that a question goes to a printer that is free, and never once
// its asker has stopped waiting.
func (k *checker) checkAsking(l *line, isAnswered bool) {
	if pc := l.piece; pc != nil {
		wasOff := slices.ContainsFunc(k.outages, func(o downtime) bool {
			return o.isOff && o.from < l.came && l.due+reachTime+turnTime < o.to && o.to <= pc.taken
		})
		if wasOff || pc.taken > l.reply.at {
			k.fail(ruleStale, "%s went to the printer after %s", l, pc.taken-l.came)
		}
		return
	}
	mayHaveBeenSent := isAnswered || l.isNameless() && slices.ContainsFunc(k.paper, func(pc *piece) bool { return pc.kind == l.kind && pc.taken >= l.came })
	if mayHaveBeenSent || k.mayOweLateAnswer(l) || k.wasPrinterFailing(l) {
		return
	}
	if idle := k.idleTime(l, min(l.came+reachTime, k.over(l.conn))); idle > 0 {
		k.fail(ruleProgress, "%s was never sent, though the printer had nothing to do for %s", l, idle)
	}
}

// mayOweLateAnswer reports whether, while a question waited, the printer owed an
// answer that had timed out. A new connection owes none, but a wire stays open.
func (k *checker) mayOweLateAnswer(q *line) bool {
	return slices.ContainsFunc(k.paper, func(pc *piece) bool {
		// It may have waited for some of its time before it was sent.
		isLate := (item{kind: pc.kind}).hasAnswer() && pc.answered > pc.taken+answerTime-reachTime
		owedUntil := min(pc.answered, pc.printout.ended, pc.acked+answerTime+lateAnswerTime)
		if k.printer.isWire() && k.mayShiftAnswers(pc) { // the last in line then seems to get none
			owedUntil = pc.answered + 2*answerTime + lateAnswerTime
		}
		return isLate && pc.taken <= q.due+reachTime && q.came <= owedUntil+turnTime
	})
}

func (k *checker) wasPrinterFailing(l *line) bool {
	until := min(l.reply.at, max(l.came, l.due)+answerTime)
	isTellingOfLoss := l.conn.isSerial() && l.kind == kindEscH && k.slots[l.conn.reader].lostJobs > 0
	return isTellingOfLoss || slices.ContainsFunc(k.outages, func(o downtime) bool { return o.overlaps(l.came-dialTime, until) }) ||
		slices.ContainsFunc(k.printouts, func(p *printout) bool { return p.dropped <= until && l.came <= min(p.broken, p.closed) })
}
