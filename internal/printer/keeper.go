package printer

// This file keeps waiting jobs in the spool. Memory stays their home, so a disk
// that fails costs no job while the process lives.

import (
	"errors"
	"time"

	"scardgw/internal/logging"
	"scardgw/internal/printer/spool"
	"scardgw/internal/stream"
)

var errTooOld = errors.New("its retry time ran out while the gateway was stopped")

// copyState is where a job's copy on disk stands.
type copyState uint8

const (
	noCopy  copyState = iota
	offered           // the keeper will save it, if it has to wait
	saving
	saved
	unsafe // it could not be saved, or its file says that it has begun
)

type diskCopy struct {
	state  copyState
	number uint64 // its place in the order of jobs
	size   int
	file   *spool.File
}

// keeper is the work of the goroutine that writes and removes files.
type keeper struct {
	isWorking bool
	toSave    []*entry
	toRemove  []*entry
}

// Restore queues a job that an earlier run left in the spool, or counts it as lost.
// Jobs must be restored in order, and before any sender is made.
func (in *Intake) Restore(found spool.Found) {
	in.printer.mu.Lock()
	defer in.printer.mu.Unlock()
	if in.earlierRun == nil {
		in.earlierRun = in.NewSender("an earlier run", nil)
		in.earlierRun.isClosed = true
	}
	job := in.earlierRun.enqueue(true)
	job.came = found.Came
	job.copy.file = found.File
	switch {
	case found.Lost != nil:
		job.lose(found.Lost)
	case time.Since(found.Came) >= in.cfg.Retry:
		job.lose(errTooOld)
	default:
		job.addData(found.Data, stream.Done)
		job.copy.size = len(found.Data)
		job.setCopyState(saved)
		in.printer.startWork()
	}
}

// Stop begins no more jobs that the spool can keep for the next start.
func (in *Intake) Stop() {
	p := in.printer
	p.mu.Lock()
	defer p.mu.Unlock()
	in.isStopping = true
	for _, e := range p.entries() {
		e.leaveInSpool()
	}
	p.wakeKeeper.raise()
}

// isForSpool reports whether a job is left for the next start, once it is saved.
func (e *entry) isForSpool() bool {
	in := e.sender.intake
	return e.isJob && e.stage == waiting && in.isStopping && in.cfg.Spool != nil && e.copy.state != unsafe
}

// isOnItsWayToSpool reports whether such a job only waits for the keeper, which a stop lets finish.
func (e *entry) isOnItsWayToSpool() bool {
	return e.isForSpool() && (e.copy.state == offered || e.copy.state == saving)
}

func (e *entry) leaveInSpool() {
	if !e.isForSpool() || e.copy.state != saved {
		return
	}
	e.copy.file = nil
	e.settle()
	e.sender.reviewQuestions()
	e.sender.intake.cfg.Logger.Info("print job left in the spool", "client", e.sender.name)
}

func (e *entry) setCopyState(state copyState) {
	metrics := e.sender.intake.cfg.Metrics
	if e.copy.state == saved {
		metrics.Spooled(-e.copy.size)
	}
	if state == saved {
		metrics.Spooled(e.copy.size)
	}
	e.copy.state = state
}

// offerToSpool is for a job that is whole.
func (e *entry) offerToSpool() {
	p := e.sender.printer
	if e.sender.intake.cfg.Spool != nil && e.stage == waiting && e.copy.state == noCopy {
		e.setCopyState(offered)
		p.keeper.toSave = append(p.keeper.toSave, e)
		p.startKeeper()
	}
}

// discardCopy is for a job that is settled.
func (e *entry) discardCopy() {
	p := e.sender.printer
	e.setCopyState(noCopy)
	if e.copy.file != nil {
		p.keeper.toRemove = append(p.keeper.toRemove, e)
		p.startKeeper()
		p.wakeKeeper.raise()
	}
}

// markCopyAsBegun must return before the printer gets a byte, or a crash could
// have the job printed twice.
func (e *entry) markCopyAsBegun() {
	if e.copy.state == saved {
		e.setCopyState(unsafe)
		e.useDisk(e.copy.file.Begin)
	}
}

// putBack is for a job of which the link took nothing.
func (e *entry) putBack() {
	isKept := e.copy.file != nil && e.useDisk(e.copy.file.Keep)
	if e.stage == settled {
		return
	}
	e.stage = waiting
	if isKept {
		e.setCopyState(saved)
		e.leaveInSpool()
	} else if e.progress == stream.Done {
		e.offerToSpool()
	}
}

// useDisk runs a step on a job's file, and reports whether it worked.
func (e *entry) useDisk(step func() error) bool {
	var err error
	e.sender.printer.unlocked(func() { err = step() })
	if err != nil {
		cfg := e.sender.intake.cfg
		cfg.Metrics.SpoolFailed()
		cfg.Logger.Warn("the spool failed", "client", e.sender.name, "cause", err)
	}
	return err == nil
}

func (p *Printer) startKeeper() {
	if !p.keeper.isWorking {
		p.keeper.isWorking = true
		p.goroutines.Go(p.keep)
	}
}

func (p *Printer) keep() {
	p.mu.Lock()
	defer p.mu.Unlock()
	k := &p.keeper
	for a := new(alarm); len(k.toRemove)+len(k.toSave) > 0; {
		switch {
		case len(k.toRemove) > 0:
			job := popFront(&k.toRemove)
			// If the job was lost, a crash must not take both its file and the log's word of it.
			p.unlocked(func() { logging.Flush(job.sender.intake.cfg.Logger) })
			job.useDisk(job.copy.file.Remove)
		case k.toSave[0].stage != waiting:
			popFront(&k.toSave).setCopyState(noCopy)
		case k.toSave[0].isForSpool() || a.hasPassed(spoolAfter, k.toSave[0].came):
			popFront(&k.toSave).save()
		default:
			p.await(p.wakeKeeper, a.take())
		}
	}
	k.isWorking = false
}

func (e *entry) save() {
	p, cfg := e.sender.printer, e.sender.intake.cfg
	var data [][]byte
	for _, piece := range e.pieces {
		if piece.question == nil {
			data = append(data, piece.bytes)
			e.copy.size += len(piece.bytes)
		}
	}
	pace := spool.Synced
	if e.sender.intake.isStopping {
		pace = spool.InHaste // a disk syncs only some hundred files in the time that a stop has
	}
	job := spool.Job{Number: e.copy.number, Reader: cfg.Reader, Printer: p.link.String(), Came: e.came}
	e.setCopyState(saving)
	var file *spool.File
	isSaved := e.useDisk(func() (err error) {
		file, err = cfg.Spool.Save(job, data, pace)
		return err
	})
	e.copy.file = file
	switch {
	case e.stage == settled:
		e.discardCopy()
	case isSaved:
		e.setCopyState(saved)
		e.leaveInSpool()
	default:
		e.setCopyState(unsafe)
	}
	p.wake.raise()
}
