package gemcore

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"scardgw/internal/fault"
	"scardgw/internal/iso7816"
	"scardgw/internal/t0"
)

const (
	maxInput     = 5 + 248 // the header and data of one ISO Input
	maxOutput    = 252     // the data that one ISO Output is sure to return
	maxExchange  = 254     // the bytes of an APDU, or its response, in one message
	maxShortAPDU = 261
)

func (s *slot) transmitT0(ctx context.Context, apdu []byte) ([]byte, error) {
	return t0.Transmit(ctx, s.exchangeTPDU, apdu)
}

// exchangeTPDU is a [t0.Exchange].
func (s *slot) exchangeTPDU(ctx context.Context, tpdu t0.TPDU) ([]byte, error) {
	if ins := tpdu.Header[1] & 0xF0; ins == 0x60 || ins == 0x90 {
		return nil, fmt.Errorf("%w: T=0 has no instruction 6x or 9x", fault.ErrBadAPDU)
	}
	if !s.firmware.hasLongForms {
		if tpdu.Header[1] == iso7816.InsGetResponse && tpdu.Expect > maxOutput {
			tpdu.Header[4], tpdu.Expect = maxOutput, maxOutput // the card announces the rest by 61xx
		}
		if len(tpdu.Bytes()) > maxInput || tpdu.Expect > maxOutput {
			return nil, errNeedsLongForm
		}
	}
	code := s.code(cmdInput)
	if tpdu.Expect > 0 {
		code = s.code(cmdOutput)
	}
	r, err := s.sendToCard(ctx, code, tpdu.Bytes(), maxInput, tpdu.Expect)
	if err != nil {
		return nil, err
	}
	hasMore := r.status == statusOK && tpdu.Expect > maxOutput && len(r.data) >= maxOutput
	return s.response(ctx, code, r, hasMore)
}

// transmitT1 leaves a malformed APDU for the card to judge.
func (s *slot) transmitT1(ctx context.Context, raw []byte) ([]byte, error) {
	apdu, err := iso7816.ParseAPDU(raw)
	switch {
	case len(raw) < 4:
		return nil, err
	case apdu.Extended || len(raw) > maxShortAPDU:
		return nil, fmt.Errorf("%w: a GemCore reader carries only short APDUs under T=1", fault.ErrBadAPDU)
	case !s.firmware.hasLongForms && exceedsPlainT1(raw, apdu):
		return nil, errNeedsLongForm
	case err != nil:
		apdu.Ne = maxMessage // there is no telling
	}
	code := s.code(cmdExchange)
	r, err := s.sendToCard(ctx, code, raw, maxExchange, apdu.Ne)
	if err != nil {
		return nil, err
	}
	// libgempc410 expects 254 bytes in the first reply, and Gemplus's driver 253.
	hasMore := s.firmware.hasLongForms && r.status == statusMore && len(r.data) >= maxOutput
	return s.response(ctx, code, r, hasMore)
}

// sendToCard sends a command that asks for ne bytes. Its tail, which is what
// exceeds room, goes first and waits in the reader.
func (s *slot) sendToCard(ctx context.Context, code byte, command []byte, room, ne int) (reply, error) {
	if bytes.HasPrefix(command, longHeader) {
		return reply{}, fmt.Errorf("%w: a GemCore reader takes the header FFFFFFFF for itself", fault.ErrBadAPDU)
	}
	if err := s.checkFirstCommand(ctx, command[0]); err != nil {
		return reply{}, err
	}
	n := min(len(command), room)
	head := request{
		command: slices.Concat([]byte{code}, command[:n]), publicBytes: 1 + 4,
		longestReply: min(1+ne+2, maxMessage), silenceLimit: forCard,
	}
	if n == len(command) {
		if err := s.avoidShortening(ctx, head.command); err != nil {
			return reply{}, err
		}
		return s.commands.call(ctx, head)
	}
	tail := longDataRequest(code, byte(len(command)-n), command[n:])
	if err := s.avoidShortening(ctx, tail.command, head.command); err != nil {
		return reply{}, err
	}
	if err := s.sendTail(ctx, tail); err != nil {
		return reply{}, fmt.Errorf("sending the tail of a long command: %w", err)
	}
	r, err := s.commands.call(ctx, head)
	if err == nil && errors.Is(r.commandError(), fault.ErrBadAPDU) && len(r.data) == 0 {
		// The session must end, or the tail might join its next command.
		err = &statusError{r.status, fault.ErrNotSent}
	}
	return r, err
}

// avoidShortening changes the sequence bit, if commands are safer with the other.
func (s *slot) avoidShortening(ctx context.Context, commands ...[]byte) error {
	if !s.commands.transport.canBeShortened(commands...) {
		return nil
	}
	_, err := s.cardStatus(ctx)
	return fault.NotSent(err)
}

func (s *slot) sendTail(ctx context.Context, tail request) error {
	tail.longestReply = 1
	switch r, err := s.commands.call(ctx, tail); {
	case err != nil:
		return fault.NotSent(err)
	case len(r.data) > 0:
		s.firmware.ruleOutLongForms(ctx)
		return errors.New("this firmware has no long data, and gave the tail to the card")
	case r.status != statusOK:
		return r.commandError()
	}
	return nil
}

func longDataRequest(code, count byte, data []byte) request {
	header := slices.Concat([]byte{code}, longHeader, []byte{count})
	return request{command: append(header, data...), publicBytes: len(header), silenceLimit: forFirmware}
}

// response returns the card's response from a reply, and from a second one if
// the first holds only its start.
func (s *slot) response(ctx context.Context, code byte, r reply, hasMore bool) ([]byte, error) {
	response := r.data
	if hasMore {
		rest, err := s.commands.call(ctx, longDataRequest(code, 0xFF, nil))
		if err == nil && !rest.carriesResponse() {
			err = &statusError{status: rest.status}
		}
		if err != nil {
			// Not wrapped: the card has run the command, whatever err promises.
			return nil, fmt.Errorf("fetching the rest of a long response: %s", err.Error())
		}
		response = slices.Concat(response, rest.data)
	} else if !r.carriesResponse() {
		return nil, r.commandError()
	}
	if len(response) < 2 {
		return nil, errors.New("the reader returned no status word")
	}
	s.awaitsPTS = false
	return response, nil
}
