package printer

// This file is the part of a turn that gets a connection. Network printers differ in
// when they close one and whether they take two, so the gateway learns that as it goes.

import (
	"slices"
	"time"

	"scardgw/internal/printer/link"
)

// habit is what a printer has been seen to do with a connection.
type habit uint8

const (
	unknownHabit     habit = iota
	hangsUp                // when told that nothing follows, which is worth waiting for
	hangsUpAfterAJob       // without being told, so each job needs a connection
	keepsItOpen            // so a client need not stay for a hang-up
	takesAnother           // and reads the next beside it, so turns that follow closely share one
)

func (h habit) hangsUp() bool { return h == hangsUp || h == hangsUpAfterAJob }

// noteHangUp learns from a printer that has closed a connection in good order.
func (p *Printer) noteHangUp(c *connection) {
	switch {
	case c.isEnded:
		p.lastRetiredSign = time.Now()
		if !p.habit.hangsUp() {
			p.habit = hangsUp
		}
	case c.jobEnd > 0 && c.jobEnd == c.written && time.Since(c.lastActive) < hangUpWithin:
		p.habit = hangsUpAfterAJob
	}
}

// clear waits for a hang-up, because a printer takes one connection at a time.
func (t *turn) clear() phase {
	p := t.printer
	last := p.conn
	if last.isOpen() && !last.isEnded {
		last.retiredAt = time.Time{}
		t.use(last)
		return serving
	}
	for t.mayWaitOn(last, maxHold) && !t.hasWaitedFor(last) {
		t.await()
	}
	return connecting
}

// hasWaitedFor reports whether the next connection may be opened beside last.
func (t *turn) hasWaitedFor(last *connection) bool {
	switch habit := t.printer.habit; {
	case habit == takesAnother:
		return t.alarm.hasPassed(headStart, last.retiredAt)
	case habit.hangsUp():
		return t.alarm.hasPassed(2*hangUpWithin, last.lastActive)
	}
	return t.alarm.hasPassed(hangUpWithin, last.lastActive)
}

// mayWaitOn reports whether a connection is still open, and this phase may last up to limit.
func (t *turn) mayWaitOn(c *connection, limit time.Duration) bool {
	return c.isOpen() && t.sender.intake.ctx.Err() == nil && !t.alarm.hasPassed(limit, t.began)
}

// waitAgain is for a printer that turns a second connection away while it finishes the first.
func (t *turn) waitAgain() phase {
	p := t.printer
	for t.mayWaitOn(p.conn, longSilence) {
		t.await()
	}
	p.conn.close()
	return connecting
}

func (t *turn) connect() phase {
	p := t.printer
	if p.conn != nil && p.conn.closed != nil {
		p.await(p.conn.closed, time.Time{})
	}
	var conn link.Conn
	var err error
	p.unlocked(func() { conn, err = p.link.Open(t.sender.intake.ctx) })
	if err != nil && p.conn.isOpen() {
		return turnedAway
	}
	if err != nil {
		return t.fail(err)
	}
	t.use(p.newConnection(conn))
	isUnsure := p.lastTurnFailed || (p.conn.isOpen() && p.habit != takesAnother)
	if isUnsure && !t.conn.IsWire {
		return watching
	}
	return t.beginServing()
}

func (t *turn) beginServing() phase {
	t.printer.keepOlder(t.printer.conn)
	t.printer.conn = t.conn
	return serving
}

// mayPassOn reports whether the next turn may have this connection, if it comes soon.
// Two that a printer reads side by side could change the jobs' order.
func (t *turn) mayPassOn() bool {
	if t.entry != nil || t.sender.stoppedShort {
		return false // the half job would swallow the next
	}
	if t.conn.sentText {
		return false // it may be half a command, or a question whose reply is yet to come
	}
	return t.printer.habit == takesAnother && len(t.conn.owed()) == 0
}

func (t *turn) use(c *connection) {
	if c.owner != t.sender {
		if c.owner != nil {
			c.owner.wake.raise()
		}
		c.owner = t.sender
		c.sentText = false
	}
	t.conn = c
	t.delivered = c.written
	t.lastProgress = time.Now()
	t.sender.conn = c
}

func (t *turn) watch() phase {
	p := t.printer
	for t.mayWaitOn(t.conn, probation) {
		t.await()
	}
	switch {
	case !p.conn.isOpen():
	case !t.conn.isOpen():
		t.conn.close()
		t.conn = nil
		return turnedAway
	case !p.habit.hangsUp():
		p.habit = takesAnother
	}
	return t.beginServing()
}

// keepOlder leaves a connection open beside the next, since a printer that replies
// to a closed one is reset, and forgets what it has not read.
func (p *Printer) keepOlder(c *connection) {
	const maxOlder = 8
	p.older = slices.DeleteFunc(append(p.older, c), func(c *connection) bool { return !c.isOpen() })
	if len(p.older) > maxOlder {
		popFront(&p.older).close()
	}
}
