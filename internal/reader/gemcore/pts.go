package gemcore

import (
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
func (s *slot) negotiate(ctx context.Context, pts iso7816.PPS) error {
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
	return fmt.Errorf("%w: %w", activation.ErrRateRefused, &statusError{status: r.status})
}

// judgeRate tells the rule for rates what became of each command. Only a failure
// that the firmware blames on the card counts.
func (s *slot) judgeRate(transmit transmitter) transmitter {
	return func(ctx context.Context, apdu []byte) ([]byte, error) {
		response, err := transmit(ctx, apdu)
		failed, hasStatus := errors.AsType[*statusError](err)
		isCardsFault := hasStatus && failed.cause == nil
		if err == nil || isCardsFault {
			s.rate.NoteExchange(ctx, err)
		}
		return response, err
	}
}

// checkFirstCommand comes before each command to a card. A negotiable card would
// take class FF right after its ATR for the start of a PTS request, so it is given
// a real one first.
func (s *slot) checkFirstCommand(ctx context.Context, class byte) error {
	switch {
	case !s.awaitsPTS || class != ptss:
		return nil
	case s.rate.IsRefused():
		return activation.ErrClassFF
	}
	s.awaitsPTS = false
	if err := s.negotiate(ctx, iso7816.PPS{Protocol: iso7816.T0, Speed: iso7816.DefaultSpeed}); err != nil {
		s.rate.Refuse(ctx, err)
		return fault.NotSent(fmt.Errorf("before a first command of class FF: %w", err))
	}
	return nil
}
