package engine

// This file is the part of readerState that opens a reader, and opens it again.

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"scardgw/internal/fault"
)

// maxReopenPause bounds the pause between attempts to open a reader, which is an
// eighth of its absence so far. Some systems log each attempt.
const maxReopenPause = 10 * time.Second

// reopening says when to try a reader that is down.
type reopening struct {
	mu        sync.Mutex
	downSince time.Time // zero while the reader works
	failedAt  time.Time // the end of the last attempt that failed
	dueAt     time.Time
	ended     chan struct{} // closed when the next attempt ends
}

func (r *reopening) isDue() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return !time.Now().Before(r.dueAt)
}

// hurry cuts the pause short for a command, and returns what is closed when the
// attempt ends. It returns nil if an attempt has only just failed.
func (r *reopening) hurry() <-chan struct{} {
	r.mu.Lock()
	defer r.mu.Unlock()
	if time.Since(r.failedAt) < pollInterval {
		return nil
	}
	r.dueAt = time.Time{}
	return r.ended
}

// noteAttempt wakes the commands that wait for an attempt, and plans the next one.
func (r *reopening) noteAttempt(isUp bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	close(r.ended)
	r.ended = make(chan struct{})
	now := time.Now()
	if r.downSince.IsZero() {
		r.downSince = now
	}
	r.dueAt = now.Add(min(now.Sub(r.downSince)/8, maxReopenPause))
	r.failedAt = now
	if isUp {
		r.failedAt = time.Time{}
	}
}

// noteWorking follows a good poll. Opening alone is no proof, as a reader may
// fail each time right after it.
func (r *reopening) noteWorking() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.downSince = time.Time{}
	r.dueAt = time.Time{}
}

// stop lets no command wait for another attempt.
func (r *reopening) stop() {
	r.mu.Lock()
	defer r.mu.Unlock()
	select {
	case <-r.ended:
	default:
		close(r.ended)
	}
}

// connect makes one attempt to open the reader.
func (st *readerState) connect(ctx context.Context) {
	bounded, cancel := st.bound(ctx, openTimeout)
	reader, err := st.open(bounded)
	cancel()
	st.lock <- struct{}{}
	defer st.unlock()
	if err == nil {
		st.adopt(context.WithoutCancel(ctx), reader)
	} else {
		st.noteOpenFailure(ctx, err)
	}
	st.reopening.noteAttempt(st.reader != nil)
}

func (st *readerState) noteOpenFailure(ctx context.Context, err error) {
	if !errors.Is(err, ErrWrongReader) {
		err = fault.Unreachable(err)
	}
	isNews := err.Error() != st.whyDown().Error()
	if isNews && ctx.Err() == nil {
		st.log.Warn("reader is down", "cause", err)
	}
	st.update(func(s *State) { s.ReaderError = err })
}

// adopt starts to use a reader that has just been opened.
func (st *readerState) adopt(ctx context.Context, reader Reader) {
	st.reader = reader
	st.mayBeOn = true // an earlier gateway may have left the card on, with its PIN verified
	if err := st.powerOff(ctx); err != nil {
		return
	}
	_ = st.poll(ctx, controlTimeout) // its outcome is in the state
	if st.reader == nil {
		return
	}
	st.log.Info("reader is up", "device", reader.String())
	st.update(func(s *State) {
		s.ReaderUp = true
		s.Reader = reader.String()
		s.ReaderError = nil
	})
}

// lose closes a reader that has failed, and returns the cause as it is shown.
func (st *readerState) lose(err error) error {
	err = fault.Unreachable(err)
	_ = st.reader.Close() // it has failed already
	st.reader = nil
	st.power = off
	st.update(func(s *State) {
		if s.ReaderUp {
			st.cardChanges.Add(1)
			st.log.Warn("reader lost", "cause", err)
		}
		*s = State{ReaderError: err}
	})
	return err
}

func (st *readerState) whyDown() error {
	if err := st.snapshot().ReaderError; err != nil {
		return err
	}
	return fmt.Errorf("%w: it is slow to answer", ErrUnreachable)
}
