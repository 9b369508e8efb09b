package memcard

import (
	"context"
	"errors"
	"log/slog"

	"scardgw/internal/trace"
)

// ErrOutOfReach means that a bus has refused an address before changing anything,
// because the reader might take it for a lower one. The card stays usable.
var ErrOutOfReach = errors.New("the card's pages read alike, so the reader may not reach beyond the first 256 bytes")

// ReachChecker is a [Bus] that can give [ErrOutOfReach].
type ReachChecker interface {
	// CheckReach is asked before a write to main memory, so that none of it is done
	// if its end would be refused.
	CheckReach(ctx context.Context, addr, n int) error
}

func checkReach(ctx context.Context, bus Bus, addr, n int) error {
	if checker, ok := bus.(ReachChecker); ok {
		return checker.CheckReach(ctx, addr, n)
	}
	return nil
}

// refuseOutOfReach turns [ErrOutOfReach] into a status word.
func refuseOutOfReach(ctx context.Context, data []byte, sw status, err error) ([]byte, status, error) {
	if !errors.Is(err, ErrOutOfReach) {
		return data, sw, err
	}
	trace.Warn(ctx, "refusing a memory card command", slog.String("cause", err.Error()))
	return nil, swRefused, nil
}
