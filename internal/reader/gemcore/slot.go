package gemcore

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"scardgw/engine"
	"scardgw/internal/activation"
	"scardgw/internal/fault"
)

// The card interface commands, for card #0.
const (
	cmdPowerDown = 0x11
	cmdPowerUp   = 0x12
	cmdOutput    = 0x13
	cmdInput     = 0x14
	cmdExchange  = 0x15
	cmdInterpret = 0x16
	cmdType      = 0x17
	cmdStatus    = 0x17 // the same code, without arguments
)

// The bits of STAT, in the reply to Card Status.
const (
	stat3V       = 0x01
	statPowered  = 0x02
	statInserted = 0x04
	statT1       = 0x08
)

var errNotReset = fmt.Errorf("%w: the card has not been reset", fault.ErrNotSent)

// slot is one card interface.
type slot struct {
	commands *commandLayer
	firmware *firmware
	opts     Options
	SlotOptions
	number byte

	// transmit reaches the card that Reset readied. It is nil once that card
	// is off or gone.
	transmit transmitter
	// memory is the card that Reset readied, if it is a memory card.
	memory *memoryCard
	// awaitsPTS says that a negotiable T=0 card has answered nothing since its ATR.
	awaitsPTS bool
	// rate knows the card by its ATR, as the slot cannot follow one that is off.
	rate activation.Rate
	// onPause, if set, runs between the steps of a reset.
	onPause func()
}

type transmitter func(ctx context.Context, apdu []byte) ([]byte, error)

// code returns a command's code for this interface.
func (s *slot) code(command byte) byte { return command | s.number<<3 }

// cardStatus returns the byte STAT, which is 0 for an empty slot.
func (s *slot) cardStatus(ctx context.Context) (byte, error) {
	r, err := s.commands.call(ctx, control(1+6, s.code(cmdStatus)))
	switch {
	case err != nil:
		return 0, err
	case r.status == statusAbsent:
		return 0, nil
	case r.status != statusOK:
		return 0, &statusError{r.status, fault.ErrUnreachable}
	case len(r.data) == 0 || r.data[0]>>4 != s.number:
		return 0, fault.Unreachable(errors.New("the card status is not that of this slot"))
	}
	return r.data[0], nil
}

// Status knows the same card by its power, which the firmware cuts when a card
// is removed. Of a card that is off, it cannot tell.
func (s *slot) Status(ctx context.Context) (engine.Presence, error) {
	ctx, cancel := context.WithTimeout(ctx, controlTimeout)
	defer cancel()
	switch stat, err := s.cardStatus(ctx); {
	case err != nil:
		return engine.NoCard, fmt.Errorf("reading the card status: %w", fault.Unreachable(err))
	case stat&statInserted == 0:
		s.transmit = nil
		s.rate = activation.Rate{}
		return engine.NoCard, nil
	case stat&statPowered == 0 || s.transmit == nil:
		s.transmit = nil
		return engine.NewCard, nil
	}
	return engine.SameCard, nil
}

func (s *slot) Transmit(ctx context.Context, apdu []byte) ([]byte, error) {
	if s.transmit == nil {
		return nil, errNotReset
	}
	transmit := s.transmit
	if s.RawCommands && bytes.HasPrefix(apdu, rawPrefix) {
		transmit = s.transmitRaw
	}
	response, err := transmit(ctx, apdu)
	if err != nil && !errors.Is(err, fault.ErrBadAPDU) {
		s.transmit = nil
	}
	return response, err
}

func (s *slot) PowerOff(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, controlTimeout)
	defer cancel()
	s.transmit = nil
	r, err := s.commands.call(ctx, control(1, s.code(cmdPowerDown)))
	if err == nil && r.status != statusOK && !errors.Is(r.resetError(), fault.ErrNoCard) {
		err = &statusError{status: r.status}
	}
	if err != nil {
		return fmt.Errorf("powering the card down: %w", fault.Unreachable(err))
	}
	return nil
}
