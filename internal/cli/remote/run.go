package remote

import (
	"bytes"
	"context"
	"fmt"

	"scardgw/internal/carddata/explain"
	"scardgw/internal/cli/script"
	"scardgw/internal/iso7816"
)

// Policy says how a list of steps is run.
type Policy struct {
	Raw         bool // send the card no GET RESPONSE, and correct no Le
	StopOnError bool // stop at a status word that is not a success
}

// Result is the card's answer to one step.
type Result struct {
	Step   script.Step
	Data   []byte         // the ATR after a reset
	Status explain.Status // zero after a reset
	// FollowUps are the commands that fetched the response.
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
		isAccepted := step.Reset || ok || corrects(next, step.APDU, result.Status)
		if isAccepted || refused != nil {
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
	got, err := s.Transmit(ctx, step.APDU)
	if err == nil && !policy.Raw && !corrects(next, step.APDU, reply(got).status()) {
		got, err = s.correctLe(ctx, step.APDU, got, &r)
	}
	if err != nil {
		return r, err
	}
	nextFetches := len(next) > 1 && next[1] == iso7816.InsGetResponse
	if policy.Raw || nextFetches {
		got, err = s.Join(ctx, step.APDU, got, iso7816.MaxResponse)
		if err == nil {
			r.add(got)
		}
	} else {
		r.add(got)
		err = s.fetch(ctx, &r)
	}
	if err != nil {
		return r, &kindError{ErrUnknown, fmt.Errorf("the card ran the command, but its response is incomplete: %w", err)}
	}
	return r, nil
}

// corrects reports whether next is apdu again, with another Le, after a 6Cxx.
func corrects(next, apdu []byte, sw explain.Status) bool {
	if sw>>8 != wrongLe || len(next) < 5 || bytes.Equal(next, apdu) {
		return false
	}
	withoutLe := next[:len(next)-1]
	return bytes.Equal(withoutLe, apdu) || bytes.Equal(withoutLe, apdu[:len(apdu)-1])
}
