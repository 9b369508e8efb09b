package tda8006

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"scardgw/internal/activation"
	"scardgw/internal/fault"
	"scardgw/internal/iso7816"
	"scardgw/internal/serialport/wire"
	"scardgw/internal/trace"
)

const (
	// resetTime leaves time to free a stuck reader before a client gives up.
	resetTime = 3400 * time.Millisecond
	// leastResetTime is the least time in which a further reset is worth beginning.
	leastResetTime = 400 * time.Millisecond
	// ptsTime is the time for an unanswered PTS and the reset after it.
	ptsTime = 1500 * time.Millisecond
	// muteTime is how long the reader may wait for an ATR: the default work waiting
	// time (II.2.1).
	muteTime = time.Second
	// maxResets bounds the attempts at one voltage.
	maxResets = 4

	// maxRate is the fastest that the reader's card UART runs (I.2).
	maxRate = 115200
)

// supply is the parameter of a reset (IV.3.1). D1 stays 0, since the vendor
// describes it both ways. D3 stays 0, which admits cards that want 5 V on VPP.
type supply byte

const (
	supply5V supply = 0x00
	supply3V supply = 0x10
)

func (v supply) class() iso7816.Class {
	if v == supply3V {
		return iso7816.Class3V
	}
	return iso7816.Class5V
}

// errResetAgain marks a failure that a further reset may get past.
var errResetAgain = errors.New("the reset did not hold")

func (s *slot) Reset(ctx context.Context, giveUp time.Time) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, min(time.Until(giveUp), resetTime))
	defer cancel()
	volts := supply3V
	if s.opts.Voltage == Voltage5 {
		volts = supply5V
	}
	atr, err := s.resetAt(ctx, volts)
	if s.opts.Voltage == VoltageAuto && timeLeft(ctx) >= leastResetTime && wantsMoreVoltage(atr, err) {
		trace.Step(ctx, "trying 5 V")
		volts = supply5V
		atr, err = s.resetAt(ctx, volts)
	}
	switch {
	case err == nil:
		activation.CheckVoltage(ctx, atr, volts.class())
		return atr.Raw, nil
	case errors.Is(err, fault.ErrUnreachable), errors.Is(err, fault.ErrNoCard):
		return nil, err
	case !s.presence().hasCard:
		return nil, fmt.Errorf("%w: it left during its reset", fault.ErrNoCard)
	case errors.Is(err, fault.ErrUnsupported), errors.Is(err, fault.ErrNoATR):
		return nil, err
	}
	return nil, fmt.Errorf("%w: %w", fault.ErrNoATR, err)
}

// wantsMoreVoltage judges a reset at 3 V (7816-3, 6.2.4).
func wantsMoreVoltage(atr iso7816.ATR, err error) bool {
	if err == nil {
		return !atr.Allows(iso7816.Class3V)
	}
	failsAtAnyVoltage := errors.Is(err, fault.ErrNoCard) || errors.Is(err, fault.ErrUnsupported)
	return errors.Is(err, cardClass) || !failsAtAnyVoltage
}

// resetAt makes cold resets until the card is ready, or there is no hope.
func (s *slot) resetAt(ctx context.Context, volts supply) (atr iso7816.ATR, err error) {
	for attempt := range maxResets {
		// A reset of a powered card would only be a warm one.
		if err := s.PowerOff(ctx); err != nil {
			return atr, err
		}
		before, epoch := atr.Raw, s.presence().epoch
		atr, err = s.activate(ctx, volts)
		if err == nil {
			err = s.prepare(ctx, atr, before)
		}
		if err == nil && s.presence().epoch != epoch {
			err = fmt.Errorf("%w: the card moved", errResetAgain)
		}
		if err == nil {
			s.poweredEpoch, s.reportedEpoch = epoch, epoch
			return atr, nil
		}
		// Some cards answer only their second reset.
		retriesMute := attempt == 0 && errors.Is(err, cardMute) && s.hasTimeForMute(ctx, volts)
		mayHelp := retriesMute || worthRepeating(err)
		if !mayHelp || timeLeft(ctx) < leastResetTime {
			break
		}
		trace.Step(ctx, "resetting again", slog.String("cause", err.Error()))
	}
	return atr, err
}

// hasTimeForMute reports whether one more reset without an answer would end in
// time, and leave enough to try 5 V if that is still to come.
func (s *slot) hasTimeForMute(ctx context.Context, volts supply) bool {
	if s.opts.Voltage == VoltageAuto && volts == supply3V {
		return timeLeft(ctx) > muteTime+2*leastResetTime
	}
	return timeLeft(ctx) > muteTime
}

func worthRepeating(err error) bool {
	switch {
	case errors.Is(err, fault.ErrUnreachable), errors.Is(err, fault.ErrNoCard):
		return false
	case errors.Is(err, errResetAgain):
		return true
	}
	return !errors.Is(err, fault.ErrUnsupported) && !errors.Is(err, cardMute)
}

// activate powers the card and reads its ATR.
func (s *slot) activate(ctx context.Context, volts supply) (iso7816.ATR, error) {
	if err := wire.Sleep(ctx, iso7816.OffTime); err != nil {
		return iso7816.ATR{}, err
	}
	atr, err := s.readATR(ctx, volts)
	if errors.Is(err, cardRate) || errors.Is(err, cardProtocol) {
		// The card is still active, and a warm reset may take it from specific to
		// negotiable mode (7816-3, 6.3.1). Only the withheld ATR would say whether.
		return s.readATR(ctx, volts)
	}
	return atr, err
}

// readATR makes a cold reset of a card that is off, and a warm one otherwise.
func (s *slot) readATR(ctx context.Context, volts supply) (iso7816.ATR, error) {
	r, err := s.dialog.command(ctx, opReset.on(s.index), []byte{byte(volts)}, resetTime)
	if err != nil {
		return iso7816.ATR{}, fmt.Errorf("waiting for the ATR: %w", err)
	}
	s.rate.For(s.presence().epoch)
	// Error X leaves the card active at the default rate. The vendor does not
	// say whether the ATR comes too; if it does, the card can be used.
	defaultRate := errors.Is(r.failure, cardRate) && r.answer != nil
	if defaultRate {
		s.rate.Refuse(ctx, r.failure)
		r.failure = nil
	}
	raw, err := r.result()
	if err != nil {
		return iso7816.ATR{}, err
	}
	atr, err := iso7816.ParseATR(raw)
	if _, speed := atr.Initial(); err == nil && defaultRate && speed != iso7816.DefaultSpeed {
		return atr, cardRate
	}
	return atr, err
}

// prepare sets protocol, rate and clock. before is the ATR of the last attempt.
func (s *slot) prepare(ctx context.Context, atr iso7816.ATR, before []byte) error {
	if err := activation.CheckTCK(ctx, atr, before); err != nil {
		return err
	}
	// The firmware goes by the first protocol offered (IV.3.1).
	protocol, speed := atr.Initial()
	if !protocol.Supported() {
		return fmt.Errorf("%w: the card speaks %s", fault.ErrUnsupported, protocol)
	}
	s.protocol = protocol
	s.offeredSpeed = atr.Speed
	s.awaitsPTS = atr.Specific == nil
	speedsUp := s.maySpeedUp(ctx, atr)
	if speedsUp {
		if err := s.negotiate(ctx, iso7816.PPS{Protocol: protocol, Speed: atr.Speed}); err != nil {
			return fmt.Errorf("%w: %w", errResetAgain, err)
		}
		speed = atr.Speed
	}
	s.rate.NoteStart(speedsUp)
	return s.setClock(ctx, atr, speed)
}

// maySpeedUp reports whether to ask for the rate in TA1. The firmware can ask
// for no other (IV.3.7).
func (s *slot) maySpeedUp(ctx context.Context, atr iso7816.ATR) bool {
	rate := atr.Speed.Rate()
	return atr.Specific == nil && rate > iso7816.BaseRate && rate <= min(s.opts.MaxBaud, maxRate) &&
		!s.rate.IsRefused() && timeLeft(ctx) >= ptsTime
}

func (s *slot) negotiate(ctx context.Context, pps iso7816.PPS) error {
	s.awaitsPTS = false
	r, err := s.dialog.command(ctx, opPTS.on(s.index), []byte{byte(pps.Protocol)}, resetTime)
	if err != nil {
		return fmt.Errorf("waiting for the PTS response: %w", err)
	}
	response, err := r.result()
	if err == nil {
		var speed iso7816.Speed
		speed, err = pps.Agreed(response)
		if err == nil && speed != pps.Speed {
			err = errors.New("the card keeps its default rate")
		}
	}
	if err != nil {
		err = fmt.Errorf("PTS: %w", err)
		s.rate.Refuse(ctx, err)
	}
	return err
}

// useUpPTS comes before a first command of class FF, which the card would take
// for the start of a PTS request. The firmware can only ask for the rate in TA1.
func (s *slot) useUpPTS(ctx context.Context) error {
	if s.offeredSpeed.Rate() != iso7816.BaseRate || s.rate.IsRefused() {
		return activation.ErrClassFF
	}
	if err := s.checkCard(ctx); err != nil {
		return fault.NotSent(err)
	}
	if err := s.negotiate(ctx, iso7816.PPS{Protocol: iso7816.T0, Speed: s.offeredSpeed}); err != nil {
		s.poweredEpoch = 0
		return fault.NotSent(fmt.Errorf("before a first command of class FF: %w", err))
	}
	return nil
}

// setClock leaves 3.68 MHz, to which every deactivation returns (II.3.2).
func (s *slot) setClock(ctx context.Context, atr iso7816.ATR, speed iso7816.Speed) error {
	var divider byte // IV.3.8
	switch {
	case s.index != 0 || s.opts.Clock == Clock368:
		return nil
	case s.opts.Clock == Clock184:
		divider = 0x04
	case takesFastClock(atr.Speed) && 2*speed.Rate() <= maxRate:
		divider = 0x01
	default:
		trace.Step(ctx, "staying at 3.68 MHz", trace.Hex("ta1", []byte{byte(atr.Speed)}))
		return nil
	}
	r, err := s.dialog.command(ctx, opClock.on(s.index), []byte{divider}, firmwareWait)
	if err == nil {
		err = r.failure
	}
	if err != nil {
		return fmt.Errorf("setting the card's clock: %w", err)
	}
	return nil
}

// takesFastClock reports whether f(max) is at least 7.37 MHz. That holds from
// Fi 744 on (7816-3, table 7).
func takesFastClock(ta1 iso7816.Speed) bool { return ta1.F() >= 744 }
