package server

import (
	"context"
	"sync"
	"time"

	"scardgw/engine"
)

const (
	// batchGap is the silence that ends a batch. Nagle's algorithm, a delayed
	// acknowledgement and a lost packet each hold a line up for less.
	batchGap = 500 * time.Millisecond
	// caughtUpAfter is how long reads must have waited, in all, to be past whatever
	// piled up in the systems' buffers during a pause in reading.
	caughtUpAfter = 250 * time.Millisecond
)

// stamp says when a line came, at the earliest.
type stamp struct {
	// batch numbers, from 1, the runs of input without a silence. A client may have
	// sent all of one at once.
	batch   uint64
	arrival engine.Arrival
}

// pauseCause is which queue was full.
type pauseCause uint8

const (
	forCard pauseCause = iota
	forPrinter
)

// input follows when a client's bytes came.
type input struct {
	ended chan struct{} // closed at the end of the input

	// The reading goroutine owns these.
	stamp       stamp // of the bytes being scanned
	lastByte    time.Time
	behindSince time.Time // zero unless there may be a backlog
	waited      time.Duration

	mu          sync.Mutex
	batch       uint64
	silentSince time.Time // zero while the input is not being read
}

// noteWait follows each read, with the time that it took.
func (in *input) noteWait(took time.Duration) {
	in.waited += took
	if in.waited >= caughtUpAfter {
		in.behindSince = time.Time{}
	}
}

// noteBytes stamps the bytes of a read. The caller calls beginSilence once it has sorted them.
func (in *input) noteBytes(arrival engine.Arrival) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.lastByte = time.Now()
	if in.batch == 0 || in.lastByte.Sub(in.silentSince) >= batchGap {
		in.batch++
	}
	in.silentSince = time.Time{}
	if in.behindSince.IsZero() {
		in.stamp = stamp{in.batch, arrival}
	}
}

func (in *input) beginSilence() {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.silentSince = time.Now()
}

// notePause notes that reading stopped at a time, until now. A pause for the
// client's own card lines is no waiting time, or a long batch could not run.
func (in *input) notePause(began time.Time, cause pauseCause) {
	if in.behindSince.IsZero() {
		in.behindSince = began
	}
	in.waited = 0
	if cause == forPrinter {
		in.stamp.arrival.Unread += time.Since(began)
	}
}

// earliestArrival is when what has just been read may have come.
func (in *input) earliestArrival() time.Time {
	if in.behindSince.IsZero() {
		return time.Now()
	}
	return in.behindSince
}

// silence is how long reads have waited for the next byte.
func (in *input) silence() time.Duration { return time.Since(in.silentSince) }

func (in *input) sinceLastByte() time.Duration { return time.Since(in.lastByte) }

// awaitEndOfBatch waits for a silence, up to a deadline. It returns the number of
// the latest batch, whether that has ended or not.
func (in *input) awaitEndOfBatch(ctx context.Context, deadline time.Time) uint64 {
	for {
		number, rest := in.restOfGap()
		rest = min(rest, time.Until(deadline))
		if rest <= 0 {
			return number
		}
		select {
		case <-time.After(rest):
		case <-in.ended:
			deadline = time.Time{}
		case <-ctx.Done():
			deadline = time.Time{}
		}
	}
}

// restOfGap returns the latest batch's number, and how much more silence would end it.
func (in *input) restOfGap() (uint64, time.Duration) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.silentSince.IsZero() {
		return in.batch, batchGap
	}
	return in.batch, batchGap - time.Since(in.silentSince)
}
