package tda8006

import (
	"context"
	"errors"
	"fmt"
	"time"

	"scardgw/engine"
	"scardgw/internal/activation"
	"scardgw/internal/fault"
	"scardgw/internal/iso7816"
	"scardgw/internal/t0"
)

// ptss starts a PTS request.
const ptss = 0xFF

// slot is an [engine.Slot]. Its uint64 fields are values of presence.epoch,
// which is never zero once the dialog has been synced.
type slot struct {
	dialog *dialog
	index  int
	opts   Options

	reportedEpoch uint64 // at the last Status or Reset
	poweredEpoch  uint64 // at the last Reset; zero after a failure or PowerOff

	protocol     iso7816.Protocol
	rate         activation.Rate // knows the card by its epoch
	awaitsPTS    bool            // the card is negotiable, and has had nothing since its ATR
	offeredSpeed iso7816.Speed
}

func (s *slot) presence() presence { return s.dialog.slots[s.index] }

// Status asks for a sign of life. Its frame number shows whether a presence
// frame was lost before it.
func (s *slot) Status(ctx context.Context) (engine.Presence, error) {
	if _, err := s.dialog.commandWithRetry(ctx, ctlAlive); err != nil {
		return engine.NoCard, err
	}
	now, before := s.presence(), s.reportedEpoch
	s.reportedEpoch = now.epoch
	switch {
	case !now.hasCard:
		return engine.NoCard, nil
	case now.epoch != before:
		return engine.NewCard, nil
	}
	return engine.SameCard, nil
}

func (s *slot) PowerOff(ctx context.Context) error {
	s.poweredEpoch = 0
	// A card error can only say that the card is off already.
	if _, err := s.dialog.commandWithRetry(ctx, opDisconnect.on(s.index)); err != nil {
		return fmt.Errorf("switching the card off: %w", err)
	}
	return nil
}

func (s *slot) Transmit(ctx context.Context, apdu []byte) ([]byte, error) {
	if s.protocol == iso7816.T0 {
		return t0.Transmit(ctx, s.exchangeTPDU, apdu)
	}
	// The firmware reads the fifth byte as P3 under T=1 too (IV.3.3). It would
	// cut a command whose length is coded in any other way.
	parsed, err := iso7816.ParseAPDU(apdu)
	switch {
	case err != nil:
		return nil, err
	case parsed.Extended:
		return nil, fmt.Errorf("%w: a TDA8006 cannot carry an extended APDU under T=1", fault.ErrBadAPDU)
	case headerLen+len(apdu) > maxCommand:
		return nil, fmt.Errorf("%w: a TDA8006 carries at most %d bytes", fault.ErrBadAPDU, maxCommand-headerLen)
	case len(parsed.Data) == 0 && parsed.Ne > 0:
		return s.exchange(ctx, opRequest, apdu)
	}
	return s.exchange(ctx, opSend, apdu)
}

func (s *slot) exchangeTPDU(ctx context.Context, tpdu t0.TPDU) ([]byte, error) {
	if s.awaitsPTS && tpdu.Header[0] == ptss {
		if err := s.useUpPTS(ctx); err != nil {
			return nil, err
		}
	}
	op := opSend
	if tpdu.Expect > 0 {
		op = opRequest
	}
	response, err := s.exchange(ctx, op, tpdu.Bytes())
	if err != nil {
		return nil, err
	}
	// The firmware lets no other SW1 through (error S).
	n := len(response) - 2
	isSW1 := response[n]&0xF0 == 0x60 || response[n]&0xF0 == 0x90
	if n > tpdu.Expect || !isSW1 {
		s.poweredEpoch = 0
		return nil, fmt.Errorf("%w: the response does not fit the T=0 command", errDamaged)
	}
	return response, nil
}

// exchange sends one command to the card that Reset powered.
func (s *slot) exchange(ctx context.Context, op control, command []byte) ([]byte, error) {
	if err := s.checkCard(ctx); err != nil {
		return nil, fault.NotSent(err)
	}
	// The firmware grants a card more time without telling the host.
	r, err := s.dialog.command(ctx, op.on(s.index), command, timeLeft(ctx))
	if why, refused := errors.AsType[refusal](err); refused {
		if why != refusedParity && headerLen+len(command) > maxReply {
			return nil, fmt.Errorf("%w: %d bytes are too many: %w", fault.ErrBadAPDU, len(command), err)
		}
		return nil, fault.NotSent(err)
	}
	var response []byte
	if err == nil {
		// "No card" is not ErrNotSent here: it may have left with the command.
		response, err = r.result()
	}
	if err == nil && len(response) < 2 {
		err = errors.New("the response has no status word")
	}
	if errors.Is(err, fault.ErrBadAPDU) {
		return nil, err
	}
	s.rate.NoteExchange(ctx, err)
	if err == nil {
		s.awaitsPTS = false
		return response, nil
	}
	s.poweredEpoch = 0
	return nil, fmt.Errorf("exchanging with the card: %w", err)
}

// checkCard fails unless the card is as Reset left it.
func (s *slot) checkCard(ctx context.Context) error {
	if err := s.dialog.ensureSynced(ctx); err != nil {
		return err
	}
	switch now := s.presence(); {
	case !now.hasCard:
		return fault.ErrNoCard
	case now.epoch != s.poweredEpoch:
		return errors.New("the card is off, or may have been swapped")
	}
	return nil
}

// timeLeft bounds a wait for a card, also if the context has no deadline.
func timeLeft(ctx context.Context) time.Duration {
	if deadline, ok := ctx.Deadline(); ok {
		return time.Until(deadline)
	}
	return engine.DefaultCommandTimeout
}
