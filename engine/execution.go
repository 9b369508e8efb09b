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

// sameCardWindow is how soon after its line came a command must have seen a card,
// for that to count as the card that was in then. A slow reader needs this long.
const sameCardWindow = 500 * time.Millisecond

var (
	errSwapped      = nak(scard.CodeSessionEnded, errors.New("the card was out of reach, and may have been swapped"))
	errSwappedEarly = nak(scard.CodeSessionEnded, errors.New("the card was changed while the command waited"))
	errSessionLost  = nak(scard.CodeSessionEnded, errors.New("the session ended while the client was away"))
	errHeldUp       = nak(scard.CodeBusy, errors.New("the reader's other slot kept it busy"))
	errTimedOut     = nak(scard.CodeSessionEnded, errors.New("the session timed out"))
)

// delay is what has kept a command from starting as soon as its line came.
type delay uint8

const (
	noDelay  delay = iota
	byItself       // its client's earlier lines, or print data
	byOthers       // another connection, on this slot or on the device's other one
)

// execution is a CT_ATR or CT_DATA whose client has claimed its session.
type execution struct {
	scard.Command
	client   *Client
	slot     *readerState
	session  *session
	came     time.Time
	deadline time.Time  // when others must have let it start
	card     cardNumber // the one that was known to be in when the line came
	delay    delay
	giveUp   time.Time // when a missing card, ATR or reader is reported
	noATR    error     // of the CT_ATR just before it, if the line came before that ended
	// endOfWait returns an error once the caller lets no command wait, as at a stop.
	endOfWait func() error
}

// run does the command's work on the reader. It leaves the session's power off
// if the session is over.
func (x *execution) run(ctx context.Context) ([]byte, error) {
	s := x.session
	if x.Op == scard.OpATR {
		s.power = off
	}
	if err := x.slot.acquire(x.giveUp); err != nil {
		return nil, refusal(err)
	}
	defer x.slot.unlock()
	defer x.slot.limitWaits(x.deadline)()

	mayPrecedeReset := x.delay != noDelay && s.isResetUnchecked
	// A session without a card stays, so that the first command to find one again
	// learns that it is not the card it knew.
	if err := x.look(ctx, s.power == off || mayPrecedeReset); err != nil {
		return nil, refusal(err)
	}
	x.noteHoldUp()
	isPrompt := x.delay == noDelay && time.Since(x.came) < sameCardWindow
	if isPrompt && s.power == off {
		x.client.startedOn = x.slot.cardNumber()
	}
	if x.Op == scard.OpATR {
		return x.reset(ctx)
	}
	if err := x.prepare(ctx); err != nil {
		return nil, err
	}
	if err := x.checkStillDue(); err != nil {
		return nil, err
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

// checkStillDue says why the command must not go to the card after all.
func (x *execution) checkStillDue() error {
	switch {
	case x.client.isGone():
		return errClientLeft
	case x.delay == byOthers && x.client.withdrawIfGivenUp():
		return errClientLeft
	case x.delay == byOthers && x.endOfWait() != nil:
		return stoppedWaiting(x.endOfWait())
	case x.slot.wasHeldUpSince(x.deadline):
		return errHeldUp
	}
	return nil
}

// noteHoldUp counts a reset or a command in the device's other slot as a delay. A poll is none.
func (x *execution) noteHoldUp() {
	if x.slot.wasHeldUpSince(x.came) {
		x.delay = byOthers
	}
}

// isWithdrawnAfterWait is for a slot that has had to wait for its device.
func (x *execution) isWithdrawnAfterWait() bool {
	x.noteHoldUp()
	return x.checkStillDue() != nil
}

// look polls the slot. With mustAsk, a recent answer of the card is no proof.
func (x *execution) look(ctx context.Context, mustAsk bool) error {
	if mustAsk {
		ctx = withFreshStatus(ctx)
	}
	err := x.slot.poll(ctx, min(controlTimeout, max(minCommandTime, time.Until(x.giveUp))))
	if mustAsk && err == nil {
		x.session.isResetUnchecked = false
	}
	return err
}

// prepare has the right card powered for a CT_DATA.
func (x *execution) prepare(ctx context.Context) error {
	if err := x.requireSameCard(ctx); err != nil {
		return err
	}
	if x.session.power != off {
		return nil
	}
	if x.noATR != nil {
		return x.noATR // a second search would double the client's wait
	}
	if _, err := x.reset(ctx); err != nil {
		return err
	}
	if err := x.look(ctx, true); err != nil {
		return refusal(err)
	}
	return x.requireSameCard(ctx)
}

// requireSameCard ends the session unless the card is the one that the command
// was meant for, in the state that the client expects.
func (x *execution) requireSameCard(ctx context.Context) error {
	err := x.mismatch()
	if err != nil {
		x.session.power = off
		_ = x.slot.powerOff(ctx) // a lost reader shows in the next command
	}
	return err
}

// mismatch says how the card differs from what the client expects, if it does.
func (x *execution) mismatch() error {
	power := x.session.power
	card := x.slot.cardNumber()
	lost := x.client.loss // nobody else touches it while the client's command runs
	switch {
	case power != off && power != x.slot.power:
		return errSwapped
	case lost != nil && lost.mustReport():
		return errSessionLost
	case lost != nil && lost.card != card:
		return errSwapped
	case max(x.card, x.client.startedOn) != card:
		return errSwappedEarly
	}
	return nil
}

func (x *execution) reset(ctx context.Context) ([]byte, error) {
	if err := x.checkStillDue(); err != nil {
		return nil, err
	}
	atr, err := x.slot.reset(ctx, x.giveUp, x.client.engine.cfg.CommandTimeout)
	if err != nil {
		return nil, refusal(err)
	}
	x.session.power = x.slot.power
	x.session.card = x.slot.cardNumber()
	x.session.pending = pendingResponse{}
	x.session.isResetUnchecked = true
	return atr, nil
}

func (x *execution) transmit(ctx context.Context) ([]byte, error) {
	// GET RESPONSE fetches the answer to the command before it, which may be a key.
	fetchesSecret := x.session.lastWasSecret && x.APDU[1] == iso7816.InsGetResponse
	x.session.lastWasSecret = fetchesSecret || iso7816.CarriesCode(x.APDU)
	if x.session.lastWasSecret {
		trace.Conceal(ctx)
	}
	bounded, cancel := x.slot.bound(fault.WithWithdrawal(ctx, x.isWithdrawnAfterWait), x.client.engine.cfg.CommandTimeout)
	response, err := x.slot.reader.Transmit(bounded, x.APDU)
	cancel()
	// Traced afterwards: only the slot knows if a memory card's code is in it.
	trace.Bytes(ctx, "APDU", x.APDU[:4], x.APDU[4:])
	if err != nil {
		return nil, x.fail(ctx, err)
	}
	if len(response) < 2 || len(response) > iso7816.MaxResponse {
		return nil, x.fail(ctx, fmt.Errorf("the reader returned a response of %d bytes", len(response)))
	}
	dataLen := len(response) - 2
	trace.Bytes(ctx, "response", nil, response[:dataLen])
	if trace.On(ctx) {
		trace.Step(ctx, "status word", trace.Hex("sw", response[dataLen:]))
	}
	return response, nil
}

// fail gives the NAK for a failed Transmit, and ends the session if that says so.
func (x *execution) fail(ctx context.Context, err error) error {
	notSent := errors.Is(err, ErrNotSent)
	switch {
	case errors.Is(err, ErrBadAPDU):
		return nak(scard.CodeBadLength, err)
	case notSent && errors.Is(err, ErrReaderBusy):
		return refusal(err)
	}
	x.slot.fail(ctx, err)
	isOutOfReach := errors.Is(err, ErrNoCard) || errors.Is(err, ErrUnreachable)
	if notSent && isOutOfReach {
		return refusal(err)
	}
	x.session.power = off
	if notSent {
		return nak(scard.CodeSessionEnded, err)
	}
	return nak(scard.CodeExchangeFailed, err)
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
