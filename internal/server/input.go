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
	silentSince time.Time // when reading went on after that
	behindSince time.Time // zero unless there may be a backlog
	waited      time.Duration

	mu       sync.Mutex
	batch    uint64
	gapBegan time.Time // zero unless a silence may be ending the batch
}

// noteWait follows each read, with the time that it took.
func (in *input) noteWait(took time.Duration) {
	in.waited += took
	if in.waited >= caughtUpAfter {
		in.behindSince = time.Time{}
	}
}

// noteBytes stamps the bytes of a read. The caller calls beginSilence once it has sorted them.
func (in *input) noteBytes(arrival engine.Arrival) (isNewBatch bool) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.lastByte = time.Now()
	isNewBatch = in.batch == 0 || in.restOfGap() <= 0
	if isNewBatch {
		in.batch++
	}
	in.gapBegan = time.Time{}
	if in.behindSince.IsZero() {
		in.stamp = stamp{in.batch, arrival}
	}
	return isNewBatch
}

// beginSilence notes that reading goes on. In the middle of a line no silence ends
// a batch, since its rest is known to be on the way.
func (in *input) beginSilence(isInLine bool) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.silentSince = time.Now()
	if !isInLine {
		in.gapBegan = in.silentSince
	}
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
		in.mu.Lock()
		number := in.batch
		rest := min(in.restOfGap(), time.Until(deadline))
		in.mu.Unlock()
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

// restOfGap is how much more silence would end the batch, at least. The caller holds mu.
func (in *input) restOfGap() time.Duration {
	if in.gapBegan.IsZero() {
		return batchGap
	}
	return batchGap - time.Since(in.gapBegan)
}
