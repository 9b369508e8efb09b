package history

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"
)

// rule is something that users are promised.
type rule string

const (
	ruleOnce       rule = "nothing runs twice, or after a NAK other than 22"
	ruleRightCard  rule = "no command reaches the wrong card"
	ruleBatch      rule = "lines that came before a 21 or 22 do not run"
	rulePrivate    rule = "no client finds the card as another left it"
	ruleSession    rule = "no card is reset in silence"
	ruleNoLeak     rule = "no card data reaches the printer or the log"
	ruleWaiting    rule = "a command starts within its waiting time or never"
	ruleReset      rule = "nothing runs after a reset"
	ruleReplies    rule = "each reply is the right one, in order"
	ruleProgress   rule = "each line is answered in time, and refused only for a cause"
	ruleWholeJobs  rule = "jobs are printed whole and once"
	rulePrintOrder rule = "jobs are printed in order"
	ruleLostJobs   rule = "a job is lost only for a cause, and then counted"
)

type breach struct {
	rule   rule
	detail string
}

type verdict struct {
	breaches []breach
	seen     map[string]int // how often each situation came up
}

func (v verdict) breaks(r rule) bool {
	return slices.ContainsFunc(v.breaches, func(b breach) bool { return b.rule == r })
}

func (v verdict) String() (text string) {
	for _, b := range v.breaches {
		text += fmt.Sprintf("%s: %s\n", b.rule, b.detail)
	}
	return text
}

// line is a sent item with what became of it.
type line struct {
	*sent
	conn *conn
	// due is when its waiting time began: its arrival, or the reply before it.
	due   time.Duration
	reply message // at is never if there was none
	run   *run
}

func (l *line) String() string { return fmt.Sprintf("%s of %s", l.item, l.conn) }

const ack, nak = 0x06, 0x15

func (l *line) isAcked() bool { return l.getsFrame() && l.reply.at != never && l.reply.text[0] == ack }

// code is that of the line's NAK, or zero.
func (l *line) code() byte {
	if !l.getsFrame() || l.reply.at == never || l.isAcked() {
		return 0
	}
	return l.reply.text[1]
}

func (l *line) endsSession() bool { return l.code() == 0x21 || l.code() == 0x22 }

type checker struct {
	*history
	verdict
	lines   []*line // by connection, and in order within each
	linesOf map[*conn][]*line
	byID    map[int]*line
}

func check(h *history) verdict {
	k := &checker{history: h, verdict: verdict{seen: map[string]int{}}, linesOf: map[*conn][]*line{}, byID: map[int]*line{}}
	for _, c := range h.conns {
		k.pairReplies(c)
	}
	k.pairRuns()
	k.findDueTimes()
	for _, l := range k.lines {
		k.checkReply(l)
		k.checkRun(l)
		k.checkProgress(l)
	}
	k.checkPrivacy()
	k.checkPrinting()
	k.checkLeaks()
	return k.verdict
}

func (k *checker) fail(r rule, format string, args ...any) {
	k.breaches = append(k.breaches, breach{r, fmt.Sprintf(format, args...)})
}

var answerForm = regexp.MustCompile(`^(?:[\x00-\x07]|"[^"]*"|\{[^}]*\})`)

// splitReplies sorts the gateway's writes into card replies, which are one write
// each, and answers to queries. The rest is neither.
func splitReplies(writes []message) (frames, answers []message, rest string) {
	var unfinished string
	for _, w := range writes {
		if len(w.text) >= 2 && (w.text[0] == ack || w.text[0] == nak) {
			frames = append(frames, w)
			continue
		}
		w.text = unfinished + w.text
		for answer := answerForm.FindString(w.text); answer != ""; answer = answerForm.FindString(w.text) {
			answers, w.text = append(answers, message{w.at, answer}), w.text[len(answer):]
		}
		unfinished = w.text
	}
	return frames, answers, unfinished
}

// pairReplies gives each card line the next frame, as a client would.
func (k *checker) pairReplies(c *conn) {
	frames, _, rest := splitReplies(c.writes)
	for _, s := range c.sent {
		l := &line{sent: s, conn: c, reply: message{at: never}}
		if s.getsFrame() && len(frames) > 0 {
			l.reply, frames = frames[0], frames[1:]
		}
		k.lines, k.linesOf[c], k.byID[s.id] = append(k.lines, l), append(k.linesOf[c], l), l
	}
	for _, extra := range frames {
		rest += extra.text
	}
	if rest != "" {
		k.fail(ruleReplies, "%s was sent %+q, which answers nothing", c, rest)
	}
}

func (k *checker) pairRuns() {
	lastOf := map[*conn]int{}
	for i, r := range k.runs {
		switch l := k.byID[r.id]; {
		case l == nil || l.kind != kindData:
			k.fail(ruleOnce, "a card ran #%d, which is no command", r.id)
		case l.run != nil:
			k.fail(ruleOnce, "%s ran twice", l)
		case l.id < lastOf[l.conn]:
			k.fail(ruleReplies, "%s ran after a later line", l)
		default:
			l.run, lastOf[l.conn] = &k.runs[i], l.id
		}
	}
}

func (k *checker) findDueTimes() {
	for _, lines := range k.linesOf {
		var lastDone time.Duration
		for _, l := range lines {
			l.due = max(l.came, lastDone)
			if l.getsFrame() {
				lastDone = max(lastDone, k.done(l))
			}
		}
	}
}

// frameFor returns the ACK that a CT_DATA earns on a card.
func frameFor(it item, card int) string {
	text := response(card, it.id)
	text = string([]byte{byte(len(text) - 2)}) + text
	if strings.Contains(it.text, "ASCII") {
		text = fmt.Sprintf("%X", text)
	}
	return "\x06" + text
}

// card returns the card that a line is known to have reached.
func (l *line) card() (number int, ok bool) {
	switch {
	case l.run != nil:
		return l.run.card, true
	case l.kind == kindATR && l.isAcked():
		return int(l.reply.text[len(l.reply.text)-2]), true
	}
	return 0, false
}

func (k *checker) checkReply(l *line) {
	if !l.getsFrame() || l.reply.at == never {
		return
	}
	card, hasReached := l.card()
	var isRight bool
	switch {
	case l.reply.at < l.came:
	case !l.isAcked():
		k.seen[fmt.Sprintf("NAK %02X", l.code())]++
		isRight = len(l.reply.text) == 2
	case l.kind == kindATR:
		isRight = l.reply.text == "\x06\x0E"+atrOf(card) && card < len(k.cards) && k.cards[card].overlaps(l.due, l.reply.at)
	case hasReached:
		isRight = l.reply.text == frameFor(l.item, card)
	}
	if !isRight {
		k.fail(ruleReplies, "%s got %+q", l, l.reply.text)
	}
}

// sendTime is how long a command may take from the gateway to the card.
func (s settings) sendTime() time.Duration {
	if s.isPaced {
		return 40 * ms
	}
	return 0
}

const (
	// powerUpTime is how long the gateway may take to get a card ready.
	powerUpTime = 200 * ms
	// lookTime is how long it may take to ask the reader for the card. It cannot tell
	// a card that goes in meanwhile from one that went in just before the line came.
	lookTime = 30 * ms
)

func (k *checker) checkRun(l *line) {
	r := l.run
	if r == nil {
		return
	}
	k.seen["commands run"]++
	k.checkSession(l)
	if code := l.code(); code != 0 && code != 0x22 {
		k.fail(ruleOnce, "%s ran, and got NAK %02X", l, code)
	}
	if r.at > l.reply.at {
		k.fail(ruleOnce, "%s ran after its reply", l)
	}
	switch wentIn := k.cards[r.card].from; {
	case wentIn > l.came+lookTime:
		k.fail(ruleRightCard, "%s ran on card %d, which went in after the line came", l, r.card)
	case wentIn > l.came:
		k.seen["commands run on a card that went in before the gateway could look"]++
	}
	if r.at > l.due+k.busy+powerUpTime {
		k.fail(ruleWaiting, "%s ran after %s", l, r.at-l.due)
	}
	if r.at > l.conn.reset+k.sendTime() {
		k.fail(ruleReset, "%s ran %s after the reset", l, r.at-l.conn.reset)
	}
}

func (k *checker) checkLeaks() {
	places := map[string]string{"log": k.log}
	for _, p := range k.printouts {
		places["printer"] += string(p.text)
	}
	for place, text := range places {
		for _, format := range []string{"%s", "%X", "%x", "% X", "% x"} {
			if strings.Contains(text, fmt.Sprintf(format, secret)) {
				k.fail(ruleNoLeak, "card data reached the %s", place)
			}
		}
	}
	if k.isLeftOn {
		k.fail(rulePrivate, "the card is still on after the stop")
	}
}
