package history

// This file holds the rules on the order of jobs, on their waits and on their loss.

import (
	"cmp"
	"slices"
	"time"
)

const (
	// dialTime is how long an attempt to reach the printer may take, with the pause
	// before the next.
	dialTime = 3500 * ms
	// retryTime is the pause before a printer that has dropped its link is called again.
	retryTime = 500 * ms
	// hangUpTime is how long it has to close one connection, if it is silent, before
	// the next is made. That one is watched for a moment.
	hangUpTime = 1100 * ms
	// textTime is the silence that ends a job without an end mark.
	textTime = 5 * sec
	// replyPause is the silence that ends a reply which nobody had foreseen.
	replyPause = 200 * ms
	// replyTime is how long a question waits on a wire for such a reply to another's text.
	replyTime = sec
	// doubtTime is how long after a job a broken link still counts it as lost.
	doubtTime = 5 * sec
	// turnTime is how long the printer may lie idle between two clients, apart from
	// the round trips.
	turnTime = 150 * ms
)

func (k *checker) checkPrinting() {
	k.readPaper()
	k.shifted = k.shiftedQuestions()
	k.checkNameless()
	k.checkPrintOrder()
	for _, l := range k.lines {
		if l.isJob() && l.piece != nil && l.came < k.stopped && !k.mayLieUnread(l) {
			if idle := k.idleTime(l, l.piece.taken); idle > 0 {
				k.fail(ruleNoWait, "%s waited while the printer had nothing to do for %s", l, idle)
			}
		}
	}
	for reader, s := range k.slots {
		k.checkLosses(reader, s.lostJobs)
	}
	for _, c := range k.conns {
		k.checkAnswers(c)
	}
}

func (k *checker) checkPrintOrder() {
	var printed []*line
	for _, pc := range k.paper {
		if pc.line == nil || !pc.isWhole {
			continue
		}
		for _, before := range printed {
			if k.mustPrintBefore(pc.line, before) {
				k.fail(rulePrintOrder, "%s was printed before %s", before, pc.line)
			}
		}
		printed = append(printed, pc.line)
	}
}

func (k *checker) mustPrintBefore(a, b *line) bool {
	switch {
	case a.conn == b.conn:
		return a.id < b.id
	case !a.isJob(), !b.isJob(), k.mayLieUnread(a):
		return false
	case a.conn.app == b.conn.app:
		return a.id < b.id
	}
	return a.came < k.jobBegan(b)
}

// openText returns the first item of the text that an item follows, or nil. Text
// has no end mark, so what follows may join its job.
func (k *checker) openText(b *line) (first *line) {
	for _, l := range k.linesOf[b.conn] {
		switch {
		case l.id >= b.id:
		case l.kind == kindJob:
			first = nil
		case l.isText():
			first = cmp.Or(first, l)
		}
	}
	return first
}

func (k *checker) jobBegan(b *line) time.Duration { return cmp.Or(k.openText(b), b).began }

// idleTime returns the longest time between an item's arrival and a later time in
// which nothing held the printer, or zero if there was none worth the name.
func (k *checker) idleTime(l *line, until time.Duration) time.Duration {
	allowed := turnTime + 6*k.printer.path.delay
	if until-l.came <= allowed {
		return 0
	}
	held := append(k.holds(l), period{until, never})
	slices.SortFunc(held, func(a, b period) int { return cmp.Compare(a.from, b.from) })
	var longest time.Duration
	for at := l.came; at < until; held = held[1:] {
		longest = max(longest, held[0].from-at)
		at = max(at, held[0].to)
	}
	if longest <= allowed {
		return 0
	}
	return longest
}

// holds lists the times for which an item may have to wait.
func (k *checker) holds(waiting *line) (held []period) {
	for _, o := range k.outages {
		if o.isOff {
			held = append(held, period{o.from, o.to + dialTime})
		}
	}
	for _, p := range k.printouts {
		held = append(held, period{p.dropped, min(p.broken, p.closed) + retryTime})
		held = append(held, p.hangingUp(p.ended))
	}
	for _, l := range k.lines {
		if l.isJob() && l.began <= waiting.came {
			held = append(held, period{l.began, k.jobCame(l)})
		}
	}
	for _, pc := range k.shifted {
		held = append(held, period{pc.answered, pc.answered + replyPause})
	}
	var isInText, followsText bool
	var lastAnswer time.Duration
	for _, pc := range k.paper {
		it := item{kind: pc.kind}
		delivered := min(pc.acked, pc.printout.broken, pc.printout.closed)
		end := delivered
		if it.hasAnswer() && pc.isWhole {
			end = min(pc.answered, max(delivered, lastAnswer)+answerTime)
			lastAnswer = end
		}
		isInText = it.isText() || isInText && pc.kind != kindJob
		if isInText {
			end = max(end, k.textEnd(pc, delivered))
			held = append(held, period{pc.answered, pc.answered + replyPause})
		}
		followsText = isInText || followsText && (pc.line == nil || k.hasSentText(pc.line.conn))
		if followsText && k.printer.isWire() && waiting.isQuestion() {
			end += replyTime
		}
		if isInText || !it.isQuestion() || !pc.isWhole || k.mayBeAhead(pc, waiting) {
			held = append(held, period{pc.taken, end}, pc.printout.hangingUp(end))
		}
	}
	return held
}

func (k *checker) hasSentText(c *conn) bool {
	return slices.ContainsFunc(k.linesOf[c], (*line).isText)
}

// hangingUp is the wait for a printer to close a connection whose turn was over at
// a time. It takes one at a time.
func (p *printout) hangingUp(turnOver time.Duration) period {
	if p.ended > turnOver {
		return period{}
	}
	silentFrom := turnOver
	for _, at := range p.answers {
		if at <= silentFrom+hangUpTime {
			silentFrom = max(silentFrom, at)
		}
	}
	return period{turnOver, min(p.hungUp, p.closed, silentFrom+hangUpTime)}
}

// jobCame is when no more of a job could be waited for.
func (k *checker) jobCame(l *line) time.Duration {
	switch {
	case l.kind == kindHalfJob, l.arrived < len(l.text):
		return l.conn.hungUp()
	case l.isText():
		return min(l.came+textTime, l.conn.hungUp())
	}
	return l.ended
}

func (k *checker) textEnd(pc *piece, delivered time.Duration) time.Duration {
	if pc.line == nil {
		return delivered + textTime
	}
	return min(delivered+textTime, pc.line.conn.hungUp())
}

// mayBeAhead reports whether a question may have come before an item that waits.
// Later ones are no reason to wait, or a poller could keep the printer for ever.
func (k *checker) mayBeAhead(question *piece, waiting *line) bool {
	if question.line != nil {
		return question.line.came <= waiting.came || question.taken <= waiting.came
	}
	return k.any(func(l *line) bool {
		return l.kind == question.kind && l.came <= waiting.came && l.reply.at >= question.taken
	})
}

// fate is what the count of lost jobs must say of an item.
type fate uint8

const (
	notLost fate = iota
	inDoubt
	lost
)

func (k *checker) checkLosses(reader, counted int) {
	var total [lost + 1]int
	for _, c := range k.conns {
		if c.reader != reader {
			continue
		}
		hasLoss := false // which has the connection reset, with the jobs that follow
		for _, l := range k.linesOf[c] {
			f := k.fateOf(l)
			total[f]++
			hasLoss = hasLoss || f != notLost && k.mayBeLost(l)
			switch {
			case f == lost && !hasLoss:
				k.fail(ruleLostJobs, "%s was not printed", l)
			case f == inDoubt && !hasLoss:
				total[f]--
			case f == notLost && l.kind == kindJob && l.piece != nil:
				k.seen["jobs printed"]++
			}
		}
		if c.cutOff < k.stopped && !hasLoss {
			k.fail(ruleProgress, "%s was cut off", c)
		}
	}
	k.seen["jobs counted as lost"] += counted
	if total[inDoubt] == 0 {
		k.seen["jobs counted as lost, where only one count is right"] += counted
	}
	if most := total[lost] + total[inDoubt]; counted < total[lost] || counted > most {
		k.fail(ruleLostJobs, "reader %d counts %d jobs as lost, but at least %d and at most %d are", reader, counted, total[lost], most)
	}
}

func (k *checker) fateOf(l *line) fate {
	c, pc := l.conn, l.piece
	isCutShort := l.kind == kindHalfJob || l.came == never
	switch {
	case l.began == never:
		return notLost
	case !l.isJob() && (l.isCut() || k.wasInterrupted(l.sent, c)):
		return inDoubt // too little has come to tell what it is
	case !l.isJob():
		return notLost
	case l.isNameless(), l.began >= min(c.cutOff, k.stopped), l.isText() && k.wasInterrupted(l.sent, c):
		return inDoubt
	case l.isCut() && l.came != never:
		return inDoubt // it lacks only its LF
	case isCutShort && c.reset < min(c.fin, c.cutOff, k.stopped) && l.kind != kindText && l.arrived > len(cardWords):
		return lost
	case pc != nil && pc.isWhole && pc.acked != never:
		if isCutShort || l.isText() || k.wasLastBeforeBreak(pc) {
			return inDoubt
		}
		return notLost
	case pc != nil && pc.isReceived && pc.isWhole, l.isText() && k.isFollowedByJob(l), l.came == never:
		return inDoubt // its ACK was on the way, or it may be one job with the next
	}
	return lost
}

func (k *checker) isFollowedByJob(text *line) bool {
	return slices.ContainsFunc(k.linesOf[text.conn], func(l *line) bool { return l.id > text.id && l.isJob() && l.began != never })
}

// wasLastBeforeBreak reports whether a job was the last that a link delivered,
// shortly before it broke. The printer may not have read it.
func (k *checker) wasLastBeforeBreak(job *piece) bool {
	p := job.printout
	return p.broken <= job.acked+doubtTime+turnTime && !slices.ContainsFunc(k.paper, func(pc *piece) bool {
		return pc.printout == p && pc.kind == kindJob && pc.isWhole && pc.acked != never && pc.acked > job.acked+turnTime
	})
}

// mayBeLost reports whether something happened that can cost a job.
func (k *checker) mayBeLost(l *line) bool {
	isOpen := l.isText() || l.kind == kindHalfJob || l.arrived < len(l.text) || k.mayLieUnread(l)
	if k.isStoppedEarly || isOpen && l.conn.reset != never {
		return true
	}
	if l.piece != nil {
		return l.piece.printout.dropped != never
	}
	var down time.Duration
	for _, o := range k.outages {
		if o.isOff && o.to+dialTime >= l.began {
			down += o.to + dialTime - max(o.from, l.began)
		}
	}
	// Bytes that name no item may be its start, and so may a write that failed.
	return down > k.retry || slices.ContainsFunc(k.printouts, func(p *printout) bool {
		return p.dropped != never && min(p.broken, p.closed) >= l.began && (k.retry == 0 || k.hasNameless(p))
	})
}

func (k *checker) hasNameless(p *printout) bool {
	return slices.ContainsFunc(k.paper, func(pc *piece) bool {
		return pc.printout == p && pc.line == nil && (pc.kind == "" || pc.kind == kindEscV)
	})
}
