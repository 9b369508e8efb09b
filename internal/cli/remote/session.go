// Package remote is one session with the card behind a gateway, as the client
// commands hold it: it always releases the card, lets a command finish after an
// interrupt, and sorts failures by whether the card may have run the command.
package remote

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"scardgw/internal/carddata/explain"
	"scardgw/internal/sdk"
	"scardgw/scard"
)

// The kinds of failure. Any other is a [*scard.Error] for a command that the
// card did not get.
var (
	// ErrBadOption is a mistake in the [Options].
	ErrBadOption = errors.New("bad option")
	// ErrConnect means that no command reached the gateway.
	ErrConnect = errors.New("cannot connect")
	// ErrUnknown means that the card may have run the command, or ran it and
	// its reply was lost. It takes precedence over a NAK in the same error.
	ErrUnknown = errors.New("the outcome is unknown")
	// ErrStatus means that the card's status word was not a success.
	ErrStatus = errors.New("the card did not report success")
	// ErrInterrupted means that the context ended between two commands.
	ErrInterrupted = errors.New("interrupted")
)

// kindError gives an error a kind without changing its text.
type kindError struct{ kind, err error }

func (e *kindError) Error() string   { return e.err.Error() }
func (e *kindError) Unwrap() []error { return []error{e.kind, e.err} }

// interruptGrace is how long a command may go on after an interrupt. It covers a
// gateway's answer to a busy or missing card.
const interruptGrace = sdk.Patience

// Session is a connection to a gateway, for one goroutine.
type Session struct {
	client     *scard.Client
	addr       string
	timeout    time.Duration
	hasStarted bool // a command has been sent
	usesT1     bool // the last ATR ruled out T=0
}

// NewSession takes over a client. Messages name the gateway as addr, and timeout
// bounds the wait for each reply.
func NewSession(client *scard.Client, addr string, timeout time.Duration) *Session {
	return &Session{client: client, addr: addr, timeout: timeout}
}

// ATR resets the card and returns its answer to reset.
func (s *Session) ATR(ctx context.Context) ([]byte, error) {
	atr, err := s.call(ctx, s.client.ATR)
	s.noteATR(atr)
	return atr, err
}

func (s *Session) noteATR(atr []byte) {
	card, _ := explain.ATR(atr) // an ATR that is unreadable names no protocol
	s.usesT1 = card.Processor != nil && card.Processor.T0 == nil
}

// Transmit sends one APDU, once, and returns the data and the status word. As a
// session's first command, it comes with the CT_ATR that a gateway may require.
func (s *Session) Transmit(ctx context.Context, apdu []byte) ([]byte, error) {
	if s.hasStarted {
		return s.call(ctx, func(ctx context.Context) ([]byte, error) { return s.client.Transmit(ctx, apdu) })
	}
	return s.call(ctx, func(ctx context.Context) ([]byte, error) {
		atr, response, err := s.client.ResetAndTransmit(ctx, apdu)
		s.noteATR(atr)
		return response, err
	})
}

// Close releases the card and hangs up. After a plain hang-up a gateway would keep
// the card, with its verified PIN, for the next connection from this address.
func (s *Session) Close() error {
	defer s.client.Close()
	if err := s.client.Release(context.Background()); err != nil {
		return fmt.Errorf("releasing the card: %w", err)
	}
	return nil
}

func (s *Session) call(ctx context.Context, send func(context.Context) ([]byte, error)) ([]byte, error) {
	if ctx.Err() != nil {
		return nil, ErrInterrupted
	}
	bounded, cancel := context.WithTimeout(context.WithoutCancel(ctx), s.timeout)
	defer cancel()
	stop := context.AfterFunc(ctx, func() { time.AfterFunc(interruptGrace, cancel) })
	defer stop()

	first := !s.hasStarted
	s.hasStarted = true
	var payload []byte
	var err error
	if first {
		// Or the gateway would carry on a session that an "nc" left open.
		err = s.client.Release(bounded)
	}
	if err == nil {
		payload, err = send(bounded)
	}
	switch nak, isNAK := errors.AsType[*scard.Error](err); {
	case err == nil, isNAK && provesNotRun(nak.Code):
		return payload, err
	case isNAK:
		return nil, &kindError{ErrUnknown, err}
	case first && isAlert(err):
		// In TLS 1.3 a client learns only now that its certificate was refused.
		return nil, connectError(s.addr, err, true)
	case errors.Is(err, context.Canceled):
		err = fmt.Errorf("no reply within %s of the interrupt", interruptGrace)
	case errors.Is(err, context.DeadlineExceeded):
		err = fmt.Errorf("no reply within %s (--timeout)", s.timeout)
	case first: // how a gateway turns a client away
		err = fmt.Errorf("%w (check the port, whether the gateway wants --tls or --tls-cert, and its --allow list)", err)
	}
	return nil, fmt.Errorf("%w: %w", ErrUnknown, err)
}

// provesNotRun reports whether a code promises that the card did not get the command.
// One from a later release promises nothing.
func provesNotRun(code scard.Code) bool {
	return code != scard.CodeExchangeFailed && slices.Contains(scard.Codes(), code)
}
