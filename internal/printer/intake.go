package printer

import (
	"context"
	"log/slog"
	"time"

	"scardgw/internal/printer/spool"
	"scardgw/metrics"
)

// IntakeConfig is what the senders of one server have in common.
type IntakeConfig struct {
	// Retry is how long a job is kept for a printer that is down.
	Retry time.Duration
	// Spool, if set, keeps waiting jobs on disk, under the name Reader.
	Spool   *spool.Spool
	Reader  string
	Memory  *Memory
	Metrics *metrics.Reader
	Logger  *slog.Logger
}

// Intake is one server's way into a printer's queue.
type Intake struct {
	ctx     context.Context
	printer *Printer
	cfg     IntakeConfig
	wake    signal // Close

	// Guarded by Printer.mu.
	unsettled  int // entries
	isStopping bool
	earlierRun *Sender // of the restored jobs
	state      State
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
// jobs that are neither delivered nor left in the spool are lost.
func (p *Printer) NewIntake(ctx context.Context, cfg IntakeConfig) *Intake {
	if cfg.Retry == 0 {
		cfg.Spool = nil // no job would be kept until the next start
	}
	in := &Intake{ctx: ctx, printer: p, cfg: cfg, wake: newSignal()}
	context.AfterFunc(ctx, in.loseWaitingJobs)
	return in
}

// loseWaitingJobs leaves a job that has begun to its turn, which asks the link once more.
func (in *Intake) loseWaitingJobs() {
	p := in.printer
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, e := range p.entries() {
		if e.sender.intake == in && e.stage == waiting && !e.isOnItsWayToSpool() {
			e.lose(context.Cause(in.ctx))
		}
	}
	p.wake.raise()
}

// Close waits until each job has been settled. Every sender must be closed.
func (in *Intake) Close() {
	p := in.printer
	p.mu.Lock()
	defer p.mu.Unlock()
	for in.unsettled > 0 || (p.turn != nil && p.turn.sender.intake == in) {
		p.await(in.wake, time.Time{})
	}
}

// State returns the latest state, without waiting for the printer.
func (in *Intake) State() State {
	p := in.printer
	p.mu.Lock()
	defer p.mu.Unlock()
	state := in.state
	state.Printer = p.link.String()
	if p.outage != nil {
		state.Down = p.outage.cause
	}
	return state
}

func (in *Intake) addQueuedBytes(n int) {
	in.state.QueuedBytes += n
	in.cfg.Metrics.Queued(n)
}
