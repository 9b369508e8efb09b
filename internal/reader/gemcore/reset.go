package gemcore

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"scardgw/internal/activation"
	"scardgw/internal/fault"
	"scardgw/internal/iso7816"
	"scardgw/internal/memcard"
	"scardgw/internal/serialport/wire"
	"scardgw/internal/trace"
)

// cardType is the argument of Define Card Type.
type cardType byte

const (
	typeInterpreter cardType = 0x01
	typeProcessor   cardType = 0x02
	typeGPM256      cardType = 0x03
	typeGPM416      cardType = 0x04 // and the GPM896
	typeI2C         cardType = 0x06 // the GFM2K and GFM4K
	typeGPM103      cardType = 0x07
	typeThreeWire   cardType = 0x08
	typeTwoWire     cardType = 0x09
	typeGAM144      cardType = 0x10
)

// The high half of Power Up's CFG byte. The low half is the voltage class.
const (
	cfgNoPTS     = 0x10
	cfgManualPTS = 0xF0
)

const (
	// ptsTime is for a card that ignores PTS, and for the reset after that.
	ptsTime = 1500 * time.Millisecond
	// resetAttempts bounds how often a line fault starts a reset afresh.
	resetAttempts = 3
)

// madeUpATR is what the firmware gives for a card without an ATR (Power Up, note).
var madeUpATR = []byte{0x3B, 0, 0, 0, 0, 0}

func (v Voltage) class() byte {
	return [...]byte{Voltage5: 0x01, Voltage3: 0x02, VoltageAuto: 0x03}[v]
}

// Reset cannot see an ATR arrive, as the firmware reports it whole. So one that
// is not complete by giveUp looks like a silent reader.
func (s *slot) Reset(ctx context.Context, giveUp time.Time) ([]byte, error) {
	s.transmit = nil
	s.commands.giveUp = giveUp
	defer func() { s.commands.giveUp = time.Time{} }()
	for attempt := 1; ; attempt++ {
		atr, err := s.identify(ctx, giveUp)
		if !errors.Is(err, errLine) {
			return atr, err
		}
		if attempt == resetAttempts || time.Now().After(giveUp) {
			return nil, fault.Unreachable(err)
		}
	}
}

// identify tries the card as each type in turn: the firmware cannot tell them apart.
func (s *slot) identify(ctx context.Context, giveUp time.Time) ([]byte, error) {
	s.memory = nil
	s.awaitsPTS = false
	if err := s.leaveTLPMode(ctx); err != nil {
		return nil, err
	}
	if s.CardType != "" {
		return s.startMemory(ctx)
	}
	atr, err := s.rate.Reset(ctx, func() ([]byte, error) { return s.startProcessor(ctx, giveUp) })
	if !mayBeMemory(err) || s.opts.Voltage == Voltage3 || time.Until(giveUp) < headerTime {
		return atr, err
	}
	header, memoryErr := s.startMemory(ctx)
	_, hasUnknownHeader := errors.AsType[*memcard.HeaderError](memoryErr)
	if memoryErr == nil || hasUnknownHeader || endsSearch(memoryErr) {
		return header, memoryErr
	}
	return nil, fmt.Errorf("%w; an I2C, GPM or GAM card needs --card-type", err)
}

// endsSearch reports whether err says more than that the card is of another type.
func endsSearch(err error) bool {
	return errors.Is(err, fault.ErrNoCard) || errors.Is(err, fault.ErrUnreachable) || errors.Is(err, errLine)
}

// mayBeMemory reports whether a power-up failed as it does with a memory card,
// which is mute or clocks out something that is no ATR.
func mayBeMemory(err error) bool {
	failed, ok := errors.AsType[*statusError](err)
	return ok && errors.Is(err, fault.ErrNoATR) && failed.status != statusShortCircuit
}

// leaveTLPMode stops the firmware from padding ATRs. It comes before every
// reset, as a reader that has restarted is back in that mode. The first time
// may disable the command itself (Set Mode, note 1).
func (s *slot) leaveTLPMode(ctx context.Context) error {
	r, err := s.commands.call(ctx, control(2, 0x01, 0x00, 0x01))
	if err == nil && r.status != statusOK && !r.unknownToFirmware() {
		err = &statusError{r.status, fault.ErrUnreachable}
	}
	if err != nil {
		return fmt.Errorf("setting the reader's mode: %w", err)
	}
	return nil
}

// callForReset runs a command that must succeed for a card to be readied.
func (s *slot) callForReset(ctx context.Context, name string, req request) error {
	s.pause()
	r, err := s.commands.call(ctx, req)
	if err == nil && r.status != statusOK {
		err = r.resetError()
	}
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return nil
}

// powerDownAs leaves the card off for a cold reset, and sets the type for that.
func (s *slot) powerDownAs(ctx context.Context, t cardType) error {
	if err := s.callForReset(ctx, "powering the card down", control(1, s.code(cmdPowerDown))); err != nil {
		return err
	}
	off := time.Now()
	define := []byte{s.code(cmdType), byte(t)}
	if s.number == 1 {
		define = append(define, 0x01)
	}
	if err := s.callForReset(ctx, "defining the card type", control(1, define...)); err != nil {
		return err
	}
	return fault.Unreachable(wire.Sleep(ctx, iso7816.OffTime-time.Since(off)))
}

// powerRequest is not isRepeatable: a second one would be a warm reset.
func (s *slot) powerRequest(args ...byte) request {
	command := append([]byte{s.code(cmdPowerUp)}, args...)
	return request{command: command, publicBytes: len(command), silenceLimit: forPowerUp}
}

// powerUpResult is what a power-up gave.
type powerUpResult struct {
	iso7816.ATR
	status status
}

// mayChangeMode reports whether the firmware refuses a specific mode that the card can leave.
func (a powerUpResult) mayChangeMode() bool {
	return a.status == statusUnsupported && a.Specific != nil && a.Specific.Changeable
}

func (s *slot) powerUp(ctx context.Context) (powerUpResult, error) {
	s.pause()
	r, err := s.commands.call(ctx, s.powerRequest(cfgNoPTS|s.opts.Voltage.class()))
	if err == nil && r.unknownToFirmware() && s.opts.Voltage != Voltage3 {
		r, err = s.commands.call(ctx, s.powerRequest()) // older firmware has no CFG, and only 5 V
	}
	if err != nil {
		return powerUpResult{}, fmt.Errorf("powering the card up: %w", err)
	}
	if bytes.Equal(r.data, madeUpATR) {
		r = reply{status: statusMute}
	}
	atr, err := iso7816.ParseATR(r.data)
	carriesATR := r.status == statusOK || r.status == statusBadTCK || r.status == statusUnsupported
	switch {
	case err == nil && carriesATR:
		return powerUpResult{atr, r.status}, nil
	case r.status == statusOK:
		return powerUpResult{}, fmt.Errorf("%w: %w", fault.ErrNoATR, err)
	}
	return powerUpResult{}, fmt.Errorf("%w: %w", r.status.meaning().atReset, r.resetError())
}

// powerUpTwice repeats a power-up that gave no ATR, as some cards answer only
// their second reset. That one is warm if the firmware has left the card on.
func (s *slot) powerUpTwice(ctx context.Context) (powerUpResult, error) {
	start := time.Now()
	a, err := s.powerUp(ctx)
	hasTime := time.Until(s.commands.giveUp) > time.Since(start)+2*headerTime
	if !mayBeMemory(err) || !hasTime {
		return a, err
	}
	if err := wire.Sleep(ctx, iso7816.OffTime); err != nil {
		return a, fault.Unreachable(err)
	}
	return s.powerUp(ctx)
}

// coldReset reads an ATR with a wrong TCK again.
func (s *slot) coldReset(ctx context.Context) (powerUpResult, error) {
	var previous []byte
	for range resetAttempts {
		if err := s.powerDownAs(ctx, typeProcessor); err != nil {
			return powerUpResult{}, err
		}
		if s.firmware.needsProbe {
			if err := s.probeLongForms(ctx); err != nil {
				return powerUpResult{}, err
			}
		}
		a, err := s.powerUpTwice(ctx)
		if err == nil {
			err = activation.CheckTCK(ctx, a.ATR, previous)
		}
		if !errors.Is(err, activation.ErrDamagedATR) {
			return a, err
		}
		previous = a.Raw
	}
	return powerUpResult{}, activation.ErrDamagedATR
}

// startProcessor readies a processor card, at no more than MaxBaud unless it
// insists on its own rate.
func (s *slot) startProcessor(ctx context.Context, giveUp time.Time) ([]byte, error) {
	a, err := s.coldReset(ctx)
	if err == nil && a.mayChangeMode() {
		a, err = s.powerUp(ctx) // a warm reset leads to negotiable mode (7816-3, 6.3.1)
	}
	if err != nil {
		return nil, err
	}
	protocol, ok := a.Choose()
	switch {
	case !ok:
		return nil, fmt.Errorf("%w: the card speaks %s", fault.ErrUnsupported, protocol)
	case a.status == statusUnsupported && a.Specific != nil:
		return nil, fmt.Errorf("%w: the card insists on TA1 %02X", fault.ErrUnsupported, byte(a.Speed))
	}
	pts := iso7816.PPS{Protocol: protocol, Speed: iso7816.DefaultSpeed}
	s.rate.For(string(a.Raw))
	if a.Specific == nil && !s.rate.IsRefused() && time.Until(giveUp) > ptsTime {
		pts.Speed = fastest(a.Speed, s.opts.MaxBaud)
	}
	if initial, _ := a.Initial(); pts.Speed != iso7816.DefaultSpeed || protocol != initial {
		if err := s.negotiate(ctx, pts); err != nil {
			return nil, err
		}
	} else if a.Specific == nil && protocol == iso7816.T0 {
		s.awaitsPTS = true
	}
	if err := s.ready(ctx, a, pts); err != nil {
		return nil, err
	}
	return a.Raw, nil
}

// ready asks the firmware whether it has kept the card on, which after a
// complaint about the ATR is not certain, and which protocol it runs.
func (s *slot) ready(ctx context.Context, a powerUpResult, pts iso7816.PPS) error {
	s.pause()
	stat, err := s.cardStatus(ctx)
	switch {
	case err != nil:
		return fmt.Errorf("reading the card status: %w", err)
	case stat&statInserted == 0:
		return fault.ErrNoCard
	case stat&statPowered == 0 && a.status == statusOK:
		return fmt.Errorf("%w: the card has lost its power", fault.ErrNoATR)
	case stat&statPowered == 0:
		return fmt.Errorf("%w: the reader refuses it: %s", a.status.meaning().atReset, a.status.meaning().text)
	}
	supplied := iso7816.Class5V
	if stat&stat3V != 0 {
		supplied = iso7816.Class3V
	}
	activation.CheckVoltage(ctx, a.ATR, supplied)
	protocol, transmit := iso7816.T0, transmitter(s.transmitT0)
	if stat&statT1 != 0 {
		protocol, transmit = iso7816.T1, s.transmitT1
	}
	s.transmit = s.judgeRate(transmit)
	s.rate.NoteStart(pts.Speed != iso7816.DefaultSpeed)
	trace.Step(ctx, "protocol chosen", slog.String("protocol", protocol.String()), trace.Hex("pts", pts.Bytes()))
	return nil
}
