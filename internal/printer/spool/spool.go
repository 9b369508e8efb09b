// Package spool keeps print jobs on disk, one to a file, through a crash or a
// power cut. Where it cannot be sure, it loses a job rather than give it twice.
// No call waits for a hanging disk for more than some seconds.
package spool

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// patience is how long a call waits for the disk, beside the time for a job's data.
	patience = 5 * time.Second
	// shortPatience takes its place while an earlier call still hangs, so that a
	// dead disk does not hold up each job in turn.
	shortPatience = 50 * time.Millisecond
	// openPatience allows for reading a full spool.
	openPatience = 6 * patience
	// retryInterval is how often a file that could print again is tried anew.
	retryInterval = time.Second

	slowestDisk = 1 << 20 // bytes in a second
	maxData     = 1 << 30 // the most that Open reads, of all jobs together
	maxCalls    = 16      // each can tie up a thread
)

// Errors from Open.
var (
	ErrInUse = errors.New("another gateway uses it")
	ErrNewer = errors.New("a newer scardgw wrote it")
)

// The reasons for which a job that was found is lost.
var (
	ErrBegun   = errors.New("it had begun to print when the gateway stopped")
	ErrDamaged = errors.New("its spool file is damaged")
)

var errHangs = errors.New("the disk does not answer")

// Job is what is kept beside a job's data.
type Job struct {
	Number          uint64 // from NextNumber; jobs are found in this order
	Reader, Printer string
	Came            time.Time
}

// Found is a job that an earlier run left. If Lost is set, it has no Data, and
// damage may have left nothing of Job but its Number.
type Found struct {
	Job
	Data []byte
	File *File
	Lost error
}

// Spool is a folder of jobs. Any goroutine may use it, and its files.
type Spool struct {
	dir        string
	disk       disk
	lastNumber atomic.Uint64
	overdue    atomic.Int32  // calls that were given up, and still hang
	calls      chan struct{} // has an element for each call that is at the disk
	closing    chan struct{}
	closed     chan struct{}
	closeOnce  sync.Once

	mu sync.Mutex
	// unsettled has the files that may not yet be on disk as they should.
	unsettled map[uint64]*File
	unsynced  []string // the paths of those that were saved in haste
}

// Open makes the folder if it is missing, takes it for this process, and returns
// the jobs in it, oldest first. If one has a newer format, it fails and changes nothing.
func Open(dir string) (*Spool, []Found, error) { return open(dir, systemDisk{}) }

func newSpool(dir string, d disk) *Spool {
	return &Spool{
		dir: dir, disk: d, unsettled: map[uint64]*File{},
		calls: make(chan struct{}, maxCalls), closing: make(chan struct{}), closed: make(chan struct{}),
	}
}

func open(dir string, d disk) (*Spool, []Found, error) {
	s := newSpool(dir, d)
	var found []Found
	err := s.within(openPatience, func() error {
		if err := makeFolder(dir); err != nil {
			return err
		}
		lock, err := lockFolder(dir)
		if err != nil {
			return err
		}
		var leftovers []string
		if found, leftovers, err = s.scan(); err != nil {
			_ = lock.Close()
			return err
		}
		for _, name := range leftovers {
			_ = d.remove(filepath.Join(dir, name)) // it does no harm, and the next run tries again
		}
		go s.tend(lock)
		return nil
	})
	if err != nil {
		close(s.closing)
		return nil, nil, fmt.Errorf("spool folder %s: %w", dir, err)
	}
	return s, found, nil
}

// NextNumber returns a number above those of all earlier jobs.
func (s *Spool) NextNumber() uint64 { return s.lastNumber.Add(1) }

// Pace says when Save returns.
type Pace uint8

const (
	// Synced is once the job would outlast a power cut.
	Synced Pace = iota
	// InHaste is once it would outlast the process, which is many times sooner.
	// Close syncs as many such files as it has time for.
	InHaste
)

// Save writes a job. If it fails, no later run finds the job, and the disk may
// still be reading data, which must not change.
func (s *Spool) Save(job Job, data [][]byte, pace Pace) (*File, error) {
	f := s.file(job.Number)
	parts, size, err := encode(job, data)
	if err == nil {
		err = s.admit(f)
	}
	if err == nil {
		err = f.save(parts, patience+time.Duration(size/slowestDisk)*time.Second, pace)
	}
	if err != nil {
		return nil, fmt.Errorf("spooling a job: %w", err)
	}
	return f, nil
}

func (s *Spool) admit(f *File) error {
	select {
	case <-s.closing:
		return os.ErrClosed
	default:
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.overdue.Load() > 0 {
		return errHangs
	}
	if s.unsettled[f.number] != nil {
		return errors.New("an earlier try has yet to be removed")
	}
	return nil
}

// Close tries once more to spoil the files that must not print, and gives up the
// folder. The files of waiting jobs stay.
func (s *Spool) Close() {
	s.closeOnce.Do(func() {
		close(s.closing)
		select {
		case <-s.closed:
		case <-time.After(s.shorten(patience)):
		}
	})
}

// tend repeats the changes that failed. It holds the lock while any is under way.
func (s *Spool) tend(lock io.Closer) {
	defer close(s.closed)
	defer lock.Close()
	retry := time.NewTicker(retryInterval)
	defer retry.Stop()
	for {
		select {
		case <-retry.C:
			s.settleAll()
		case <-s.closing:
			s.settleAll()
			s.syncTheRest()
			return
		}
	}
}

func (s *Spool) settleAll() {
	s.mu.Lock()
	files := slices.Collect(maps.Values(s.unsettled))
	s.mu.Unlock()
	for _, f := range files {
		_ = f.settle()
	}
}

// syncTheRest ignores failures: a file that a power cut then damages counts as lost.
func (s *Spool) syncTheRest() {
	s.mu.Lock()
	paths := s.unsynced
	s.mu.Unlock()
	if len(paths) > 0 {
		_ = s.disk.syncFolder(s.dir)
	}
	for _, path := range paths {
		_ = s.disk.syncFile(path)
	}
}

// within waits for call up to a limit, after which the call goes on alone.
func (s *Spool) within(limit time.Duration, call func() error) error {
	result := make(chan error, 1)
	go func() {
		s.calls <- struct{}{}
		defer func() { <-s.calls }()
		result <- call()
	}()
	timeout := time.NewTimer(s.shorten(limit))
	defer timeout.Stop()
	select {
	case err := <-result:
		return err
	case <-timeout.C:
	}
	s.overdue.Add(1)
	go func() {
		<-result //nolint:errcheck // a change that failed is tried again
		s.overdue.Add(-1)
	}()
	return errHangs
}

func (s *Spool) shorten(limit time.Duration) time.Duration {
	if s.overdue.Load() > 0 {
		return shortPatience
	}
	return limit
}
