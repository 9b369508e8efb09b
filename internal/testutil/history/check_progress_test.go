package history

// This file holds the rules that a gateway breaks by refusing or dawdling.

import (
	"slices"
	"time"
)

const (
	// refusalTime is when a missing card or ATR and a busy card must be reported.
	refusalTime = 4 * time.Second
	// hangTime is how long it may take to give up on a card that has fallen silent.
	hangTime = 12 * time.Second
	// resetTime is how soon the reset for a lost job follows the last reply.
	resetTime = 100 * ms
	// fastestHand is the least time for a change of cards that gives 21 and not 22.
	fastestHand = 200 * ms
	// catchUpTime is how long a line may still count as part of a backlog.
	catchUpTime = 250 * ms
	// pollTime is how long the gateway may take to see a change in an idle slot.
	pollTime = 300 * ms
)

// wasEmpty reports whether the slot was empty at any time in a period.
func (k *checker) wasEmpty(from, to time.Duration) bool {
	return !slices.ContainsFunc(k.cards, func(card stay) bool { return card.from < from && to < card.to })
}

// mayMeetFastSwap reports whether the slot was empty too shortly before a line for the
// gateway to look. The last answer of the card, such as an ATR, counts from when it was read.
func (k *checker) mayMeetFastSwap(l *line, until time.Duration) bool {
	return k.wasEmpty(l.due-fastestHand-lookTime, until)
}

// done is when a card line was over, at the latest.
func (k *checker) done(l *line) time.Duration {
	switch {
	case l.kind == kindClose:
		return l.due
	case l.reply.at != never:
		return l.reply.at
	}
	started := min(l.conn.reset, l.conn.cutOff, k.stopped, l.reached())
	end := started + k.powerUp() + k.think
	if k.hangsOn(l.id) || k.mayMeetFastSwap(l, end) {
		return end + hangTime
	}
	return end
}

// heldUntil returns the last time, up to a limit, at which another connection than
// that of l may have had the card.
func (k *checker) heldUntil(l *line, limit time.Duration) (until time.Duration) {
	for _, other := range k.lines {
		if other.conn == l.conn || !other.usesCard() || other.came > limit {
			continue
		}
		end := k.done(other)
		// The other slot can come between a line's reset, which starts a session, and its command.
		if other.code() != 0x20 || k.neighbourBusyUntil(end) > other.due {
			end = max(end, min(end+k.idle, k.released(other.conn), k.nextClose(other)))
		}
		until = max(until, min(end, limit))
	}
	return max(until, k.neighbourBusyUntil(limit))
}

// neighbourBusyUntil returns the last time, up to a limit, at which the device may
// have worked for its other slot.
func (k *checker) neighbourBusyUntil(limit time.Duration) (until time.Duration) {
	if k.neighbour == nil {
		return 0
	}
	for _, l := range k.neighbour.lines {
		if l.usesCard() && l.due <= limit {
			until = max(until, min(k.neighbour.done(l), limit))
		}
	}
	return until
}

func (k *checker) nextClose(after *line) time.Duration {
	for _, l := range k.linesOf[after.conn] {
		if l.id > after.id && l.kind == kindClose {
			return l.due
		}
	}
	return never
}

// over is when the gateway no longer owes a connection anything.
func (k *checker) over(c *conn) time.Duration { return min(c.reset, c.cutOff, k.stopped) }

// mayLieUnread reports whether an item came while its client's queue was full, or
// before the gateway could catch up.
func (k *checker) mayLieUnread(l *line) bool {
	if len(l.conn.sent[0].text) <= queueLimit {
		return false
	}
	wasDown := slices.ContainsFunc(k.outages, func(o downtime) bool { return l.began < o.to+dialTime })
	return wasDown || l.began <= l.conn.sent[0].came+catchUpTime
}

func (k *checker) checkProgress(l *line) {
	if !l.getsFrame() || l.came == never {
		return
	}
	if k.mayLieUnread(l) {
		k.seen["lines behind a full queue"]++
		return
	}
	limit := l.due + refusalTime
	switch {
	case k.hangsOn(l.id) || l.code() == 0x22 || l.reply.at == never && k.mayMeetFastSwap(l, limit+k.think):
		limit += k.think + hangTime
	case l.code() == 0:
		limit += k.think
	}
	if min(l.reply.at, k.over(l.conn)) > limit {
		k.fail(ruleProgress, "%s had no reply after %s", l, limit-l.due)
	}
	if at := l.reached(); at != never && !k.wasEmpty(l.due, at) && at > max(l.due, k.heldUntil(l, at))+k.powerUp() {
		k.fail(ruleProgress, "%s waited %s for a card that was free", l, at-l.due)
	}
	if l.code() != 0 && l.reply.at < k.over(l.conn) && !k.hasCause(l) {
		k.fail(ruleProgress, "%s got NAK %02X", l, l.code())
	}
}

func (k *checker) hasCause(l *line) bool {
	if l.kind == kindInvalid {
		return l.code() == 0x12 || l.code() == 0x16
	}
	switch l.code() {
	case 0x03, 0x10:
		return k.wasEmpty(l.due, l.reply.at)
	case 0x20:
		if k.isCutOffSoon(l) {
			return true
		}
		if fin := l.conn.lateFIN(); fin <= l.reply.at && k.heldUntil(l, l.reply.at)+k.powerUp() >= fin {
			k.seen["commands withdrawn by a close"]++
			return true
		}
		hasWaited := l.reply.at >= l.due+k.busy || k.neighbourBusyUntil(l.reply.at) > l.due
		return hasWaited && l.reply.at <= k.heldUntil(l, l.reply.at)+k.powerUp()
	case 0x21:
		start := k.ownStart(l)
		lacksATR := k.requireATR && (start == nil || start.kind != kindATR || !start.isAcked() || k.any(func(atr *line) bool {
			return atr.kind == kindATR && atr.conn == l.conn && atr.isBetween(start, l) // and got 20
		}))
		return l.kind == kindData && (lacksATR || k.mayHaveLostSession(l))
	case 0x22:
		return k.hangsOn(l.id) || k.mayMeetFastSwap(l, l.reply.at)
	}
	return false
}

// isCutOffSoon reports whether a reply may be the last before the reset that tells
// of a lost job.
func (k *checker) isCutOffSoon(l *line) bool {
	hasPrinted := slices.ContainsFunc(l.conn.sent, func(s *sent) bool { return s.isJob() && s.began <= l.reply.at })
	return hasPrinted && k.lostJobs > 0 && k.over(l.conn) <= l.reply.at+resetTime
}

// mayHaveLostSession reports whether anything happened that ends a session, since
// the client last knew the card.
func (k *checker) mayHaveLostSession(b *line) bool {
	var knew time.Duration
	since := k.lastLook(b.came)
	a := k.lastAtCard(b, b.came)
	switch {
	case a != nil && a.conn == b.conn:
		knew, since = a.reached(), a.reached()
	case a != nil:
		knew, since = a.reached(), min(since, a.reached())
	}
	if start := k.ownStart(b); start != nil && start.kind == kindATR && k.wasEmpty(start.due, start.reply.at) {
		since = min(since, start.due) // a change during a reset leaves open which card answered
	}
	if a != nil && a.kind == kindATR {
		since = min(since, a.due)
	}
	// A session also starts with a line that fails while the card is being powered.
	for _, l := range k.lines {
		if l != b && l.usesCard() && l.conn.address == b.conn.address && l.came <= b.came && k.done(l) >= knew {
			since = min(since, max(knew, l.due))
		}
	}
	return k.wasEmpty(since, b.reply.at) || k.any(func(l *line) bool {
		switch {
		case !l.usesCard(), l.came > b.reply.at:
			return false
		case l.conn == b.conn:
			return l.id < b.id && l.endsSession() && k.mayBeInBatchOf(l, b)
		case k.done(l) < knew:
			return false
		}
		hasTakenOver := b.due-since >= k.idle
		missedReply := l.conn.address == b.conn.address && k.done(l) >= min(l.conn.left, l.conn.cutOff-resetTime, k.gaveUp(l.conn))
		return hasTakenOver || missedReply
	})
}

// lastLook returns a time whose card the gateway must know of at a later one. It
// cannot look while a command runs.
func (k *checker) lastLook(at time.Duration) time.Duration {
	look, lines := at-pollTime, k.lines
	if k.neighbour != nil {
		lines = slices.Concat(lines, k.neighbour.lines)
	}
	for _, l := range lines {
		if l.usesCard() && l.due < at && k.done(l) >= at-pollTime {
			look = min(look, l.due-fastestHand)
		}
	}
	return look
}
