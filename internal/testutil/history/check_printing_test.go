package history

// This file holds the rules on what reaches the printer, and on the answers to queries.

import (
	"slices"
	"strings"
	"time"
)

const (
	// A query is answered by the gateway if it has not reached the printer after
	// reachTime, or has no answer after answerTime.
	reachTime, answerTime = 3 * time.Second, 4 * time.Second
	// orderWindow is how long after a connection is made the older ones from its
	// address may put their jobs first.
	orderWindow = 60 * ms
	// dialTime is how long an attempt to reach the printer may take.
	dialTime = 3500 * ms
)

// paper is what the printer got, sorted into the clients' items.
type paper struct {
	whole []*line // in order; neither ESC h nor ESC V, which hold no number
	begun map[*line]*printout
	count map[kind]int
}

func commonLength(a, b string) int {
	n := 0
	for n < len(a) && n < len(b) && a[n] == b[n] {
		n++
	}
	return n
}

// bestMatch returns the item that text starts with, or else the one that has the
// most in common with it, and whether another has as much.
func (k *checker) bestMatch(text string) (best *line, length int, isTied bool) {
	for _, l := range k.lines {
		if l.isCardLine() || l.kind == kindName {
			continue
		}
		switch n := commonLength(text, l.text); {
		case n > length:
			best, length, isTied = l, n, false
		case n == length:
			isTied = true
		}
	}
	return best, length, isTied
}

func (k *checker) readPaper() paper {
	pa := paper{begun: map[*line]*printout{}, count: map[kind]int{}}
	for _, p := range k.printouts {
		for text := string(p.text); text != ""; {
			l, n, isTied := k.bestMatch(text)
			isWhole := l != nil && n == len(l.text)
			if !isWhole && n < len(text) {
				k.fail(ruleWholeJobs, "the printer got %+.80q, which is not what one client sent", text)
				break
			}
			text = text[n:]
			if isWhole {
				pa.count[l.kind]++
			}
			if isTied || l.kind == kindEscH || l.kind == kindEscV {
				continue
			}
			if pa.begun[l] != nil {
				k.fail(ruleWholeJobs, "the printer got %s twice", l)
			}
			pa.begun[l] = p
			if isWhole {
				pa.whole = append(pa.whole, l)
			}
			if l.kind == kindHalfJob && text != "" {
				k.fail(ruleWholeJobs, "%+.80q went into %s", text, l)
			}
		}
	}
	return pa
}

func (k *checker) checkPrinting() {
	pa := k.readPaper()
	k.seen["jobs printed"] += pa.count[kindJob]
	k.seen["jobs counted as lost"] += k.lostJobs
	sentOf := map[kind]int{}
	for _, l := range k.lines {
		sentOf[l.kind]++
	}
	for _, nameless := range []kind{kindEscH, kindEscV} {
		if pa.count[nameless] > sentOf[nameless] {
			k.fail(ruleWholeJobs, "the printer got %s more often than it was sent", nameless)
		}
	}
	for i, first := range pa.whole {
		for _, second := range pa.whole[i+1:] {
			if first.isJob() && second.isJob() && k.mustPrintBefore(second, first) {
				k.fail(rulePrintOrder, "%s was printed before %s", first, second)
			}
		}
	}
	k.checkLosses(pa)
	for _, c := range k.conns {
		k.checkAnswers(c, pa)
	}
}

func (k *checker) mustPrintBefore(a, b *line) bool {
	if a.conn != b.conn && k.mayLieUnread(a) {
		return false
	}
	if a.conn.app == b.conn.app {
		return a.id < b.id
	}
	began := k.jobBegan(b)
	return a.came < began && !slices.ContainsFunc(k.conns, func(c *conn) bool {
		isNewer := c != b.conn && c.address == b.conn.address && c.opened >= b.conn.opened
		return isNewer && c.opened <= a.came && began <= c.opened+orderWindow
	})
}

// jobBegan is when the job began that an item is part of. ESC V may be the start of
// a receipt, which has no end mark, so what follows it joins it.
func (k *checker) jobBegan(b *line) time.Duration {
	began := b.began
	for _, l := range slices.Backward(k.linesOf[b.conn]) {
		switch {
		case l.id >= b.id:
		case l.kind == kindJob:
			return began
		case l.kind == kindEscV:
			began = l.began
		}
	}
	return began
}

// followsEscV reports whether an item came in a job that has no end mark.
func (k *checker) followsEscV(b *line) (follows bool) {
	for _, l := range k.linesOf[b.conn] {
		if l.id < b.id && l.isJob() {
			follows = l.kind == kindEscV
		}
	}
	return follows
}

func (k *checker) checkLosses(pa paper) {
	missing, inDoubt := 0, 0
	for _, c := range k.conns {
		lastMissing := never
		hasLoss := false // which has the connection reset, with the jobs that follow
		for _, l := range k.linesOf[c] {
			isPrinted := slices.Contains(pa.whole, l)
			mayBeLost := l.isJob() && k.mayBeLost(l, pa)
			if mayBeLost || l.isJob() && hasLoss && !isPrinted {
				inDoubt++
			}
			hasLoss = hasLoss || mayBeLost
			if l.kind != kindJob || isPrinted || l.came >= min(c.cutOff, k.stopped) {
				continue
			}
			// Labels that came in one piece may count as one job.
			if began := k.jobBegan(l); began != lastMissing {
				missing, lastMissing = missing+1, began
			}
			if !hasLoss {
				k.fail(ruleLostJobs, "%s was not printed", l)
			}
		}
		if c.cutOff < k.stopped && !hasLoss {
			k.fail(ruleProgress, "%s was cut off", c)
		}
	}
	if k.lostJobs < missing || k.lostJobs > inDoubt {
		k.fail(ruleLostJobs, "%d jobs count as lost, but at least %d and at most %d are", k.lostJobs, missing, inDoubt)
	}
}

// mayBeLost reports whether something happened that can cost a job.
func (k *checker) mayBeLost(l *line, pa paper) bool {
	if p := pa.begun[l]; p != nil {
		return p.broken != never || k.isStoppedEarly
	}
	wasBroken := slices.ContainsFunc(k.printouts, func(p *printout) bool { return p.broken != never && p.broken >= l.began })
	var down time.Duration
	for _, o := range k.outages {
		if o.isOff && o.to+dialTime >= l.began {
			down += o.to + dialTime - max(o.from, l.began)
		}
	}
	foundNoRoom := k.mayLieUnread(l) && l.conn.reset != never
	return k.isStoppedEarly || foundNoRoom || wasBroken || down > k.retry
}

func (k *checker) checkAnswers(c *conn, pa paper) {
	_, answers, _ := splitReplies(c.writes)
	var names, others []message
	for _, a := range answers {
		if a.text == `"`+applName+`"` {
			names = append(names, a)
		} else {
			others = append(others, a)
		}
	}
	var lastFrame time.Duration
	for _, l := range k.linesOf[c] {
		queue := &others
		switch {
		case l.getsFrame():
			lastFrame = l.reply.at
			continue
		case !l.isQuery():
			continue
		case k.mayLieUnread(l):
			return
		case l.kind == kindName:
			queue = &names
		case k.mayBeImage(l):
			return
		}
		if len(*queue) > 0 {
			l.reply, *queue = (*queue)[0], (*queue)[1:]
			k.checkAnswer(l, lastFrame, pa)
		}
		if limit := k.answerDue(l) + powerUpTime; min(l.reply.at, k.over(c)) > limit {
			k.fail(ruleProgress, "%s had no answer after %s", l, limit-l.came)
		}
	}
	for _, extra := range append(names, others...) {
		k.fail(ruleReplies, "%s was sent %+q, which answers nothing", c, extra.text)
	}
}

// mayBeImage reports whether a query stands in the middle of data of no known form.
// The gateway then passes it on as data, and does not see to an answer.
func (k *checker) mayBeImage(q *line) bool {
	return k.followsEscV(q) && slices.ContainsFunc(k.linesOf[q.conn], func(l *line) bool {
		return l.id > q.id && l.isJob() && l.began <= q.came+answerTime
	})
}

// answerDue allows for the card lines that came before the answer was there.
func (k *checker) answerDue(q *line) time.Duration {
	due := q.came + answerTime
	for _, l := range k.linesOf[q.conn] {
		if l.getsFrame() && l.came <= q.came+answerTime {
			due = max(due, l.reply.at)
		}
	}
	return due
}

func (k *checker) checkAnswer(l *line, lastFrame time.Duration, pa paper) {
	var genuine string
	var isStandIn bool
	switch got := l.reply.text; l.kind {
	case kindName:
		genuine = got
	case kindEscH:
		genuine, isStandIn = printerStatus, len(got) == 1 && got != printerStatus
	case kindGetvar:
		genuine, isStandIn = `"`+variable(l.id)+`"`, got == `"?"`
	default:
		genuine, isStandIn = `{"`+variable(l.id)+`":1}`, got == strings.TrimPrefix(l.text, "{}")
	}
	switch {
	case l.reply.at < l.came, !isStandIn && l.reply.text != genuine:
		k.fail(ruleReplies, "%s got %+q", l, l.reply.text)
	case l.reply.at < lastFrame && l.reply.at < l.conn.reset:
		k.fail(ruleReplies, "%s was answered before an earlier line", l)
	case !isStandIn:
		k.seen["queries answered"]++
	case l.reply.at < min(l.came+reachTime, k.over(l.conn)) && !k.wasPrinterFailing(l):
		k.fail(ruleProgress, "%s got %+q from the gateway, while the printer was well", l, l.reply.text)
	case l.reply.at < min(l.came+answerTime, k.over(l.conn)) && pa.begun[l] != nil && !k.wasPrinterFailing(l):
		k.fail(ruleReplies, "%s was answered by the gateway, and passed on too", l)
	default:
		k.seen["queries answered in the printer's place"]++
	}
}

func (k *checker) wasPrinterFailing(l *line) bool {
	return slices.ContainsFunc(k.outages, func(o downtime) bool { return o.overlaps(l.came-dialTime, l.reply.at) }) ||
		slices.ContainsFunc(k.printouts, func(p *printout) bool { return l.came <= p.broken && p.broken <= l.reply.at })
}
