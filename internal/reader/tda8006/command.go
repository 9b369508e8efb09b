package tda8006

import (
	"context"
	"errors"
	"fmt"
	"time"

	"scardgw/internal/fault"
)

const (
	// maxSends is how often a frame goes out while it arrives with bad parity.
	maxSends = 3
	// maxTries and retryTime bound the attempts at a command that may be repeated.
	maxTries  = 6
	retryTime = 1400 * time.Millisecond
)

// reply is what came before a receipt. Either part may be missing.
type reply struct {
	answer  []byte
	failure error // a cardError
}

// result returns the outcome of a command that needs a card.
func (r reply) result() ([]byte, error) {
	switch {
	case r.failure != nil:
		return nil, r.failure
	case r.answer == nil:
		return nil, fault.ErrNoCard // a bare receipt (II.3.1)
	}
	return r.answer, nil
}

// command has the reader run a command at most once, and waits up to wait for
// it to finish. The dialog must be synced. If the error is a refusal, the
// command did not run; any other leaves the dialog unsynced.
func (d *dialog) command(ctx context.Context, c control, params []byte, wait time.Duration) (reply, error) {
	for sends := 1; ; sends++ {
		if err := d.write(ctx, c, params); err != nil {
			return reply{}, d.markUnsynced(ctx, err)
		}
		r, err := d.collect(ctx, c, wait)
		if err == nil {
			return r, nil
		}
		why, refused := errors.AsType[refusal](err)
		if !refused {
			return reply{}, d.markUnsynced(ctx, err)
		}
		// A damaged length splits one frame into several. A refusal names no
		// frame, so a second one would pass for that of the repeat.
		if err := d.takeEvents(ctx, time.Duration(headerLen+len(params))*charTime); err != nil {
			return reply{}, err
		}
		if why != refusedParity || sends == maxSends {
			return reply{}, why
		}
	}
}

// collect reads up to the receipt. An answer counts only then, because one that
// lost its end takes its last bytes from the frames behind it.
func (d *dialog) collect(ctx context.Context, c control, wait time.Duration) (reply, error) {
	answer := ctlAlive
	if c.slot() != noSlot {
		answer = opAnswer.on(c.slot())
	}
	var r reply
	for {
		f, err := d.next(ctx, wait, c.slot())
		if err != nil {
			return reply{}, err
		}
		switch got := f.control(); {
		case got == ctlReceipt && f.params()[0] == d.sentNumber:
			return r, nil
		case got == ctlRefusal && r.answer == nil && r.failure == nil:
			return reply{}, refusal(f.params()[0])
		case got == answer && r.answer == nil:
			r.answer = f.params()
		case got.op() == opCardError && r.failure == nil:
			r.failure = cardError(f.params()[0])
		default:
			return reply{}, fmt.Errorf("%w: a frame does not fit the command", errDamaged)
		}
		wait = firmwareWait
	}
}

// commandWithRetry runs a command that is harmless to repeat, until it gets through. Its
// error wraps [fault.ErrUnreachable].
func (d *dialog) commandWithRetry(ctx context.Context, c control) (reply, error) {
	ctx, cancel := context.WithTimeout(ctx, retryTime)
	defer cancel()
	cause := errSilent
	for range maxTries {
		err := d.ensureSynced(ctx)
		if err == nil {
			var r reply
			r, err = d.command(ctx, c, nil, firmwareWait)
			if err == nil {
				return r, nil
			}
		}
		if errors.Is(err, fault.ErrUnreachable) {
			return reply{}, err
		}
		if errors.Is(err, context.DeadlineExceeded) {
			break // the attempt before says more
		}
		cause = err
	}
	return reply{}, fault.Unreachable(cause)
}
