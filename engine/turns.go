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

// hangUpGrace is how long before a holder's hang-up is noticed its successor
// may already have connected. A connection older than that ran side by side
// with the holder, so it is another client, even from the same address.
const hangUpGrace = 250 * time.Millisecond

// session is one client's use of the card.
type session struct {
	// Guarded by turns.mu.
	client  *Client // nil once the holder has hung up
	peer    Peer
	claimed bool      // a command is running
	heard   time.Time // when the last command ended
	hungUp  time.Time
	closeBy *Client // a likely successor whose CT_CLOSE outran the hang-up

	// These belong to whoever has claimed the session.
	power powerUp // zero until the card has been reset for this session
	rest  rest
}

// passesTo reports whether c may carry on after the holder's hang-up.
func (s *session) passesTo(c *Client) bool {
	return c.peer.Identity != "" && c.peer.Identity == s.peer.Identity &&
		!c.opened.Before(s.hungUp.Add(-hangUpGrace))
}

// turns decides who holds the card. Clients wait in order.
type turns struct {
	busyTimeout, idleTimeout time.Duration

	mu      sync.Mutex
	current *session
	queue   []*Client // each connection at most once
}

// claim returns c's session, waiting for the card if another has it. The caller
// then calls pause or end.
func (t *turns) claim(ctx context.Context, c *Client, op scard.Op) (*session, error) {
	t.mu.Lock()
	if c.timedOut {
		c.timedOut = false
		if op == scard.OpData {
			t.mu.Unlock()
			return nil, &scard.Error{Code: scard.CodeSessionEnded, Cause: errors.New("the session timed out")}
		}
	}
	if s := t.current; s != nil && s.client == c {
		s.claimed = true
		t.mu.Unlock()
		return s, nil
	}
	t.queue = append(t.queue, c)
	t.mu.Unlock()
	defer t.leaveQueue(c)
	return t.wait(ctx, c)
}

func (t *turns) wait(ctx context.Context, c *Client) (*session, error) {
	deadline := time.Now().Add(t.busyTimeout)
	for {
		s, retryAt := t.take(c, deadline)
		if s != nil {
			return s, nil
		}
		if !time.Now().Before(deadline) {
			return nil, &scard.Error{Code: scard.CodeBusy, Cause: fmt.Errorf("another client held the card for %s", t.busyTimeout)}
		}
		select {
		case <-c.wake:
		case <-time.After(time.Until(retryAt)):
		case <-ctx.Done():
			return nil, &scard.Error{Code: scard.CodeUnreachable, Cause: fmt.Errorf("stopped waiting for the card: %w", context.Cause(ctx))}
		}
		if c.peer.Gone != nil && c.peer.Gone() {
			return nil, &scard.Error{Code: scard.CodeBusy, Cause: errors.New("the client left while it waited for the card")}
		}
	}
}

// take gives c the card if its turn has come, or else says when to look again.
func (t *turns) take(c *Client, deadline time.Time) (*session, time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.current
	switch {
	case t.queue[0] != c || s != nil && s.claimed:
		return nil, deadline
	case s == nil:
		s = &session{}
	case s.client != nil:
		if idleAt := s.heard.Add(t.idleTimeout); time.Now().Before(idleAt) {
			return nil, slices.MinFunc([]time.Time{idleAt, deadline}, time.Time.Compare)
		}
		s.client.timedOut = true
		s = &session{}
	case !s.passesTo(c):
		s = &session{}
	}
	s.client, s.peer, s.claimed, s.closeBy = c, c.peer, true, nil
	t.current = s
	return s, time.Time{}
}

func (t *turns) leaveQueue(c *Client) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.queue = slices.DeleteFunc(t.queue, func(other *Client) bool { return other == c })
	t.wakeNext()
}

func (t *turns) wakeNext() {
	if len(t.queue) > 0 {
		select {
		case t.queue[0].wake <- struct{}{}:
		default:
		}
	}
}

// pause ends a command and keeps the session.
func (t *turns) pause(s *session) {
	t.mu.Lock()
	defer t.mu.Unlock()
	s.claimed, s.heard = false, time.Now()
	t.wakeNext()
}

// end frees the card of a claimed session.
func (t *turns) end(s *session) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.current == s {
		t.current = nil
	}
	t.wakeNext()
}

// claimToClose claims the session that c's CT_CLOSE ends, if there is one.
func (t *turns) claimToClose(c *Client) *session {
	t.mu.Lock()
	defer t.mu.Unlock()
	c.timedOut = false
	s := t.current
	switch {
	case s == nil:
	case s.client == c, s.client == nil && !s.claimed && s.passesTo(c):
		s.claimed = true
		return s
	case s.client != nil && c.peer.Identity == s.peer.Identity:
		s.closeBy = c
	}
	return nil
}

// hangUp leaves c's session for a successor. If none can come, it returns the
// session, claimed, to be ended.
func (t *turns) hangUp(c *Client) *session {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.current
	if s == nil || s.client != c {
		return nil
	}
	s.client, s.hungUp = nil, time.Now()
	if c.peer.Identity == "" || s.closeBy != nil && s.passesTo(s.closeBy) {
		s.claimed = true
		return s
	}
	t.wakeNext()
	return nil
}

// claimSilent takes the session away from a holder that has been silent for d.
func (t *turns) claimSilent(d time.Duration) *session {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.current
	if s == nil || s.claimed || time.Since(s.heard) < d {
		return nil
	}
	if s.client != nil {
		s.client.timedOut = true
	}
	s.client, s.claimed = nil, true
	return s
}

func (t *turns) vacant() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.current == nil
}

func (t *turns) snapshot() (holder string, gone bool, waiting int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if s := t.current; s != nil {
		holder, gone = s.peer.Name, s.client == nil
	}
	return holder, gone, len(t.queue)
}
