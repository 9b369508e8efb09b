package printer

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"scardgw/metrics"
)

// Memory counts what the queues of all the printers that share it take up.
type Memory struct {
	used atomic.Int64
	// reserveUsed is what senders with little queued have added since it filled up.
	reserveUsed atomic.Int64
}

// IntakeConfig is what the senders of one server have in common.
type IntakeConfig struct {
	// Retry is how long a job is kept for a printer that is down.
	Retry   time.Duration
	Memory  *Memory
	Metrics *metrics.Reader
	Logger  *slog.Logger
}

// Intake is one server's way into a printer's queue.
type Intake struct {
	ctx     context.Context
	printer *Printer
	cfg     IntakeConfig

	// Guarded by Printer.mu.
	jobs  int // in the queue, queries included
	state State
}

// State is a snapshot of an intake. It holds no print data.
type State struct {
	Printer     string
	Down        error // why the queued jobs cannot be sent
	QueuedJobs  int
	QueuedBytes int
	LostJobs    int
}

// NewIntake returns an intake, which the caller must Close. When ctx ends, its
// jobs that the printer has not taken are lost.
func (p *Printer) NewIntake(ctx context.Context, cfg IntakeConfig) *Intake {
	in := &Intake{ctx: ctx, printer: p, cfg: cfg}
	context.AfterFunc(ctx, func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		in.dropJobs()
	})
	return in
}

func (in *Intake) dropJobs() {
	for _, j := range in.printer.jobs() {
		if j.sender.intake == in {
			j.sender.refuseQueries()
			j.sender.lose(j, context.Cause(in.ctx))
		}
	}
	in.printer.wake.raise()
}

// Close waits until each job has been sent or lost. Every sender must be closed.
func (in *Intake) Close() {
	p := in.printer
	p.mu.Lock()
	defer p.mu.Unlock()
	for in.jobs > 0 || p.turn != nil && p.turn.sender.intake == in {
		p.await(nil, tick/5)
	}
}

// State returns the latest state, without waiting for the printer.
func (in *Intake) State() State {
	p := in.printer
	p.mu.Lock()
	defer p.mu.Unlock()
	state := in.state
	state.Printer, state.Down = p.name, p.down
	return state
}

func (in *Intake) addQueuedBytes(n int) {
	in.state.QueuedBytes += n
	in.cfg.Metrics.Queued(n)
}
