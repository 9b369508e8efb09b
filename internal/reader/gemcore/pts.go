package gemcore

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"scardgw/internal/activation"
	"scardgw/internal/fault"
	"scardgw/internal/iso7816"
)

// ptss starts a PTS request.
const ptss = 0xFF

// fastest keeps the card's F, and lowers D to one of Table 1, which has 1 to 16
// in powers of two.
func fastest(offered iso7816.Speed, limit int) iso7816.Speed {
	f := max(offered&0xF0, 0x10) // codes 0 and 1 are both 372
	for speed := f | 5; speed > f; speed-- {
		if rate := speed.Rate(); speed.D() <= offered.D() && rate > iso7816.BaseRate && rate <= limit {
			return speed
		}
	}
	return iso7816.DefaultSpeed
}

// negotiate uses manual PTS. The automatic kind knows no limit, prefers T=1 to
// the card's first offer, and has been seen to break cards.
func (s *slot) negotiate(ctx context.Context, a powerUpResult, pts iso7816.PPS) error {
	// The firmware takes PTS0 to PCK, so CFG stands in place of PTSS.
	args := pts.Bytes()
	args[0] = cfgManualPTS | s.opts.Voltage.class()
	r, err := s.commands.call(ctx, s.powerRequest(args...))
	switch {
	case err != nil:
		return fmt.Errorf("sending PTS: %w", err)
	case r.status == statusOK:
		return nil
	case errors.Is(r.resetError(), fault.ErrNoCard):
		return r.resetError()
	}
	s.slowATR = a.Raw
	return fmt.Errorf("%w: %w: %w", fault.ErrUnsupported, activation.ErrRateRefused, &statusError{status: r.status})
}

// watchFirstCommand watches a card's first command at a negotiated rate. Some cards agree
// to a rate that they cannot keep, and the firmware has no way to show that
// sooner. Such a card stays at 9600 bps from its next reset.
func (s *slot) watchFirstCommand(transmit transmitter, atr []byte) transmitter {
	return func(ctx context.Context, apdu []byte) ([]byte, error) {
		response, err := transmit(ctx, apdu)
		if failed, ok := errors.AsType[*statusError](err); ok && failed.cause == nil {
			s.slowATR = atr
		} else if err == nil {
			s.transmit = transmit
		}
		return response, err
	}
}

// checkFirstCommand comes before each command to a card. A negotiable card would
// take class FF right after its ATR for the start of a PTS request, so it is given
// a real one first.
func (s *slot) checkFirstCommand(ctx context.Context, class byte) error {
	a := s.awaitsPTS
	switch {
	case a == nil || class != ptss:
		return nil
	case bytes.Equal(a.Raw, s.slowATR):
		return activation.ErrClassFF
	}
	s.awaitsPTS = nil
	if err := s.negotiate(ctx, *a, iso7816.PPS{Protocol: iso7816.T0, Speed: iso7816.DefaultSpeed}); err != nil {
		return fault.NotSent(fmt.Errorf("before a first command of class FF: %w", err))
	}
	return nil
}
