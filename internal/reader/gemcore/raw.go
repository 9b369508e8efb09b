package gemcore

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"scardgw/internal/fault"
	"scardgw/internal/iso7816"
	"scardgw/internal/memcard"
	"scardgw/internal/trace"
)

// rawPrefix starts FF 00 op 00 Lc bytes, which carries the firmware's command op.
var rawPrefix = []byte{0xFF, 0x00}

var (
	swWrongLength = []byte{0x67, 0x00}
	swRefused     = []byte{0x69, 0x85}
	swWrongData   = []byte{0x6A, 0x80}
	swWrongP1P2   = []byte{0x6A, 0x86}
)

// typePersonalise is a GPM416 or GPM896 in personalisation mode. The vendor does
// not say what that changes, so only raw commands run under it.
const typePersonalise cardType = 0x14

// transmitRaw sends one of the firmware's own card commands to this slot, once.
// Any of its bytes, or of its reply, may be a code.
func (s *slot) transmitRaw(ctx context.Context, raw []byte) ([]byte, error) {
	trace.Conceal(ctx)
	apdu, err := iso7816.ParseAPDU(raw)
	op, args := apdu.P1, apdu.Data
	switch {
	case err != nil:
		return nil, err
	case op == cmdType && apdu.P2 == 0:
		return s.setRawType(ctx, args)
	case apdu.P2 != 0, op != cmdOutput && op != cmdInput && op != cmdInterpret:
		return slices.Clone(swWrongP1P2), nil
	case len(args) < 5:
		return slices.Clone(swWrongLength), nil
	case op == cmdInterpret && s.memory == nil:
		return slices.Clone(swRefused), nil
	case needsLongForm(op, args):
		return nil, fmt.Errorf("%w: a raw command must fit one message, and so must its reply", fault.ErrBadAPDU)
	}
	if s.memory != nil {
		err = fault.NotSent(s.memory.prepareForRaw(ctx, op))
	} else {
		err = s.checkFirstCommand(ctx, args[0])
	}
	if err != nil {
		return nil, err
	}
	req := request{command: slices.Concat([]byte{s.code(op)}, args), publicBytes: 1, silenceLimit: forCard}
	if err := s.avoidShortening(ctx, req.command); err != nil {
		return nil, err
	}
	r, err := s.commands.call(ctx, req)
	if err != nil {
		return nil, err
	}
	isCodeCheck := op == cmdInput && args[1] == insCheckCode
	if s.memory != nil && isCodeCheck && bytes.Equal(r.data, swOK) {
		s.memory.wasOpened = true
	}
	return s.rawResponse(ctx, op, r)
}

// setRawType takes a GPM416 or GPM896 into personalisation mode, or out of it.
// Under any other type, the firmware's sequences could harm the card.
func (s *slot) setRawType(ctx context.Context, args []byte) ([]byte, error) {
	switch {
	case len(args) != 1:
		return slices.Clone(swWrongLength), nil
	case gemplusTypes[s.CardType] != typeGPM416:
		return slices.Clone(swRefused), nil
	case cardType(args[0]) != typeGPM416 && cardType(args[0]) != typePersonalise:
		return slices.Clone(swWrongData), nil
	}
	s.memory.rawType = cardType(args[0])
	if err := s.memory.prepareForRaw(ctx, cmdType); err != nil {
		return nil, fault.NotSent(err)
	}
	return slices.Clone(swOK), nil
}

func needsLongForm(op byte, args []byte) bool {
	asksTooMuch := op == cmdOutput && (args[4] == 0 || args[4] > maxOutput)
	return asksTooMuch || len(args) > maxInput || bytes.HasPrefix(args, longHeader)
}

func (s *slot) rawResponse(ctx context.Context, op byte, r reply) ([]byte, error) {
	if op == cmdInterpret && r.status == statusOK && !bytes.HasSuffix(r.data, swOK) {
		r.data = slices.Concat(r.data, swOK) // RET, RETI and RESET give no status word
	}
	response, err := s.response(ctx, s.code(op), r, false)
	wasNotUnderstood := r.unknownToFirmware() || r.status == statusWrongType
	if wasNotUnderstood && errors.Is(err, fault.ErrNotSent) {
		return nil, &statusError{r.status, fault.ErrBadAPDU} // the card is as it was
	}
	return response, err
}

// memoryCard is a memory card that raw commands may reach too.
type memoryCard struct {
	card *memcard.Card
	bus  *bus
	// rawType is the type for raw commands, other than the interpreter's.
	rawType cardType
	// wasRestarted says that a raw command has cycled the power, unknown to card.
	wasRestarted bool
	// wasOpened says that one has presented the right code, also unknown to card.
	wasOpened bool
}

// prepareForRaw has the card powered under the type that op needs.
func (m *memoryCard) prepareForRaw(ctx context.Context, op byte) error {
	t := m.rawType
	if op == cmdInterpret {
		t = typeInterpreter
	}
	if t == m.bus.poweredAs {
		return nil
	}
	m.wasRestarted = true
	return m.bus.restartAs(ctx, t)
}

func (m *memoryCard) transmit(ctx context.Context, apdu []byte) ([]byte, error) {
	if m.wasRestarted {
		if err := m.bus.checkSameCard(ctx); err != nil {
			return nil, fault.NotSent(err)
		}
		if _, err := m.card.Reset(ctx); err != nil {
			return nil, fault.NotSent(err)
		}
		m.wasRestarted, m.wasOpened = false, false
	}
	if m.wasOpened {
		err := m.card.Refresh(ctx, true)
		if err != nil && !errors.Is(err, memcard.ErrOutOfReach) {
			return nil, fault.NotSent(err)
		}
		m.wasOpened = false
	}
	return m.card.Transmit(ctx, apdu)
}
