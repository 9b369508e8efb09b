package engine

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"scardgw/internal/trace"
	"scardgw/scard"
)

// Peer says who is behind a connection.
type Peer struct {
	// Name is for logs and for State.
	Name string
	// Identity is the same for connections that may carry on each other's
	// session after a hang-up. If it is empty, a hang-up ends the session.
	Identity string
	// Gone, if set, reports whether the connection is known to be dead. The
	// engine asks after each wait, and last just before an APDU goes to the card.
	Gone func() bool
}

// Client is one connection's access to the card. Arrival and HangUp may be called
// at any time, and the other methods by one goroutine at a time.
type Client struct {
	engine  *Engine
	peer    Peer
	log     *slog.Logger
	opened  time.Time
	serial  uint64        // higher for a later connection
	wakeUps chan struct{} // for a command that waits for the card

	commandsDone atomic.Uint64 // CT_ATR and CT_DATA
	// startedOn is the card that the last command to start without a wait found.
	// It was in before that command came, even if no poll had shown it yet.
	startedOn cardNumber
	// noATR is the failure of the last command, if that was a CT_ATR that got NAK 03.
	noATR error

	// Guarded by arbiter.mu.
	loss             *loss
	mayResume        bool   // another connection's session; true until its own first one, or a NAK 21
	lastEndedSession bool   // the last command got NAK 21 or 22
	hasWithdrawn     bool   // it gave up while others kept a command of its waiting
	hangUp           hangUp // zero while its input goes on
	// closedBy is the newest connection that has sent CT_CLOSE and may follow this one.
	closedBy *Client
}

// Connect registers a connection. The caller must Close the client.
func (e *Engine) Connect(peer Peer) *Client {
	return &Client{
		engine:    e,
		peer:      peer,
		log:       e.cfg.Logger.With("client", peer.Name),
		opened:    time.Now(),
		serial:    e.connections.Add(1),
		wakeUps:   make(chan struct{}, 1),
		mayResume: true,
	}
}

// HangUp tells the engine that the connection's input ended at a time, though
// commands may still be running or to come. From then on a new connection with
// the same identity is its successor, whose CT_CLOSE counts.
//
// With gaveUp, the client has left without waiting for a reply. A command that
// other connections keep from the card then gets NAK 20, as do all after it. The
// successor gets the session or NAK 21, and never a card that was reset in silence.
// A later call can add gaveUp, and changes nothing else.
func (c *Client) HangUp(at time.Time, gaveUp bool) {
	c.engine.arbiter.noteHangUp(c, at, gaveUp)
}

// Close tells the engine that the connection has ended.
func (c *Client) Close() {
	c.HangUp(time.Now(), false)
	if s := c.engine.arbiter.disconnect(c); s != nil {
		c.engine.endSession(context.Background(), s)
	}
}

func (c *Client) isGone() bool { return c.peer.Gone != nil && c.peer.Gone() }

func (c *Client) wake() {
	select {
	case c.wakeUps <- struct{}{}:
	default:
	}
}

// Arrival ties a command to the card that was in when its line came.
type Arrival struct {
	// Unread is how long the line may have lain unread. It is taken off the time
	// that the command may wait, and if none is left the reply is NAK 20.
	Unread time.Duration

	card         cardNumber
	commandsDone uint64
}

// Arrival returns the arrival of a line that comes now.
func (c *Client) Arrival() Arrival {
	return Arrival{card: c.engine.slot.cardNumber(), commandsDone: c.commandsDone.Load()}
}

// Do runs a command that has just come, and returns the payload for
// [scard.AppendReply]. Every error is a [*scard.Error], and CT_CLOSE never fails.
//
// The context only ends a wait for the card. A command that has begun runs to
// its end or to the command time-out, so that its outcome is known.
func (c *Client) Do(ctx context.Context, cmd scard.Command) ([]byte, error) {
	return c.DoArrived(ctx, cmd, c.Arrival())
}

// DoArrived is Do for a command that may have waited behind the client's earlier
// ones. A CT_DATA gets NAK 21 if the card has been changed since its arrival.
func (c *Client) DoArrived(ctx context.Context, cmd scard.Command, arrival Arrival) ([]byte, error) {
	e := c.engine
	ctx = trace.With(ctx, c.log, trace.Options{Force: cmd.Debug, ShowData: e.cfg.LogCardData})
	trace.Step(ctx, "command", slog.String("operation", cmd.Op.String()))
	noATR := c.noATR
	c.noATR = nil
	if cmd.Op == scard.OpClose {
		_ = e.arbiter.begin(c, cmd.Op) // nothing refuses CT_CLOSE
		if s := e.arbiter.claimToClose(c); s != nil {
			e.endSession(ctx, s)
		}
		return nil, nil
	}
	defer c.commandsDone.Add(1)
	if err := e.check(cmd, arrival); err != nil {
		return nil, err
	}
	if err := e.arbiter.begin(c, cmd.Op); err != nil {
		return nil, err
	}

	came := time.Now().Add(-arrival.Unread)
	deadline := came.Add(e.cfg.BusyTimeout)
	s, queued, err := e.arbiter.claim(ctx, request{
		client:          c,
		deadline:        deadline,
		mayStartSession: cmd.Op == scard.OpATR || !e.cfg.RequireATR,
	})
	if err != nil {
		return nil, err
	}
	x := execution{
		Command:  cmd,
		client:   c,
		slot:     e.slot,
		session:  s,
		came:     came,
		deadline: deadline,
		card:     arrival.card,
		giveUp:   time.Now().Add(max(minCommandTime, answerWithin-time.Since(came))),

		endOfWait: func() error { return context.Cause(ctx) },
	}
	cameInBatch := arrival.commandsDone != c.commandsDone.Load()
	if cameInBatch {
		x.noATR = noATR
	}
	switch {
	case queued:
		x.delay = byOthers
	case arrival.Unread > 0, cameInBatch:
		x.delay = byItself
	}
	payload, err := x.run(context.WithoutCancel(ctx))
	if cmd.Op == scard.OpATR && scard.CodeOf(err) == scard.CodeNoATR {
		c.noATR = err
	}
	e.arbiter.finish(s, err)
	return payload, err
}

// check refuses a command that cannot run whoever holds the card.
func (e *Engine) check(cmd scard.Command, arrival Arrival) error {
	switch {
	case cmd.Op != scard.OpData && cmd.Op != scard.OpATR:
		return nak(scard.CodeBadOperation, nil)
	case cmd.Op == scard.OpData && len(cmd.APDU) < 4:
		return nak(scard.CodeBadLength, errors.New("the APDU is shorter than a header"))
	case arrival.Unread > e.cfg.BusyTimeout:
		return nak(scard.CodeBusy, fmt.Errorf("the line may have lain unread for %s", arrival.Unread.Round(time.Millisecond)))
	}
	return nil
}
