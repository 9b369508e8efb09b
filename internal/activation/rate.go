package activation

import (
	"context"
	"errors"
	"fmt"

	"scardgw/internal/fault"
)

// Rate is the rule for a card that offers more than 9600 bps. If it fails the
// change of rate, or its first command after that, it stays at 9600 bps until it
// is taken out. The zero value is for a card that has failed nothing.
type Rate struct {
	card  any
	state rateState
}

type rateState uint8

const (
	allowed  rateState = iota
	unproven           // raised, and the card has not answered since
	retrying           // refused, and the reset that follows is under way
	refused
)

// For says which card is in, by any comparable value. Another card starts afresh,
// except that a card may give another ATR after a refusal.
func (r *Rate) For(card any) {
	if card != r.card && r.state != retrying {
		r.state = allowed
	}
	r.card = card
}

// IsRefused reports whether the card must stay at 9600 bps.
func (r *Rate) IsRefused() bool { return r.state == refused || r.state == retrying }

// IsUnproven reports whether the card has yet to answer at a raised rate.
func (r *Rate) IsUnproven() bool { return r.state == unproven }

// Refuse keeps the card at 9600 bps, and warns the first time.
func (r *Rate) Refuse(ctx context.Context, cause error) {
	if !r.IsRefused() {
		WarnBaseRate(ctx, cause)
		r.state = refused
	}
}

// NoteStart follows each reset, and says whether it has raised the rate.
func (r *Rate) NoteStart(isRaised bool) {
	switch {
	case isRaised:
		r.state = unproven
	case r.state == unproven:
		r.state = allowed
	}
}

// NoteExchange takes the outcome of an exchange with the card. Some cards agree
// to a rate that they cannot keep, which shows only in the first one.
func (r *Rate) NoteExchange(ctx context.Context, err error) {
	switch {
	case r.state != unproven:
	case err == nil:
		r.state = allowed
	default:
		r.Refuse(ctx, err)
	}
}

// Reset calls reset, and once more at 9600 bps if it fails with [ErrRateRefused].
func (r *Rate) Reset(ctx context.Context, reset func() (atr []byte, err error)) ([]byte, error) {
	atr, err := reset()
	if errors.Is(err, ErrRateRefused) && !r.IsRefused() {
		WarnBaseRate(ctx, err)
		r.state = retrying
		atr, err = reset()
	}
	if r.state == retrying {
		r.state = refused
	}
	if errors.Is(err, ErrRateRefused) {
		err = fmt.Errorf("%w: %w", fault.ErrUnsupported, err)
	}
	if errors.Is(err, fault.ErrUnsupported) {
		r.state = allowed // 9600 bps did not help, and a lost message may have been the cause
	}
	return atr, err
}
