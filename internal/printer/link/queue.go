package link

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"time"
)

const (
	// maxQueueJob bounds a job, which is held in memory until its end.
	maxQueueJob = 64 << 20
	// submitTimeout is how long the system gets to accept a job.
	submitTimeout = time.Minute
	// jobTitle names the gateway's jobs in the system's list.
	jobTitle = "scardgw"
)

// ErrNoQueues says that the system has no print service at the moment.
var ErrNoQueues = errors.New("CUPS is not running, or its commands lp and lpstat are not installed")

var (
	errNoQueue = errors.New("the system has no such queue")
	errRejects = errors.New("it rejects jobs")
)

// QueuePrefix starts the setting for a queue.
const QueuePrefix = "queue:"

// Queue returns the link to a print queue of the system: CUPS, or Windows'
// spooler. A job is delivered once the system has accepted it.
func Queue(name string) Link { return queue(name) }

type queue string

func (q queue) String() string { return QueuePrefix + string(q) }

func (q queue) Open(ctx context.Context) (Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	if err := checkQueue(ctx, string(q)); err != nil {
		return nil, fmt.Errorf("print queue %q: %w", string(q), err)
	}
	j := &queueJob{name: string(q)}
	j.ended, j.end = context.WithCancelCause(context.Background())
	return j, nil
}

// queueJob shows the system nothing before End, so that it never has half a job.
type queueJob struct {
	name  string
	ended context.Context // its cause is io.EOF if the job was accepted
	end   context.CancelCauseFunc

	mu          sync.Mutex
	parts       [][]byte
	size        int
	isSubmitted bool
}

func (*queueJob) Traits() Traits { return Traits{IsOneWay: true, TakesOneJob: true} }

func (j *queueJob) Write(b []byte) (int, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.size+len(b) > maxQueueJob {
		j.end(fmt.Errorf("a job for a print queue can have %d MiB at most", maxQueueJob>>20))
	}
	if err := context.Cause(j.ended); err != nil {
		return 0, err
	}
	if j.isSubmitted {
		return 0, io.ErrClosedPipe
	}
	j.parts = append(j.parts, bytes.Clone(b))
	j.size += len(b)
	return len(b), nil
}

func (j *queueJob) End() error {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.isSubmitted {
		return nil
	}
	if err := context.Cause(j.ended); err != nil {
		return err
	}
	j.isSubmitted = true
	if j.size == 0 {
		j.end(io.EOF)
	} else {
		go j.submit(j.parts)
	}
	return nil
}

func (j *queueJob) submit(parts [][]byte) {
	ctx, cancel := context.WithTimeout(j.ended, submitTimeout)
	defer cancel()
	if err := submit(ctx, j.name, parts); err != nil {
		j.end(fmt.Errorf("print queue %q: %w", j.name, err))
		return
	}
	j.end(io.EOF)
}

func (j *queueJob) Undelivered() (int, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	err := context.Cause(j.ended)
	switch {
	case err == io.EOF: //nolint:errorlint // a failure may wrap it
		return 0, nil
	case err == nil && !j.isSubmitted:
		return 0, nil
	}
	return j.size, err
}

func (j *queueJob) Read([]byte) (int, error) {
	<-j.ended.Done()
	return 0, context.Cause(j.ended)
}

func (j *queueJob) Close() { j.end(os.ErrClosed) }
