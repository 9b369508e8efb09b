package engine

// This file decides who holds the card.

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"scardgw/scard"
)

var (
	errClientLeft = nak(scard.CodeBusy, errors.New("the client left before its command could start"))
	errNoSession  = nak(scard.CodeSessionEnded, errors.New("the client has no session, and only CT_ATR starts one (--require-atr)"))
)

// phase is what a session is doing.
type phase uint8

const (
	idle    phase = iota // between commands
	running              // a command
	ending               // the card is being switched off
)

// session is one client's use of the card.
type session struct {
	// Guarded by arbiter.mu.
	phase     phase
	client    *Client // nil once the holder's connection has closed
	peer      Peer
	idleSince time.Time // when the last command ended, or the connection closed
	hangUp    hangUp    // set when client becomes nil

	// These belong to whoever has taken the session out of its idle phase.
	power   powerUp // off until the card has been reset for this session
	card    cardNumber
	pending pendingResponse
	// isResetUnchecked says that the reader has not been asked for changes since the
	// reset. That is tried several times, so the card that answered may be another.
	isResetUnchecked bool
	// lastWasSecret keeps the data of the last command, and of its response, out of traces.
	lastWasSecret bool
}

// arbiter decides who holds the card. Clients wait in order.
type arbiter struct {
	idleTimeout   time.Duration
	resumeTimeout time.Duration // negative if a hang-up ends the session

	mu      sync.Mutex
	current *session
	queue   []*Client // each connection at most once
	// leaving holds the clients that have hung up and still have lines to run.
	leaving []*Client
	// lost holds, by identity, the sessions that ended while their client was away.
	lost map[string]lostSession
}

// request is a command's claim on the card.
type request struct {
	client   *Client
	deadline time.Time
	// mayStartSession is false if the command can only carry on a session.
	mayStartSession bool
}

// claim returns the client's session, and reports whether another connection
// was ahead of it. The caller then calls finish.
func (a *arbiter) claim(ctx context.Context, r request) (s *session, queued bool, err error) {
	c := r.client
	a.mu.Lock()
	if s := a.current; s != nil && s.client == c {
		s.phase = running
		a.mu.Unlock()
		return s, false, nil
	}
	isHeld := a.current != nil && a.current.client != nil
	queued = isHeld || len(a.queue) > 0
	a.queue = append(a.queue, c)
	a.mu.Unlock()
	defer a.leaveQueue(c)

	for {
		if queued && c.withdrawIfGivenUp() {
			return nil, queued, errClientLeft
		}
		s, retryAt, err := a.take(r)
		if s != nil || err != nil {
			return s, queued, err
		}
		if err := r.wait(ctx, retryAt); err != nil {
			return nil, queued, err
		}
	}
}

// wait returns when the card may have become free, or fails if the wait is over.
func (r request) wait(ctx context.Context, retryAt time.Time) error {
	select {
	case <-r.client.wakeUps:
	case <-time.After(min(time.Until(retryAt), time.Until(r.deadline))):
	case <-ctx.Done():
	}
	switch {
	case r.client.isGone():
		return errClientLeft
	case ctx.Err() != nil:
		return stoppedWaiting(context.Cause(ctx))
	case !time.Now().Before(r.deadline):
		return nak(scard.CodeBusy, fmt.Errorf("another client held the card for %s", r.client.engine.cfg.BusyTimeout))
	}
	return nil
}

func stoppedWaiting(cause error) error {
	return nak(scard.CodeUnreachable, fmt.Errorf("stopped waiting for the card: %w", cause))
}

// endOfWaitFor is how long holder's session may still pass to the request's client.
func (r request) endOfWaitFor(holder *Client) time.Time {
	if holder.hangUp.at.IsZero() {
		return r.client.opened.Add(hangUpGrace + time.Millisecond)
	}
	return r.deadline
}

// take gives a client the card if its turn has come, or else says when to look again.
func (a *arbiter) take(r request) (_ *session, retryAt time.Time, _ error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	c := r.client
	s := a.current
	if !r.mayStartSession && !a.mayYetResume(c) {
		c.mayResume = false
		return nil, retryAt, errNoSession
	}
	switch {
	case !r.mayStartSession && s.client != nil:
		return nil, r.endOfWaitFor(s.client), nil
	case a.queue[0] != c, a.hasUnsettledPredecessor(c):
		return nil, r.deadline, nil
	case s == nil:
		s = &session{}
	case s.phase != idle:
		return nil, r.deadline, nil
	case s.client != nil && time.Since(s.idleSince) < a.idleTimeout:
		return nil, s.idleSince.Add(a.idleTimeout), nil
	case r.mayStartSession && !a.isResumedBy(s, c):
		a.takeAway(s)
		s = &session{}
	}
	a.inheritLoss(c, s)
	c.mayResume = false
	s.phase = running
	s.client = c
	s.peer = c.peer
	a.current = s
	return s, retryAt, nil
}

func (a *arbiter) leaveQueue(c *Client) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.queue = slices.DeleteFunc(a.queue, func(other *Client) bool { return other == c })
	a.wakeNext()
}

func (a *arbiter) wakeNext() {
	if len(a.queue) > 0 {
		a.queue[0].wake()
	}
}

// finish ends a command, and frees the card unless the session has it powered.
func (a *arbiter) finish(s *session, result error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	c := s.client
	c.lastEndedSession = endsSession(result)
	if result == nil || c.lastEndedSession {
		c.loss = nil
	}
	s.phase = idle
	s.idleSince = time.Now()
	if s.power == off {
		a.current = nil
	}
	a.wakeNext()
}

// free ends a session whose card has been switched off.
func (a *arbiter) free() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.current = nil
	a.wakeNext()
}

// claimToClose claims the session that c's CT_CLOSE ends, if there is one.
func (a *arbiter) claimToClose(c *Client) *session {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.closeForPredecessors(c)
	switch s := a.current; {
	case s == nil, s.phase != idle:
		return nil
	case s.client == c:
		return s.beginEnding()
	case s.client == nil && s.hangUp.isFollowedBy(c):
		return s.beginEnding()
	}
	return nil
}

// claimExpired claims a session that has been silent or hung up for too long.
func (a *arbiter) claimExpired() *session {
	a.mu.Lock()
	defer a.mu.Unlock()
	s := a.current
	if s == nil || s.phase != idle {
		return nil
	}
	limit := powerOffAfter
	if s.client == nil {
		limit = a.resumeTimeout
	}
	if time.Since(s.idleSince) < limit {
		return nil
	}
	a.takeAway(s)
	return s.beginEnding()
}

// beginEnding claims s for a caller that switches the card off and calls free.
func (s *session) beginEnding() *session {
	s.phase = ending
	s.client = nil
	return s
}

func (a *arbiter) isVacant() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.current == nil
}

// describe fills in who holds the card, and how many wait for it.
func (a *arbiter) describe(state *State) {
	a.mu.Lock()
	defer a.mu.Unlock()
	state.Waiting = len(a.queue)
	if s := a.current; s != nil {
		state.Holder = s.peer.Name
		state.HolderGone = s.client == nil && s.phase != ending
	}
}
