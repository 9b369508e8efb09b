package engine

import (
	"context"
	"errors"
	"fmt"
	"time"

	"scardgw/internal/fault"
	"scardgw/internal/iso7816"
	"scardgw/internal/trace"
	"scardgw/scard"
)

// promptLook is how soon after it came a command must have seen the card, for
// that to count as the card it was meant for. Nobody changes cards faster.
const promptLook = 500 * time.Millisecond

var (
	errSwapped      = nak(scard.CodeSessionEnded, errors.New("the card was out of reach, and may have been swapped"))
	errSwappedEarly = nak(scard.CodeSessionEnded, errors.New("the card was changed while the command waited"))
	errSessionLost  = nak(scard.CodeSessionEnded, errors.New("the session ended while the client was away"))
)

// execution is a CT_ATR or CT_DATA whose client has claimed its session.
type execution struct {
	scard.Command
	engine  *Engine
	client  *Client
	session *session
	came    time.Time
	card    cardNumber // the one that was known to be in when the line came
	waited  bool       // behind another client, or its own earlier lines
	giveUp  time.Time  // when a missing card, ATR or reader is reported
}

// do does the command's work on the reader. It leaves the session's power at
// zero if the session is over.
func (x *execution) do(ctx context.Context) ([]byte, error) {
	slot, s := x.engine.slot, x.session
	if x.Op == scard.OpATR {
		s.power = 0
	}
	if err := slot.acquire(x.giveUp); err != nil {
		return nil, refusal(err)
	}
	defer slot.unlock()

	// A session without a card stays, so that the first command to find one again
	// learns that it is not the card it knew.
	if err := x.look(ctx, x.waited || s.power == 0); err != nil {
		return nil, refusal(err)
	}
	if !x.waited && s.power == 0 && time.Since(x.came) < promptLook {
		x.client.startedOn = slot.cardNumber()
	}
	if x.Op == scard.OpATR {
		return x.reset(ctx)
	}
	if err := x.prepare(ctx); err != nil {
		return nil, err
	}
	if x.client.isGone() {
		return nil, errClientLeft
	}
	if response, ok := s.pending.serve(x.APDU); ok {
		return response, nil
	}
	response, err := x.transmit(ctx)
	if err != nil {
		return nil, err
	}
	return s.pending.keep(response), nil
}

// look polls the slot. With mustAsk, a recent answer of the card is no proof.
func (x *execution) look(ctx context.Context, mustAsk bool) error {
	if mustAsk {
		ctx = withFreshStatus(ctx)
	}
	return x.engine.slot.poll(ctx, min(controlTimeout, max(leastEffort, time.Until(x.giveUp))))
}

// prepare has the right card powered for a CT_DATA.
func (x *execution) prepare(ctx context.Context) error {
	if err := x.requireSameCard(ctx); err != nil || x.session.power != 0 {
		return err
	}
	if _, err := x.reset(ctx); err != nil {
		return err
	}
	// A reset is tried several times, so the card that answered may be another.
	if err := x.look(ctx, true); err != nil {
		return refusal(err)
	}
	return x.requireSameCard(ctx)
}

// requireSameCard ends the session unless the card is the one that the command
// was meant for, in the state that the client expects.
func (x *execution) requireSameCard(ctx context.Context) (err error) {
	slot, s := x.engine.slot, x.session
	// Nobody else touches the loss of a client whose session is in use.
	switch lost := x.client.loss; {
	case s.power != 0 && s.power != slot.power, lost != nil && !lost.mustReport && lost.card != slot.cardNumber():
		err = errSwapped
	case lost != nil && lost.mustReport:
		err = errSessionLost
	case max(x.card, x.client.startedOn) != slot.cardNumber():
		err = errSwappedEarly
	default:
		return nil
	}
	s.power = 0
	_ = slot.powerOff(ctx) // a lost reader shows in the next command
	return err
}

func (x *execution) reset(ctx context.Context) (atr []byte, err error) {
	if x.client.isGone() {
		return nil, errClientLeft
	}
	slot, s := x.engine.slot, x.session
	atr, err = slot.reset(ctx, x.giveUp, x.engine.cfg.CommandTimeout)
	if err != nil {
		return nil, refusal(err)
	}
	s.power, s.card, s.pending = slot.power, slot.cardNumber(), pendingResponse{}
	return atr, nil
}

func (x *execution) transmit(ctx context.Context) ([]byte, error) {
	slot, apdu := x.engine.slot, x.APDU
	if iso7816.CarriesCode(apdu) {
		trace.Conceal(ctx)
	}
	bounded, cancel := slot.bound(fault.WithWithdrawal(ctx, x.client.isGone), x.engine.cfg.CommandTimeout)
	response, err := slot.reader.Transmit(bounded, apdu)
	cancel()
	// Traced afterwards: only the slot knows if a memory card's code is in it.
	trace.Bytes(ctx, "APDU", apdu[:4], apdu[4:])
	if err == nil && (len(response) < 2 || len(response) > iso7816.MaxResponse) {
		err = fmt.Errorf("the reader returned a response of %d bytes", len(response))
	}
	switch {
	case err == nil:
		data := len(response) - 2
		trace.Bytes(ctx, "response", nil, response[:data])
		if trace.On(ctx) {
			trace.Step(ctx, "status word", trace.Hex("sw", response[data:]))
		}
		return response, nil
	case errors.Is(err, ErrBadAPDU):
		return nil, nak(scard.CodeBadLength, err)
	case errors.Is(err, ErrNotSent) && errors.Is(err, ErrReaderBusy):
		return nil, refusal(err)
	}
	slot.fail(ctx, err)
	if errors.Is(err, ErrNotSent) && (errors.Is(err, ErrNoCard) || errors.Is(err, ErrUnreachable)) {
		return nil, refusal(err)
	}
	x.session.power = 0
	if errors.Is(err, ErrNotSent) {
		return nil, nak(scard.CodeSessionEnded, err)
	}
	return nil, nak(scard.CodeExchangeFailed, err)
}

// refusal gives the NAK for a failure that kept the command from the card.
func refusal(err error) error {
	code := scard.CodeUnreachable
	switch {
	case errors.Is(err, ErrWrongReader):
		code = scard.CodeWrongReader
	case errors.Is(err, ErrUnreachable):
	case errors.Is(err, ErrReaderBusy):
		code = scard.CodeBusy
	case errors.Is(err, ErrNoCard):
		code = scard.CodeNoCard
	case errors.Is(err, ErrUnsupported):
		code = scard.CodeUnsupported
	case errors.Is(err, ErrNoATR):
		code = scard.CodeNoATR
	}
	return nak(code, err)
}

func nak(code scard.Code, cause error) error { return &scard.Error{Code: code, Cause: cause} }

// endsSession reports whether a command's result is NAK 21 or 22.
func endsSession(result error) bool { return result != nil && scard.CodeOf(result).EndsSession() }
