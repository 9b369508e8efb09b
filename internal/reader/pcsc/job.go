package pcsc

import (
	"context"
	"errors"
	"time"

	"scardgw/internal/fault"
)

// job is work that its caller can stop waiting for. A call to the service cannot
// be taken back, and may take longer than a client waits.
type job struct {
	// ctx is shared by a job and those that follow it. It carries no trace, as a
	// job may outlast its command.
	ctx    context.Context
	cancel context.CancelFunc

	done chan struct{}
	err  error // set before done is closed
}

// noJob returns a job that is done, for the first one to follow.
func noJob() *job {
	j := &job{done: make(chan struct{})}
	j.ctx, j.cancel = context.WithCancel(context.Background())
	close(j.done)
	return j
}

// then starts a job that runs once j is done.
func (j *job) then(work func(context.Context) error) *job {
	next := &job{ctx: j.ctx, cancel: j.cancel, done: make(chan struct{})}
	go func() {
		defer close(next.done)
		<-j.done
		next.err = work(j.ctx)
	}()
	return next
}

func (j *job) isDone() bool {
	select {
	case <-j.done:
		return true
	default:
		return false
	}
}

// await reports whether the job is done in time.
func (j *job) await(ctx context.Context, until time.Time) bool {
	select {
	case <-j.done:
	case <-ctx.Done():
	case <-time.After(time.Until(until)):
	}
	return j.isDone()
}

// lostConnection returns the job's error, if it has ended without the service.
func (j *job) lostConnection() error {
	if j.isDone() && errors.Is(j.err, fault.ErrUnreachable) {
		return j.err
	}
	return nil
}

// stop breaks off the call in progress, which ends its connection.
func (j *job) stop() {
	j.cancel()
	<-j.done
}
