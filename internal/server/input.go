package server

import (
	"sync/atomic"
	"time"

	"scardgw/engine"
)

const (
	// After a pause in reading, what comes may have lain in the system's buffers
	// since the pause began. That backlog is over once reads have waited for
	// caughtUpAfter since the last one of largeRead bytes.
	caughtUpAfter = 250 * time.Millisecond
	largeRead     = 1 << 10
	// maxBatchWait bounds the wait for the rest of a batch.
	maxBatchWait = 250 * time.Millisecond
)

// stamp says when a line came, at the earliest.
type stamp struct {
	read    uint64 // the number of the read
	arrival engine.Arrival
}

// input follows when a client's bytes came. The reading goroutine owns it, but
// for the atomic fields.
type input struct {
	batchGap time.Duration
	reads    atomic.Uint64
	lastRead atomic.Pointer[time.Time] // of at least one byte

	stamp       stamp     // of the bytes being scanned
	behindSince time.Time // zero unless there may be a backlog
	waited      time.Duration
}

// noteRead stamps the n bytes of a read that took a time.
func (in *input) noteRead(n int, took time.Duration, arrival engine.Arrival) {
	in.waited += took
	if in.waited >= caughtUpAfter {
		in.behindSince = time.Time{}
	}
	if n == 0 {
		return
	}
	if n >= largeRead {
		in.waited = 0
	}
	in.lastRead.Store(new(time.Now()))
	if read := in.reads.Add(1); in.behindSince.IsZero() {
		in.stamp = stamp{read, arrival}
	}
}

// notePause notes that reading stopped at a time, until now. A pause for the
// client's own card lines is no waiting time, or a long batch could not run.
func (in *input) notePause(began time.Time, forPrinter bool) {
	if in.behindSince.IsZero() {
		in.behindSince = began
	}
	in.waited = 0
	if forPrinter {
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

func (in *input) silence() time.Duration {
	if last := in.lastRead.Load(); last != nil {
		return time.Since(*last)
	}
	return 0
}

// awaitRestOfBatch returns the number of the last read once the input pauses.
// Lines that were sent together can take several reads to come.
func (in *input) awaitRestOfBatch() uint64 {
	for limit := time.Now().Add(maxBatchWait); in.silence() < in.batchGap && time.Now().Before(limit); {
		time.Sleep(in.batchGap - in.silence())
	}
	return in.reads.Load()
}
