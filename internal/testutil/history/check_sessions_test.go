package history

// This file holds the rules on which card, in which state, a command may find.

import (
	"slices"
	"time"
)

const (
	// successorLead is how long before a hang-up the next connection may be opened.
	successorLead = 250 * ms
	// patientFIN is how soon after its last input a client half-closes, if it still
	// waits for replies.
	patientFIN = 250 * ms
	// lossMemory is how long a client that gave up is told of a lost session, at least.
	lossMemory = time.Minute
)

func (k *checker) any(match func(*line) bool) bool { return slices.ContainsFunc(k.lines, match) }

// reached is when a line was at the card, or never.
func (l *line) reached() time.Duration {
	switch _, ok := l.card(); {
	case !ok:
		return never
	case l.run != nil:
		return l.run.at
	}
	return l.reply.at
}

func (l *line) isBetween(a, b *line) bool { return a.id < l.id && l.id < b.id }

// lateFIN is when a client closed its sending side, if "nc -N" would have been sooner.
func (c *conn) lateFIN() time.Duration {
	if c.fin > c.lastInput+patientFIN {
		return c.fin
	}
	return never
}

// gaveUp is when a client showed that it no longer waits for a reply, or never.
func (k *checker) gaveUp(c *conn) time.Duration {
	at := min(c.reset, c.lateFIN())
	if slices.ContainsFunc(k.linesOf[c], func(l *line) bool { return l.usesCard() && l.came < at && at < l.reply.at }) {
		return at
	}
	return never
}

// released is when a connection had hung up, and its last line was over.
func (k *checker) released(c *conn) time.Duration {
	at := c.hungUp()
	for _, l := range k.linesOf[c] {
		if l.getsFrame() {
			at = max(at, k.done(l))
		}
	}
	return at
}

func (k *checker) isShared(c *conn) bool {
	return slices.ContainsFunc(k.conns, func(other *conn) bool { return other.address == c.address && other.app != c.app })
}

func follows(next, old *conn) bool {
	return next.address == old.address && next.opened >= max(old.opened, old.hungUp()-successorLead)
}

// checkPrivacy looks at each two commands between which the card was not reset.
func (k *checker) checkPrivacy() {
	for i := 1; i < len(k.runs); i++ {
		before, after := k.runs[i-1], k.runs[i]
		a, b := k.byID[before.id], k.byID[after.id]
		if before.card != after.card || before.powerUp != after.powerUp || a == nil || b == nil || a.run == nil || b.run == nil {
			continue
		}
		if a.conn != b.conn {
			k.seen["sessions carried on"]++
		}
		if why := k.whyResetIsDue(a, b); why != "" {
			k.fail(rulePrivate, "%s found the card as %s left it, though %s", b, a, why)
		}
	}
}

func (k *checker) whyResetIsDue(a, b *line) string {
	endsIt := func(l *line) bool {
		resets := l.kind == kindClose && l.came < l.conn.cutOff || l.kind == kindATR && l.isAcked() || l.endsSession()
		if a.conn == b.conn {
			return resets && l.conn == a.conn && a.id <= l.id && l.id < b.id
		}
		return resets && (l.conn == a.conn && l.id >= a.id || l.conn == b.conn && l.id < b.id && l.due > a.run.at)
	}
	closesForIt := func(l *line) bool {
		isFirst := l.due < b.came && !k.mayLieUnread(l) || l.conn == b.conn && l.id < b.id
		return l.kind == kindClose && l.conn.opened > a.conn.opened && follows(l.conn, a.conn) && l.came > a.came && isFirst
	}
	switch {
	case k.any(endsIt):
		return "that session had ended"
	case a.conn == b.conn:
		return ""
	case !follows(b.conn, a.conn) || b.run.at < a.conn.hungUp():
		return "it is another client"
	case k.any(closesForIt):
		return "a later connection had sent CT_CLOSE"
	case k.resume == 0 || k.firstUse(b.conn) > k.lastUse(b)+k.resume:
		return "the time to carry on was over"
	}
	return ""
}

// firstUse is when a connection first asked for the card. That carries a session on,
// even if the other slot then keeps the line from running.
func (k *checker) firstUse(c *conn) time.Duration {
	return k.linesOf[c][slices.IndexFunc(k.linesOf[c], (*line).usesCard)].due
}

// lastUse is when another connection from the address of b last had a use for the card.
func (k *checker) lastUse(b *line) (at time.Duration) {
	for _, l := range k.lines {
		if l.conn != b.conn && l.conn.address == b.conn.address && l.usesCard() && l.came <= b.run.at {
			at = max(at, k.released(l.conn))
		}
	}
	return at
}

// lastAtCard returns the last line of the same client to reach a card before a
// time. Where apps share an address, the gateway can only go by the connection.
func (k *checker) lastAtCard(b *line, before time.Duration) (last *line) {
	isShared := k.isShared(b.conn)
	for _, l := range k.lines {
		isOwn := l.conn == b.conn || l.conn.app == b.conn.app && !isShared
		if isOwn && l.id < b.id && l.reached() <= before && (last == nil || l.reached() >= last.reached()) {
			last = l
		}
	}
	return last
}

// checkSession holds a command that ran to what its client knew of the card.
func (k *checker) checkSession(b *line) {
	k.checkBatch(b)
	if k.requireATR {
		k.checkStartedByATR(b)
	}
	a := k.lastAtCard(b, b.run.at)
	if a == nil || k.hasStartedAnew(a, b) {
		return
	}
	gaveUp := k.gaveUp(a.conn) != never
	memory := k.resume
	sawEmptySlot := k.any(func(l *line) bool {
		return l.conn.app == b.conn.app && l.code() == 0x10 && l.conn != a.conn && l.isBetween(a, b)
	})
	if gaveUp && !sawEmptySlot {
		memory = max(memory, lossMemory)
	}
	if a.conn != b.conn && b.run.at >= max(a.conn.hungUp(), a.reached())+memory {
		return
	}
	tookTurns := a.conn != b.conn && !gaveUp && k.any(func(l *line) bool {
		return l.conn.app != b.conn.app && l.usesCard() && l.came <= b.run.at && k.done(l) >= a.reached()
	})
	switch card, _ := a.card(); {
	case card != b.run.card && k.wasUnseen(b.run.card):
		k.seen["commands run on a card that a GemCore could not see go in"]++
	case card != b.run.card:
		k.fail(ruleRightCard, "%s ran on card %d, but %s knew card %d", b, b.run.card, a, card)
	case a.run != nil && a.run.powerUp != b.run.powerUp && !tookTurns:
		k.fail(ruleSession, "the card was reset between %s and %s", a, b)
	}
}

// wasUnseen reports whether a card took the place of one that was off, faster than
// a GemCore is polled. A reset switches it off too. The manual states that limit.
func (k *checker) wasUnseen(card int) bool {
	if k.hardware != twoSlots || card == 0 {
		return false
	}
	empty := period{k.cards[card-1].to, k.cards[card].from}
	isResetting := func(l *line) bool {
		if l.run != nil { // the first of a session resets the card
			before := k.lastAtCard(l, l.run.at)
			isFirst := before == nil || k.hasStartedAnew(before, l)
			return isFirst && empty.overlaps(l.run.at-k.powerUp(), l.run.at)
		}
		return l.kind == kindATR && l.isAcked() && empty.overlaps(l.reply.at-k.powerUp(), l.reply.at)
	}
	if k.wasOnWhenPulled[card-1] && !k.any(isResetting) {
		return false
	}
	limit := pollTime
	if k.neighbourBusyUntil(empty.to) >= empty.from {
		limit += k.powerUp()
	}
	return empty.to-empty.from < limit
}

// hasStartedAnew reports whether the client ended the session of a before b, or
// was told of its end.
func (k *checker) hasStartedAnew(a, b *line) bool {
	return k.any(func(l *line) bool {
		switch {
		case l.conn.app != b.conn.app, l.came > b.run.at, l.conn == b.conn && l.id >= b.id:
			return false
		case a.conn == b.conn && l.conn != b.conn:
			return false
		case l.kind == kindClose, l.kind == kindATR:
			return l.id > a.id || l.conn != a.conn && k.done(l) >= a.reached()
		}
		wasTold := l.conn == b.conn || l.reply.at <= k.gaveUp(l.conn)
		return l.endsSession() && wasTold && (l.id >= a.id || l.conn != a.conn && l.reply.at >= a.reached())
	})
}

// ownStart returns the last line of b's connection before b that started a
// session or ended one, or nil.
func (k *checker) ownStart(b *line) (last *line) {
	for _, l := range k.linesOf[b.conn] {
		if l.id < b.id && (l.kind == kindClose || l.endsSession() || l.kind == kindATR && l.code() != 0x20) {
			last = l
		}
	}
	return last
}

// checkStartedByATR needs no clock, and has no exception for a slow batch or a hang-up.
func (k *checker) checkStartedByATR(b *line) {
	k.seen["commands run with require-atr"]++
	var lastPower time.Duration // the card was reset after this
	for _, r := range k.runs {
		if r.at <= b.run.at && (r.card != b.run.card || r.powerUp != b.run.powerUp) {
			lastPower = r.at
		}
	}
	isStart := func(l *line) bool {
		card, isKnown := l.card()
		isRightCard := card == b.run.card || !isKnown
		return l.kind == kindATR && l.code() == 0 && isRightCard && l.came <= b.run.at && l.reply.at >= lastPower
	}
	own := k.ownStart(b)
	switch {
	case own != nil && isStart(own):
	case own != nil && own.kind == kindATR && own.isAcked():
		k.fail(ruleRequireATR, "%s ran, but not on the card as %s left it", b, own)
	case !k.any(func(l *line) bool { return l.conn != b.conn && follows(b.conn, l.conn) && isStart(l) }):
		k.fail(ruleRequireATR, "%s ran outside a session", b)
	}
}
