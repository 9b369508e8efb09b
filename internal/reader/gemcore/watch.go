package gemcore

// This file lets one slot's card be followed while the other slot works.

import (
	"context"
	"errors"
)

// Watch powers a card that nobody is using, so that Status can tell if it leaves.
// The other slot's command waits for this, so the card is neither read nor readied.
func (s *slot) Watch(ctx context.Context) error {
	s.transmit = nil
	s.memory = nil
	if err := s.powerAnyCard(ctx); err != nil {
		return err
	}
	s.transmit = func(context.Context, []byte) ([]byte, error) { return nil, errNotReset }
	return nil
}

// powerAnyCard gives a card only such power-ups as detection would.
func (s *slot) powerAnyCard(ctx context.Context) error {
	if s.CardType == "" {
		err := s.powerProcessor(ctx)
		if !mayBeMemory(err) || s.opts.Voltage == Voltage3 {
			return err
		}
	}
	b := bus{slot: s}
	err := b.powerUpAs(ctx, typeInterpreter)
	if err != nil && !endsSearch(err) { // firmware without the interpreter
		return b.powerUpAs(ctx, typeI2C)
	}
	return err
}

func (s *slot) powerProcessor(ctx context.Context) error {
	if err := s.powerDownAs(ctx, typeProcessor); err != nil {
		return err
	}
	a, err := s.powerUp(ctx)
	if err != nil || a.status == statusOK {
		return err
	}
	// After a complaint about the ATR, the firmware may have cut the power.
	stat, err := s.cardStatus(ctx)
	if err == nil && stat&statPowered == 0 {
		return errors.New("the reader refuses the card")
	}
	return err
}

// OnPause has f run between the steps of a reset, where the other slot may be polled.
func (s *slot) OnPause(f func()) { s.onPause = f }

func (s *slot) pause() {
	if s.onPause != nil {
		s.onPause()
	}
}
