package cpucard

// This file agrees on protocol and rate with a card.

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"scardgw/internal/activation"
	"scardgw/internal/fault"
	"scardgw/internal/iso7816"
	"scardgw/internal/trace"
)

// terms are what holds between the host and a card.
type terms struct {
	atr      iso7816.ATR
	protocol iso7816.Protocol
	rate     int
	usedPPS  bool
}

// start readies a card that has just sent its ATR.
func (s *Slot) start(ctx context.Context, atr iso7816.ATR) ([]byte, error) {
	if s.known.kind != processorCard {
		activation.CheckVoltage(ctx, atr, iso7816.Class5V)
	}
	s.known.kind = processorCard
	s.lastKind = processorCard
	t, err := s.agree(ctx, atr)
	if errors.Is(err, fault.ErrUnsupported) && atr.Specific != nil && atr.Specific.Changeable {
		// A warm reset takes such a card to negotiable mode (7816-3, 6.3.1).
		warm, failure := s.listen(ctx, s.known.way, lateATRWait)
		switch {
		case failure == nil:
			t, err = s.agree(ctx, warm)
		case !errors.Is(failure, fault.ErrNoATR):
			err = failure
		}
	}
	if err != nil {
		return nil, err
	}
	trace.Step(ctx, "protocol chosen", slog.String("protocol", t.protocol.String()), slog.Int("rate", t.rate))
	s.known.rate.NoteStart(t.usedPPS && t.rate > iso7816.BaseRate)
	if t.protocol == iso7816.T0 {
		s.startT0(t)
	} else if err := s.startT1(ctx, t); err != nil {
		return nil, err
	}
	s.answeredAt = time.Now()
	return t.atr.Raw, nil
}

// agree brings card and reader to one protocol and rate.
func (s *Slot) agree(ctx context.Context, atr iso7816.ATR) (terms, error) {
	protocol, ok := atr.Choose()
	if !ok {
		return terms{}, fmt.Errorf("%w: the card speaks %s", fault.ErrUnsupported, protocol)
	}
	if atr.Specific != nil {
		return s.followFixedRate(ctx, atr, protocol)
	}
	t := terms{atr: atr, protocol: protocol, rate: iso7816.BaseRate}
	request := iso7816.PPS{Protocol: protocol, Speed: iso7816.DefaultSpeed}
	if !s.known.rate.IsRefused() {
		request.Speed, t.rate = atr.Speed.Fastest(s.usableRates(atr, protocol), s.MaxBaud)
	}
	t.usedPPS = t.rate != iso7816.BaseRate || protocol != atr.Protocols[0]
	if t.usedPPS {
		speed, err := s.exchangePPS(ctx, atr, request)
		if err != nil {
			return t, err
		}
		if speed == iso7816.DefaultSpeed {
			t.rate = iso7816.BaseRate
		}
	}
	err := s.Contacts.SetRate(ctx, t.rate)
	if err != nil && !errors.Is(err, fault.ErrUnreachable) {
		err = fmt.Errorf("%w: %w", activation.ErrRateRefused, err)
	}
	return t, err
}

// followFixedRate sets the reader to the rate of a card in specific mode.
func (s *Slot) followFixedRate(ctx context.Context, atr iso7816.ATR, protocol iso7816.Protocol) (terms, error) {
	_, speed := atr.Initial()
	unsupported := fmt.Errorf("%w: the card is fixed at TA1 %02X (%d bps)", fault.ErrUnsupported, byte(speed), speed.Rate())
	rate, ok := speed.Match(s.Contacts.Rates())
	hasFailed := s.known.rate.IsRefused() && rate != iso7816.BaseRate
	if !ok || hasFailed {
		return terms{}, unsupported
	}
	err := s.Contacts.SetRate(ctx, rate)
	if err == nil || errors.Is(err, fault.ErrUnreachable) {
		return terms{atr: atr, protocol: protocol, rate: rate}, err
	}
	if atr.Specific.Changeable {
		s.known.rate.Refuse(ctx, err)
	}
	return terms{}, fmt.Errorf("%w: %w", unsupported, err)
}

// exchangePPS sends a request, and returns the speed that then holds.
func (s *Slot) exchangePPS(ctx context.Context, atr iso7816.ATR, request iso7816.PPS) (iso7816.Speed, error) {
	trace.Step(ctx, "PPS request", trace.Hex("pps", request.Bytes()))
	if err := s.Contacts.Send(ctx, request.Bytes(), widen(atr.Guard(iso7816.BaseRate))); err != nil {
		return 0, err
	}
	response := make([]byte, iso7816.PPSLength(0xFF))
	n, err := s.Contacts.Receive(ctx, response[:2], initialWait)
	if n == 2 && err == nil {
		n, err = s.Contacts.Receive(ctx, response[2:iso7816.PPSLength(response[1])], initialWait)
		n += 2
	}
	if err != nil && !errors.Is(err, fault.ErrParity) {
		return 0, err
	}
	speed, refusal := request.Agreed(response[:n])
	if refusal == nil && err == nil {
		return speed, nil
	}
	s.known.failedPPS = true
	_, noise := s.awaitSilence(ctx, time.Millisecond)
	return 0, errors.Join(fmt.Errorf("%w: %w", activation.ErrRateRefused, cmp.Or(err, refusal)), noise)
}

// usableRates leaves out those at which the pauses for a card's guard time could
// outlast its character waiting time.
func (s *Slot) usableRates(atr iso7816.ATR, protocol iso7816.Protocol) []int {
	return slices.DeleteFunc(slices.Clone(s.Contacts.Rates()), func(rate int) bool {
		return !terms{atr: atr, protocol: protocol, rate: rate}.toleratesLateBytes()
	})
}
