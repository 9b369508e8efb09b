// Package activation holds the rules and warnings that all readers share when
// they ready a processor card, so that a card is treated alike in each.
package activation

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"scardgw/internal/fault"
	"scardgw/internal/iso7816"
	"scardgw/internal/trace"
)

var (
	// ErrDamagedATR asks for another reset, and is the failure if that does not help.
	ErrDamagedATR = fmt.Errorf("%w: it is damaged, and differs from one reset to the next", fault.ErrNoATR)
	// ErrRateRefused marks a failed PPS, or a rate that card or reader did not take.
	ErrRateRefused = errors.New("the change of protocol or rate failed")
	// ErrClassFF is for a negotiable T=0 card that cannot be given a real PPS first.
	ErrClassFF = fmt.Errorf("%w: this card would take class FF for PPS, so send another command first", fault.ErrBadAPDU)
)

// CheckTCK accepts a wrong check byte only if the previous reset gave the same
// ATR: then the mistake is the card's own, and not the line's.
func CheckTCK(ctx context.Context, atr iso7816.ATR, previous []byte) error {
	if atr.Check != iso7816.CheckWrong {
		return nil
	}
	if !bytes.Equal(atr.Raw, previous) {
		return ErrDamagedATR
	}
	trace.Warn(ctx, "the card's ATR has a wrong check byte", trace.Hex("atr", atr.Raw))
	return nil
}

// WarnBaseRate says why a card is not run at the higher rate that it offers.
func WarnBaseRate(ctx context.Context, cause error) {
	trace.Warn(ctx, "staying at 9600 bps with this card", slog.String("cause", cause.Error()))
}

// CheckVoltage warns if the ATR names its supply voltages, and the reader's is
// not among them. The card is still used, as it has had that voltage already.
func CheckVoltage(ctx context.Context, atr iso7816.ATR, supplied iso7816.Class) {
	if !atr.Allows(supplied) {
		trace.Warn(ctx, "the card's ATR does not allow the reader's voltage, which may harm the card",
			slog.String("voltage", supplied.String()), trace.Hex("atr", atr.Raw))
	}
}

type giveUpKey struct{}

// WithGiveUp says when a silent reader must have been reported. Unlike a deadline,
// it does not stop a reader that answers. The zero time lifts it.
func WithGiveUp(ctx context.Context, giveUp time.Time) context.Context {
	return context.WithValue(ctx, giveUpKey{}, giveUp)
}

// HasTime reports whether a silent reader may be given another wait.
func HasTime(ctx context.Context, wait time.Duration) bool {
	giveUp, _ := ctx.Value(giveUpKey{}).(time.Time)
	return giveUp.IsZero() || time.Until(giveUp) > wait
}
