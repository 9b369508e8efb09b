package engine

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"scardgw/scard"
)

var errClientLeft = nak(scard.CodeBusy, errors.New("the client left before its command could start"))

// session is one client's use of the card.
type session struct {
	// Guarded by arbiter.mu.
	client    *Client // nil once the holder's connection has closed
	peer      Peer
	inUse     bool      // a command is running, or the card is being switched off
	isEnding  bool      // the card is being switched off
	idleSince time.Time // when the last command ended, or the connection closed
	hangUp    hangUp    // set when client becomes nil

	// These belong to whoever has set inUse.
	power   powerUp // zero until the card has been reset for this session
	card    cardNumber
	pending pendingResponse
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

// claim returns c's session, waiting until deadline if another client has the
// card, and reports whether it had to wait for more than a power-off. The caller
// then calls finish.
func (a *arbiter) claim(ctx context.Context, c *Client, deadline time.Time) (s *session, waited bool, err error) {
	a.mu.Lock()
	if s := a.current; s != nil && s.client == c {
		s.inUse = true
		a.mu.Unlock()
		return s, false, nil
	}
	waited = len(a.queue) > 0 || a.current != nil && a.current.client != nil && !a.current.isEnding
	a.queue = append(a.queue, c)
	a.mu.Unlock()
	defer a.leaveQueue(c)
	s, err = a.await(ctx, c, deadline)
	return s, waited, err
}

func (a *arbiter) await(ctx context.Context, c *Client, deadline time.Time) (*session, error) {
	for {
		s, retryAt := a.take(c, deadline)
		if s != nil {
			return s, nil
		}
		select {
		case <-c.wake:
		case <-time.After(time.Until(retryAt)):
		case <-ctx.Done():
		}
		switch {
		case c.isGone():
			return nil, errClientLeft
		case ctx.Err() != nil:
			return nil, nak(scard.CodeUnreachable, fmt.Errorf("stopped waiting for the card: %w", context.Cause(ctx)))
		case !time.Now().Before(deadline):
			return nil, nak(scard.CodeBusy, fmt.Errorf("another client held the card for %s", c.engine.cfg.BusyTimeout))
		}
	}
}

// take gives c the card if its turn has come, or else says when to look again.
func (a *arbiter) take(c *Client, deadline time.Time) (*session, time.Time) {
	a.mu.Lock()
	defer a.mu.Unlock()
	s := a.current
	switch {
	case a.queue[0] != c, s != nil && s.inUse, a.hasUnsettledPredecessor(c):
		return nil, deadline
	case s == nil:
		s = &session{}
	case s.client != nil:
		if idleAt := s.idleSince.Add(a.idleTimeout); time.Now().Before(idleAt) {
			return nil, slices.MinFunc([]time.Time{idleAt, deadline}, time.Time.Compare)
		}
		a.takeAway(s)
		s = &session{}
	case !a.mayResume(s, c):
		a.takeAway(s)
		s = &session{}
	}
	a.inheritLoss(c, s)
	s.client, s.peer, s.inUse, c.hasHadSession = c, c.peer, true, true
	a.current = s
	return s, time.Time{}
}

func (a *arbiter) leaveQueue(c *Client) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.queue = slices.DeleteFunc(a.queue, func(other *Client) bool { return other == c })
	a.wakeNext()
}

func (a *arbiter) wakeNext() {
	if len(a.queue) > 0 {
		select {
		case a.queue[0].wake <- struct{}{}:
		default:
		}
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
	s.inUse, s.idleSince = false, time.Now()
	if s.power == 0 {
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
	s := a.current
	if s != nil && s.client == c {
		return s.beginEnding()
	}
	if s != nil && s.client == nil && !s.inUse && s.hangUp.isFollowedBy(c) {
		return s.beginEnding()
	}
	return nil
}

// claimExpired claims a session that has been silent or hung up for too long.
func (a *arbiter) claimExpired() *session {
	a.mu.Lock()
	defer a.mu.Unlock()
	s := a.current
	if s == nil || s.inUse {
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
	s.client, s.inUse, s.isEnding = nil, true, true
	return s
}

func (a *arbiter) isVacant() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.current == nil
}

func (a *arbiter) snapshot() (holder string, holderGone bool, waiting int) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if s := a.current; s != nil {
		holder, holderGone = s.peer.Name, s.client == nil && !s.isEnding
	}
	return holder, holderGone, len(a.queue)
}
