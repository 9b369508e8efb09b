package remote

import (
	"bytes"
	"context"
	"fmt"
	"slices"

	"scardgw/internal/carddata/explain"
	"scardgw/internal/cli/script"
	"scardgw/internal/iso7816"
)

const (
	moreData = 0x61 // SW1: GET RESPONSE has SW2 bytes
	wrongLe  = 0x6C // SW1: ask again for SW2 bytes

	// maxFetches lets a card hand out the longest response 16 bytes at a time.
	maxFetches = iso7816.MaxResponse / 16
)

// Policy says how a list of steps is run.
type Policy struct {
	Raw         bool // leave 61xx and 6Cxx alone
	StopOnError bool // stop at a status word that is not a success
}

// Result is the card's answer to one step.
type Result struct {
	Step   script.Step
	Data   []byte         // the ATR after a reset
	Status explain.Status // zero after a reset
	// FollowUps are the commands that 61xx and 6Cxx led to.
	FollowUps []explain.Hex
}

// Run takes the steps in order and passes each result to report. It stops at
// the first NAK, and repeats nothing after one. If every step was answered but
// not each with success, the error wraps [ErrStatus].
func (s *Session) Run(ctx context.Context, steps []script.Step, policy Policy, report func(Result) error) error {
	var refused error
	for i, step := range steps {
		var next []byte
		if i+1 < len(steps) {
			next = steps[i+1].APDU
		}
		result, err := s.step(ctx, step, next, policy)
		if err == nil {
			err = report(result)
		}
		if err != nil {
			return locate(steps, i, err)
		}
		ok, meaning := result.Status.After(step.APDU)
		if step.Reset || ok || corrects(next, step.APDU, result) || refused != nil {
			continue
		}
		refused = locate(steps, i, &kindError{ErrStatus, fmt.Errorf("status word %s: %s", result.Status, meaning)})
		if policy.StopOnError {
			break
		}
	}
	return refused
}

func locate(steps []script.Step, i int, err error) error {
	switch {
	case steps[i].Line != 0:
		return fmt.Errorf("line %d: %w", steps[i].Line, err)
	case len(steps) > 1:
		return fmt.Errorf("command %d: %w", i+1, err)
	}
	return err
}

// step runs one step. Scripts for scriptor answer 61xx and 6Cxx themselves, so
// it leaves them to the next command if that does so: else both would run.
func (s *Session) step(ctx context.Context, step script.Step, next []byte, policy Policy) (Result, error) {
	r := Result{Step: step}
	if step.Reset {
		atr, err := s.ATR(ctx)
		r.Data = atr
		return r, err
	}
	if err := s.send(ctx, step.APDU, &r); err != nil || policy.Raw || corrects(next, step.APDU, r) {
		return r, err
	}
	if err := s.correctLe(ctx, step.APDU, 0, &r); err != nil {
		return r, err
	}
	if len(next) > 1 && next[1] == iso7816.InsGetResponse {
		return r, nil
	}
	if err := s.fetch(ctx, iso7816.TransportClass(step.APDU[0]), &r); err != nil {
		return r, &kindError{ErrUnknown, fmt.Errorf("the card ran the command, but its response is incomplete: %w", err)}
	}
	return r, nil
}

// send adds the reply's data to r, and makes its status word r's.
func (s *Session) send(ctx context.Context, apdu []byte, r *Result) error {
	reply, err := s.Transmit(ctx, apdu)
	if err != nil {
		return err
	}
	n := len(reply) - 2
	r.Data, r.Status = append(r.Data, reply[:n]...), explain.StatusOf(reply[n], reply[n+1])
	return nil
}

// correctLe sends apdu once more if the card refused its Le. Before it, r held
// the given number of bytes.
//
// A command with a data field is never sent again: on T=0 its 6Cxx may be the
// answer to a reader's own GET RESPONSE, after the command itself has run.
func (s *Session) correctLe(ctx context.Context, apdu []byte, before int, r *Result) error {
	if r.Status>>8 != wrongLe || len(r.Data) > before || len(apdu) > 5 {
		return nil
	}
	corrected := slices.Concat(apdu[:4], []byte{byte(r.Status)})
	if bytes.Equal(corrected, apdu) {
		return nil
	}
	r.FollowUps = append(r.FollowUps, corrected)
	return s.send(ctx, corrected, r)
}

// corrects reports whether next is apdu again, with another Le, after a 6Cxx.
func corrects(next, apdu []byte, r Result) bool {
	if r.Status>>8 != wrongLe || len(next) < 5 || bytes.Equal(next, apdu) {
		return false
	}
	withoutLe := next[:len(next)-1]
	return bytes.Equal(withoutLe, apdu) || bytes.Equal(withoutLe, apdu[:len(apdu)-1])
}

// fetch follows 61xx to the end of the response.
func (s *Session) fetch(ctx context.Context, class byte, r *Result) error {
	for n := 0; r.Status>>8 == moreData; n++ {
		if n == maxFetches || len(r.Data) >= iso7816.MaxResponse {
			return fmt.Errorf("the card still offers more after %d GET RESPONSE commands and %d bytes", n, len(r.Data))
		}
		get, before := []byte{class, iso7816.InsGetResponse, 0, 0, byte(r.Status)}, len(r.Data)
		r.FollowUps = append(r.FollowUps, get)
		if err := s.send(ctx, get, r); err != nil {
			return err
		}
		if err := s.correctLe(ctx, get, before, r); err != nil {
			return err
		}
		if r.Status>>8 == moreData && len(r.Data) == before {
			return fmt.Errorf("the card answers GET RESPONSE with %s and no data", r.Status)
		}
	}
	return nil
}
