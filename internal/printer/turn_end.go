package printer

import (
	"context"
	"errors"
	"slices"
	"time"

	"scardgw/internal/stream"
)

// This file is the part of a turn that decides whether the printer has the jobs.

// afterHangUp decides whether a printer that has hung up has failed.
func (t *turn) afterHangUp() error {
	if j := t.job; j != nil && len(j.pieces) == 0 && j.progress == stream.Text {
		t.finishJob(j)
	}
	if t.job == nil && len(t.jobEnds) > 0 {
		t.printer.hangsUp = true
	}
	if t.job != nil || t.written == 0 || !errors.Is(t.readErr, errHungUp) {
		return t.readErr
	}
	return nil
}

// checkStall follows a moment in which the printer took nothing.
func (t *turn) checkStall(err error) error {
	in := t.sender.intake
	if t.stalledSince.IsZero() {
		t.stalledSince = time.Now()
	}
	switch {
	case err != nil:
		return err
	case in.ctx.Err() != nil:
		return context.Cause(in.ctx)
	case time.Since(t.stalledSince) >= max(minStall, in.cfg.Retry):
		return errStalled
	}
	return nil
}

// deliver ends the input, and waits until the printer has all of it and has
// either hung up or been quiet for a while.
func (t *turn) deliver() error {
	p := t.printer
	if err := t.conn.endInput(); err != nil {
		return err
	}
	for left, deliveredAt := -1, time.Now(); ; p.await(p.wake, tick) {
		unsent, err := t.conn.unsent()
		if unsent < left {
			t.lastActive, t.stalledSince, deliveredAt = time.Now(), time.Time{}, time.Now()
		}
		left = unsent
		if t.readErr != nil && !errors.Is(t.readErr, errHungUp) {
			return t.readErr
		}
		if unsent > 0 || err != nil {
			if err := t.checkStall(err); err != nil {
				return err
			}
			continue
		}
		// A printer that never stops talking is cut off too.
		if t.hasNoMoreToSay() || time.Since(deliveredAt) >= minStall || t.sender.intake.ctx.Err() != nil {
			return nil
		}
	}
}

func (t *turn) hasNoMoreToSay() bool {
	linger := quietLast
	if t.printer.queue.Len() > 0 {
		linger = quietDone
	}
	return t.readErr != nil || t.quiet() >= linger && !t.sender.awaitsAnswer(t)
}

// countLosses loses the jobs that a failed connection may have swallowed.
func (t *turn) countLosses(cause error) {
	s := t.sender
	unsent, _ := t.conn.unsent()
	arrived, _ := slices.BinarySearch(t.jobEnds, t.written-int64(unsent)+1)
	lost := len(t.jobEnds) - arrived
	switch j := t.job; {
	case j != nil && j.wasStarted:
		s.lose(j, cause)
	case len(t.jobEnds) == 0:
		return // the printer has confirmed all that it got
	default:
		lost = max(1, lost) // it had the last one, but has not read it all
	}
	if lost > 0 {
		s.countLost(lost, cause)
	}
	if !errors.Is(cause, errCut) {
		s.intake.cfg.Metrics.PrinterFailed()
	}
}
