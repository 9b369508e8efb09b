package engine

// This file is the part of the arbiter that carries a session, or the news of
// its end, from a connection that hangs up to the next one of the same client.

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"scardgw/scard"
)

const (
	// hangUpGrace is how long before a hang-up is seen its successor may already
	// have connected. A connection older than that ran side by side with the one
	// that hung up, so it is another client, even from the same address.
	hangUpGrace = 250 * time.Millisecond
	// minLossMemory is how long a client that gave up on a command is told that
	// its session is over, however short the resume time-out is.
	minLossMemory = time.Minute
	// maxLosses bounds the identities whose lost sessions are remembered.
	maxLosses = 1 << 14
)

// hangUp is the end of a connection's input.
type hangUp struct {
	identity string
	serial   uint64
	at       time.Time
	gaveUp   bool // the client did not wait for a reply
}

func (c *Client) hangUpAt(at time.Time) hangUp {
	return hangUp{identity: c.peer.Identity, serial: c.serial, at: at}
}

// isFollowedBy reports whether c may be the same client, connecting again.
func (h hangUp) isFollowedBy(c *Client) bool {
	isNext := c.serial > h.serial && !c.opened.Before(h.at.Add(-hangUpGrace))
	return isNext && h.identity != "" && h.identity == c.peer.Identity
}

// loss records a session that ended without CT_CLOSE, so that its client's next
// CT_DATA can get NAK 21.
type loss struct {
	card  cardNumber // the session's; any other card means NAK 21
	cause lossCause
}

// lossCause is what the client had done when its session ended.
type lossCause uint8

const (
	// afterHangUp has the same card reset in silence, so that clients which connect
	// once for each command can take turns.
	afterHangUp   lossCause = iota
	afterSilence            // is reported to that connection
	afterGivingUp           // is reported even if connections end before they are told
)

// mustReport reports whether the same card means NAK 21 too.
func (l *loss) mustReport() bool { return l.cause != afterHangUp }

// lostSession is a loss that waits for its client to connect again.
type lostSession struct {
	loss
	hangUp  hangUp
	expires time.Time
}

// isResumedBy reports whether s has been left by a connection that c follows.
func (a *arbiter) isResumedBy(s *session, c *Client) bool {
	isWaiting := s.client == nil && time.Since(s.idleSince) < a.resumeTimeout
	return isWaiting && c.mayResume && s.hangUp.isFollowedBy(c)
}

// mayYetResume reports whether the current session can still pass to c. Its
// holder may have lines to run, or its hang-up may not have been seen yet.
func (a *arbiter) mayYetResume(c *Client) bool {
	s := a.current
	switch {
	case s == nil, s.phase == ending, !c.mayResume, a.resumeTimeout < 0:
		return false
	case s.client == nil:
		return a.isResumedBy(s, c)
	case s.client.hangUp.at.IsZero():
		return s.client.hangUpAt(time.Now()).isFollowedBy(c)
	}
	return s.client.hangUp.isFollowedBy(c)
}

// takeAway notes that s ends without its client's CT_CLOSE.
func (a *arbiter) takeAway(s *session) {
	if s.client != nil {
		s.client.loss = &loss{card: s.card, cause: afterSilence}
		return
	}
	a.rememberLoss(s.card, s.hangUp, s.idleSince)
}

func (a *arbiter) rememberLoss(card cardNumber, h hangUp, closed time.Time) {
	lost := lostSession{
		loss:    loss{card: card, cause: afterHangUp},
		hangUp:  h,
		expires: closed.Add(a.resumeTimeout),
	}
	if h.gaveUp {
		lost.cause = afterGivingUp
		lost.expires = closed.Add(max(a.resumeTimeout, minLossMemory))
	}
	if h.identity == "" || !time.Now().Before(lost.expires) {
		return
	}
	if len(a.lost) >= maxLosses {
		a.forgetOlderHalf()
	}
	a.lost[h.identity] = lost
}

func (a *arbiter) forgetOlderHalf() {
	all := slices.SortedFunc(maps.Values(a.lost), func(x, y lostSession) int { return x.expires.Compare(y.expires) })
	for _, lost := range all[:len(all)/2] {
		delete(a.lost, lost.hangUp.identity)
	}
}

// takeLoss removes and returns the loss of the connection that c follows, if any.
func (a *arbiter) takeLoss(c *Client) *loss {
	lost, ok := a.lost[c.peer.Identity]
	if !ok || !lost.hangUp.isFollowedBy(c) {
		return nil
	}
	delete(a.lost, c.peer.Identity)
	if !time.Now().Before(lost.expires) {
		return nil
	}
	return &lost.loss
}

// inheritLoss passes the loss of its last connection to c, which has just got s.
func (a *arbiter) inheritLoss(c *Client, s *session) {
	lost := a.takeLoss(c)
	if lost != nil && s.power == off && c.loss == nil {
		c.loss = lost
	}
}

// hasUnsettledPredecessor reports whether a connection that c follows has hung
// up on a NAK 21 or 22. It closes at once, and only then is it known whether the
// client has seen that NAK or c must repeat it.
func (a *arbiter) hasUnsettledPredecessor(c *Client) bool {
	return slices.ContainsFunc(a.leaving, func(old *Client) bool { return old.lastEndedSession && old.hangUp.isFollowedBy(c) })
}

// begin starts a command of c, unless what became of its earlier ones refuses it.
func (a *arbiter) begin(c *Client, op scard.Op) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	defer a.wakeNext()
	if c.hasWithdrawn && op != scard.OpClose {
		return errClientLeft
	}
	c.lastEndedSession = false
	switch {
	case op != scard.OpData:
		c.loss = nil // the client starts anew, so it needs no word of the loss
	case c.loss != nil && c.loss.mustReport():
		c.loss = nil
		c.lastEndedSession = true
		return errTimedOut
	}
	return nil
}

// closeForPredecessors applies the CT_CLOSE of c to the connections that c
// follows. A session that still has lines to run ends after them.
// A hang-up may be seen later than this CT_CLOSE.
func (a *arbiter) closeForPredecessors(c *Client) {
	a.takeLoss(c)
	others := slices.Concat(a.leaving, a.queue)
	if s := a.current; s != nil && s.client != nil {
		others = append(others, s.client)
	}
	for _, old := range others {
		if old.peer.Identity == c.peer.Identity && c.serial > cmp.Or(old.closedBy, old).serial {
			old.closedBy = c
		}
	}
}

// isClosedBySuccessor reports whether the connection that follows c has sent CT_CLOSE.
func (c *Client) isClosedBySuccessor() bool {
	return c.closedBy != nil && c.hangUp.isFollowedBy(c.closedBy)
}

func (a *arbiter) noteHangUp(c *Client, at time.Time, gaveUp bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if c.hangUp.at.IsZero() {
		a.leaving = append(a.leaving, c)
		c.hangUp = c.hangUpAt(at)
	}
	if gaveUp {
		c.hangUp.gaveUp = true
		c.wake()
	}
}

// withdrawIfGivenUp is for a command that others have kept waiting. If its client
// has given up, and so may be trying again, none of its commands runs from now on.
func (c *Client) withdrawIfGivenUp() bool {
	a := c.engine.arbiter
	a.mu.Lock()
	defer a.mu.Unlock()
	c.hasWithdrawn = c.hangUp.gaveUp
	return c.hasWithdrawn
}

// disconnect leaves c's session, or its loss, for a successor. If the session
// cannot be carried on, disconnect claims and returns it, to be ended.
func (a *arbiter) disconnect(c *Client) *session {
	a.mu.Lock()
	defer a.mu.Unlock()
	defer a.wakeNext()
	a.leaving = slices.DeleteFunc(a.leaving, func(other *Client) bool { return other == c })
	s := a.current
	if s == nil || s.client != c {
		a.leaveLoss(c)
		return nil
	}
	s.client = nil
	s.hangUp = c.hangUp
	s.idleSince = time.Now()
	switch {
	case c.isClosedBySuccessor():
		return s.beginEnding()
	case c.peer.Identity == "", a.resumeTimeout < 0:
		a.takeAway(s)
		return s.beginEnding()
	}
	return nil
}

// leaveLoss keeps what c, which is closing, has not learnt of its last session.
func (a *arbiter) leaveLoss(c *Client) {
	switch {
	case c.isClosedBySuccessor():
	case c.loss != nil:
		h := c.hangUp
		h.gaveUp = h.gaveUp || c.loss.cause == afterGivingUp
		a.rememberLoss(c.loss.card, h, time.Now())
	case c.lastEndedSession && c.hangUp.gaveUp:
		a.rememberLoss(0, c.hangUp, time.Now())
	}
	c.loss = nil
	c.lastEndedSession = false
}
