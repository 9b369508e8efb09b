package engine

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"scardgw/internal/iso7816"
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
	// engine asks before it gives the card to a client that has had to wait.
	Gone func() bool
}

// Client is one connection's access to the card, for one goroutine at a time.
type Client struct {
	engine *Engine
	peer   Peer
	log    *slog.Logger
	opened time.Time
	wake   chan struct{}

	timedOut bool // it lost its session and has not been told; guarded by turns.mu
}

// Connect registers a connection. The caller must Close the client.
func (e *Engine) Connect(peer Peer) *Client {
	return &Client{
		engine: e,
		peer:   peer,
		log:    e.cfg.Logger.With("client", peer.Name),
		opened: time.Now(),
		wake:   make(chan struct{}, 1),
	}
}

// Close tells the engine that the connection has ended.
func (c *Client) Close() {
	if s := c.engine.turns.hangUp(c); s != nil {
		c.engine.endSession(context.Background(), s)
	}
}

// Do runs a command and returns the payload for [scard.AppendReply]. Every
// error is a [*scard.Error], and CT_CLOSE never fails.
//
// The context only ends a wait for the card. A command that has begun runs to
// its end or to the command time-out, so that its outcome is known.
func (c *Client) Do(ctx context.Context, cmd scard.Command) ([]byte, error) {
	e := c.engine
	ctx = trace.With(ctx, c.log, trace.Options{Force: cmd.Debug, ShowData: e.cfg.LogCardData})
	trace.Step(ctx, "command", slog.String("operation", cmd.Op.String()))
	switch {
	case cmd.Op == scard.OpClose:
		if s := e.turns.claimToClose(c); s != nil {
			e.endSession(ctx, s)
		}
		return nil, nil
	case cmd.Op == scard.OpData && len(cmd.APDU) < 4:
		return nil, &scard.Error{Code: scard.CodeBadLength, Cause: errors.New("the APDU is shorter than a header")}
	case cmd.Op != scard.OpData && cmd.Op != scard.OpATR:
		return nil, &scard.Error{Code: scard.CodeBadOperation}
	}

	giveUp := time.Now().Add(answerWithin)
	s, err := e.turns.claim(ctx, c, cmd.Op)
	if err != nil {
		return nil, err
	}
	if least := time.Now().Add(leastEffort); giveUp.Before(least) {
		giveUp = least
	}
	payload, err := e.run(context.WithoutCancel(ctx), s, cmd, giveUp)
	if s.power == 0 {
		e.turns.end(s)
	} else {
		e.turns.pause(s)
	}
	return payload, err
}

// run does a command's work on the reader. It leaves s.power at zero if the
// session is over.
func (e *Engine) run(ctx context.Context, s *session, cmd scard.Command, giveUp time.Time) ([]byte, error) {
	st := e.station
	if cmd.Op == scard.OpATR {
		s.power = 0
	}
	if err := st.acquire(giveUp); err != nil {
		return nil, refusal(err)
	}
	defer st.unlock()

	var atr []byte
	var err error
	if s.power == 0 {
		s.rest = rest{}
		if atr, s.power, err = st.reset(ctx, giveUp, e.cfg.CommandTimeout); err != nil {
			return nil, refusal(err)
		}
		if cmd.Op == scard.OpATR {
			return atr, nil
		}
	} else if err := st.poll(ctx); err != nil {
		// The session stays, so that the first command to find a card again
		// learns that it is not the card it knew.
		return nil, refusal(err)
	}
	if s.power != st.power {
		s.power = 0
		st.powerOff(ctx)
		return nil, &scard.Error{Code: scard.CodeSessionEnded, Cause: errors.New("the card was out of reach, and may have been swapped")}
	}
	if response, ok := s.rest.serve(cmd.APDU); ok {
		return response, nil
	}
	response, err := e.transmit(ctx, s, cmd.APDU)
	if err != nil {
		return nil, err
	}
	return s.rest.keep(response), nil
}

func (e *Engine) transmit(ctx context.Context, s *session, apdu []byte) ([]byte, error) {
	if iso7816.CarriesCode(apdu) {
		trace.Conceal(ctx)
	}
	bounded, cancel := context.WithTimeout(ctx, e.cfg.CommandTimeout)
	response, err := e.station.reader.Transmit(bounded, apdu)
	cancel()
	// Traced afterwards: only the slot knows if a memory card's code is in it.
	trace.Bytes(ctx, "APDU", apdu[:4], apdu[4:])
	if err == nil && (len(response) < 2 || len(response) > iso7816.MaxResponse) {
		err = fmt.Errorf("the reader returned a response of %d bytes", len(response))
	}
	switch {
	case err == nil:
		data := len(response) - 2
		trace.Bytes(ctx, "response", nil, response[:data])
		if trace.On(ctx) {
			trace.Step(ctx, "status word", trace.Hex("sw", response[data:]))
		}
		return response, nil
	case errors.Is(err, ErrBadAPDU):
		return nil, &scard.Error{Code: scard.CodeBadLength, Cause: err}
	case errors.Is(err, ErrNotSent) && errors.Is(err, ErrReaderBusy):
		return nil, refusal(err)
	}
	e.station.fail(ctx, err)
	if errors.Is(err, ErrNotSent) && (errors.Is(err, ErrNoCard) || errors.Is(err, ErrUnreachable)) {
		return nil, refusal(err)
	}
	s.power = 0
	if errors.Is(err, ErrNotSent) {
		return nil, &scard.Error{Code: scard.CodeSessionEnded, Cause: err}
	}
	return nil, &scard.Error{Code: scard.CodeExchangeFailed, Cause: err}
}

// refusal gives the NAK for a failure that kept the command from the card.
func refusal(err error) error {
	code := scard.CodeUnreachable
	switch {
	case errors.Is(err, ErrWrongReader):
		code = scard.CodeWrongReader
	case errors.Is(err, ErrUnreachable):
	case errors.Is(err, ErrReaderBusy):
		code = scard.CodeBusy
	case errors.Is(err, ErrNoCard):
		code = scard.CodeNoCard
	case errors.Is(err, ErrUnsupported):
		code = scard.CodeUnsupported
	case errors.Is(err, ErrNoATR):
		code = scard.CodeNoATR
	}
	return &scard.Error{Code: code, Cause: err}
}
