package history

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// rule is something that users are promised.
type rule string

const (
	ruleOnce       rule = "nothing runs twice, or after a NAK other than 22"
	ruleRightCard  rule = "no command reaches the wrong card"
	ruleBatch      rule = "a 21 or 22 ends its batch"
	ruleRequireATR rule = "with require-atr, only CT_ATR starts a session"
	ruleWithdrawn  rule = "a waiting command never runs once its client has given up"
	ruleCleanClose rule = "a close with no reply unread is no reset"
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
	ruleNoWait     rule = "no job waits for a client that has none"
	ruleAsker      rule = "each answer reaches its asker"
	ruleStale      rule = "a question that has timed out is never sent"
)

type breach struct {
	rule   rule
	detail string
}

func (b breach) String() string { return string(b.rule) + ": " + b.detail }

type verdict struct {
	breaches []breach
	seen     map[string]int // how often each situation came up
}

func (v verdict) breaks(r rule) bool {
	return slices.ContainsFunc(v.breaches, func(b breach) bool { return b.rule == r })
}

func (v verdict) String() (text string) {
	for _, b := range v.breaches {
		text += b.String() + "\n"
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
	// forPrinter is the most of its text that the printer may get, and piece what it got.
	forPrinter string
	piece      *piece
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

// checker holds the clients of one slot to the rules on cards, or all clients to
// the rules on printing.
type checker struct {
	*history
	*verdict
	*slot
	conns   []*conn
	lines   []*line // by connection, and in order within each
	linesOf map[*conn][]*line
	byID    map[int]*line
	// neighbour is the other slot of the same device, if there is one.
	neighbour *checker
	paper     []*piece
	shifted   []*piece // see shiftedQuestions
}

func check(h *history) verdict {
	all := &checker{history: h, verdict: &verdict{seen: map[string]int{}}, conns: h.conns, linesOf: map[*conn][]*line{}}
	var ofSlots []*checker
	for reader, s := range h.slots {
		k := &checker{history: h, verdict: all.verdict, slot: s, linesOf: all.linesOf, byID: map[int]*line{}}
		for _, c := range h.conns {
			if c.reader == reader {
				k.conns = append(k.conns, c)
				k.pairReplies(c)
			}
		}
		k.pairRuns()
		ofSlots = append(ofSlots, k)
		all.lines = append(all.lines, k.lines...)
	}
	if h.hardware == twoSlots {
		ofSlots[0].neighbour, ofSlots[1].neighbour = ofSlots[1], ofSlots[0]
	}
	for _, k := range ofSlots {
		k.findDueTimes()
	}
	for _, k := range ofSlots {
		k.checkCard()
	}
	all.checkPrinting()
	all.checkLeaks()
	all.checkCloses()
	return *all.verdict
}

func (k *checker) checkCard() {
	for _, l := range k.lines {
		k.checkReply(l)
		k.checkRun(l)
		k.checkProgress(l)
	}
	k.checkPrivacy()
	if k.isLeftOn {
		k.fail(rulePrivate, "the card is still on after the stop")
	}
}

func (k *checker) fail(r rule, format string, args ...any) {
	k.breaches = append(k.breaches, breach{r, fmt.Sprintf(format, args...)})
}

// wasInterrupted reports whether the gateway stopped, or cut a client off, before
// all of an item had come.
func (k *checker) wasInterrupted(s *sent, c *conn) bool {
	return s.began != never && min(k.stopped, c.cutOff) < s.came
}

func (k *checker) newLine(s *sent, c *conn) *line {
	l := &line{sent: s, conn: c, reply: message{at: never}}
	switch isUnfinished := s.isCut() && s.came == never; {
	case !s.isCardLine() && (s.kind != kindName || isUnfinished || k.wasInterrupted(s, c)):
		l.forPrinter = masked(s.text)
	case isUnfinished && s.kind != kindName:
		cut := *s
		cut.kind, cut.came = kindInvalid, c.hungUp()
		if s.kind == kindClose && s.arrived >= len(strings.TrimSpace(s.text)) {
			cut.kind = kindClose
		}
		if s.arrived <= len(cardWords) {
			cut.came = never
		}
		l.sent, l.forPrinter = &cut, cardWords
	case k.wasInterrupted(s, c):
		l.forPrinter = cardWords
	}
	return l
}

// pairReplies gives each card line the next frame, as a client would.
func (k *checker) pairReplies(c *conn) {
	frames, _, _ := splitReplies(c.writes)
	for _, s := range c.sent {
		l := k.newLine(s, c)
		if l.getsFrame() && len(frames) > 0 {
			l.reply, frames = frames[0], frames[1:]
		}
		k.lines, k.linesOf[c], k.byID[s.id] = append(k.lines, l), append(k.linesOf[c], l), l
	}
	for _, extra := range frames {
		k.fail(ruleReplies, "%s was sent %+q, which answers nothing", c, extra.text)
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
	for _, c := range k.conns {
		var lastDone time.Duration
		for _, l := range k.linesOf[c] {
			l.due = max(l.came, lastDone)
			if l.getsFrame() {
				lastDone = max(lastDone, k.done(l))
			}
		}
	}
}

// frameFor returns the ACK that a CT_DATA earns on a card.
func frameFor(it item, card int) string {
	text := response(card, insVerify, it.id)
	if strings.Contains(it.text, fmt.Sprintf("%X", command(insDebit, it.id))) {
		text = response(card, insDebit, it.id)
	}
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
	case l.reply.at < l.came && !l.isCut():
	case !l.isAcked():
		k.seen[fmt.Sprintf("NAK %02X", l.code())]++
		isRight = len(l.reply.text) == 2
	case l.kind == kindATR:
		atr := k.atrOf(card)
		isRight = l.reply.text == string([]byte{ack, byte(len(atr))})+atr && card < len(k.cards) && k.cards[card].overlaps(l.due, l.reply.at)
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

// powerUp is how long the gateway may take to get a card ready. On a GemCore it
// also resets the card in the other slot, to watch it.
func (s settings) powerUp() time.Duration {
	if s.hardware == twoSlots {
		return 600 * ms
	}
	return 200 * ms
}

// lookTime is how long the gateway may take to ask the reader for the card. It cannot
// tell a card that goes in meanwhile from one that went in just before the line came.
const lookTime = 30 * ms

func (k *checker) checkRun(l *line) {
	r := l.run
	if r == nil {
		return
	}
	k.seen["commands run"]++
	k.seen["commands run "+k.wayIn(l.conn)]++
	k.checkSession(l)
	if code := l.code(); code != 0 && code != 0x22 {
		k.fail(ruleOnce, "%s ran, and got NAK %02X", l, code)
	}
	if r.at > l.reply.at {
		k.fail(ruleOnce, "%s ran after its reply", l)
	}
	switch wentIn := k.cards[r.card].from; {
	case wentIn > l.came && k.wasUnseen(r.card):
		k.seen["commands run on a card that a GemCore could not see go in"]++
	case wentIn > l.came+lookTime:
		k.fail(ruleRightCard, "%s ran on card %d, which went in after the line came", l, r.card)
	case wentIn > l.came:
		k.seen["commands run on a card that went in before the gateway could look"]++
	}
	if r.at > l.due+k.busy+k.powerUp() {
		k.fail(ruleWaiting, "%s ran after %s", l, r.at-l.due)
	}
	if r.at > l.conn.reset+k.sendTime() {
		k.fail(ruleReset, "%s ran %s after the reset", l, r.at-l.conn.reset)
	}
	if fin := l.conn.lateFIN(); fin != never && r.at > max(fin, l.due)+k.powerUp() {
		k.fail(ruleWithdrawn, "%s ran %s after the close", l, r.at-fin)
	}
}

func (k *checker) wayIn(c *conn) string {
	switch {
	case c.isSerial():
		return "over a serial line"
	case k.usesTLS:
		return "over TLS"
	case c.path.ackDelay > 0:
		return "with Nagle's algorithm"
	case c.path.delay > 0:
		return "over a link with delay"
	}
	return "over loopback"
}

// checkCloses finds bytes that a client never asked for, and so left unread.
func (k *checker) checkCloses() {
	for _, c := range k.conns {
		hasReply := len(c.writes) > 0 && c.writes[0].at <= c.reset
		if c.reset < min(c.closed, c.cutOff) && !c.meantReset && !hasReply {
			k.fail(ruleCleanClose, "the close of %s became a reset", c)
		}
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
}
