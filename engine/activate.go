package engine

// This file is the part of adapter that agrees on protocol and rate with a card.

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

// activate takes a card from no power to being ready for commands.
func (a *adapter) activate(ctx context.Context, giveUp time.Time) ([]byte, error) {
	atr, err := a.identify(ctx, giveUp)
	if errors.Is(err, activation.ErrRateRefused) && !a.known.staysAtBaseRate {
		a.stayAtBaseRate(ctx, err)
		atr, err = a.identify(ctx, giveUp)
	}
	if errors.Is(err, activation.ErrRateRefused) {
		err = fmt.Errorf("%w: %w", ErrUnsupported, err)
	}
	if errors.Is(err, ErrUnsupported) {
		a.known.staysAtBaseRate = false // it did not help, and a lost message may have caused it
	}
	return atr, err
}

func (a *adapter) stayAtBaseRate(ctx context.Context, cause error) {
	activation.WarnBaseRate(ctx, cause)
	a.known.staysAtBaseRate = true
}

// start readies a card that has just sent its ATR.
func (a *adapter) start(ctx context.Context, atr iso7816.ATR) ([]byte, error) {
	if !a.known.isProcessor {
		activation.CheckVoltage(ctx, atr, iso7816.Class5V)
	}
	a.known.isProcessor, a.known.isMemory, a.lastWasMemory = true, false, false
	t, err := a.agree(ctx, atr)
	if errors.Is(err, ErrUnsupported) && atr.Specific != nil && atr.Specific.Changeable {
		// A warm reset takes such a card to negotiable mode (7816-3, 6.3.1).
		warm, failure := a.listen(ctx, a.known.way, lateATRWait)
		switch {
		case failure == nil:
			t, err = a.agree(ctx, warm)
		case !errors.Is(failure, ErrNoATR):
			err = failure
		}
	}
	if err != nil {
		return nil, err
	}
	trace.Step(ctx, "protocol chosen", slog.String("protocol", t.protocol.String()), slog.Int("rate", t.rate))
	a.isRateUnproven = t.usedPPS && t.rate > iso7816.BaseRate
	if t.protocol == iso7816.T0 {
		a.startT0(t)
	} else if err := a.startT1(ctx, t); err != nil {
		return nil, err
	}
	a.answeredAt = time.Now()
	return t.atr.Raw, nil
}

// agree brings card and reader to one protocol and rate.
func (a *adapter) agree(ctx context.Context, atr iso7816.ATR) (terms, error) {
	protocol, ok := atr.Choose()
	if !ok {
		return terms{}, fmt.Errorf("%w: the card speaks %s", ErrUnsupported, protocol)
	}
	if atr.Specific != nil {
		return a.followFixedRate(ctx, atr, protocol)
	}
	t := terms{atr: atr, protocol: protocol, rate: iso7816.BaseRate}
	request := iso7816.PPS{Protocol: protocol, Speed: iso7816.DefaultSpeed}
	if !a.known.staysAtBaseRate {
		request.Speed, t.rate = atr.Speed.Fastest(a.usableRates(atr, protocol), a.opts.MaxBaud)
	}
	t.usedPPS = t.rate != iso7816.BaseRate || protocol != atr.Protocols[0]
	if t.usedPPS {
		speed, err := a.exchangePPS(ctx, atr, request)
		if err != nil {
			return t, err
		}
		if speed == iso7816.DefaultSpeed {
			t.rate = iso7816.BaseRate
		}
	}
	err := a.contacts.SetRate(ctx, t.rate)
	if err != nil && !errors.Is(err, ErrUnreachable) {
		err = fmt.Errorf("%w: %w", activation.ErrRateRefused, err)
	}
	return t, err
}

// followFixedRate sets the reader to the rate of a card in specific mode.
func (a *adapter) followFixedRate(ctx context.Context, atr iso7816.ATR, protocol iso7816.Protocol) (terms, error) {
	_, speed := atr.Initial()
	unsupported := fmt.Errorf("%w: the card is fixed at TA1 %02X (%d bps)", ErrUnsupported, byte(speed), speed.Rate())
	rate, ok := speed.Match(a.contacts.Rates())
	if !ok || a.known.staysAtBaseRate && rate != iso7816.BaseRate {
		return terms{}, unsupported
	}
	err := a.contacts.SetRate(ctx, rate)
	if err == nil || errors.Is(err, ErrUnreachable) {
		return terms{atr: atr, protocol: protocol, rate: rate}, err
	}
	if atr.Specific.Changeable {
		a.stayAtBaseRate(ctx, err)
	}
	return terms{}, fmt.Errorf("%w: %w", unsupported, err)
}

// exchangePPS sends a request, and returns the speed that then holds.
func (a *adapter) exchangePPS(ctx context.Context, atr iso7816.ATR, request iso7816.PPS) (iso7816.Speed, error) {
	trace.Step(ctx, "PPS request", trace.Hex("pps", request.Bytes()))
	if err := a.contacts.Send(ctx, request.Bytes(), widen(atr.Guard(iso7816.BaseRate))); err != nil {
		return 0, err
	}
	response := make([]byte, iso7816.PPSLength(0xFF))
	n, err := a.contacts.Receive(ctx, response[:2], initialWait)
	if n == 2 && err == nil {
		n, err = a.contacts.Receive(ctx, response[2:iso7816.PPSLength(response[1])], initialWait)
		n += 2
	}
	if err != nil && !errors.Is(err, fault.ErrParity) {
		return 0, err
	}
	speed, refusal := request.Agreed(response[:n])
	if refusal == nil && err == nil {
		return speed, nil
	}
	a.known.failedPPS = true
	_, noise := a.awaitSilence(ctx, time.Millisecond)
	return 0, errors.Join(fmt.Errorf("%w: %w", activation.ErrRateRefused, cmp.Or(err, refusal)), noise)
}

// usableRates leaves out those at which the pauses for a card's guard time could
// outlast its character waiting time.
func (a *adapter) usableRates(atr iso7816.ATR, protocol iso7816.Protocol) []int {
	return slices.DeleteFunc(slices.Clone(a.contacts.Rates()), func(rate int) bool {
		return !terms{atr: atr, protocol: protocol, rate: rate}.toleratesLateBytes()
	})
}
