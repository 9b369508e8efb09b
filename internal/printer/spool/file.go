package spool

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"time"
)

// File is a job on disk. A change that fails is tried again until Close.
type File struct {
	spool  *Spool
	number uint64
	path   string
	wanted state // guarded by the spool's mutex

	turn     chan struct{} // full during a call to the disk; it guards the rest
	isSpoilt bool          // the data is gone
	isGone   bool
}

func (s *Spool) file(number uint64) *File {
	path := filepath.Join(s.dir, fmt.Sprintf(nameFormat, number))
	return &File{spool: s, number: number, path: path, wanted: waiting, turn: make(chan struct{}, 1)}
}

// Begin returns once no later run would print the job. It needs no free space.
func (f *File) Begin() error { return f.change(begun, "marking a spooled job as begun") }

// Keep undoes Begin, for a job of which the printer took nothing.
func (f *File) Keep() error { return f.change(waiting, "keeping a spooled job") }

// Remove deletes the job, for good.
func (f *File) Remove() error { return f.change(done, "removing a spooled job") }

func (f *File) change(to state, step string) error {
	f.want(to)
	if err := f.spool.within(patience, f.settle); err != nil {
		return fmt.Errorf("%s: %w", step, err)
	}
	return nil
}

func (f *File) want(to state) {
	f.spool.mu.Lock()
	defer f.spool.mu.Unlock()
	if f.wanted != done {
		f.wanted = to
		f.spool.unsettled[f.number] = f
	}
}

func (f *File) wantedState() state {
	f.spool.mu.Lock()
	defer f.spool.mu.Unlock()
	return f.wanted
}

func (f *File) save(parts [][]byte, limit time.Duration, pace Pace) error {
	s := f.spool
	err := s.within(limit, func() error {
		f.turn <- struct{}{}
		defer func() { <-f.turn }()
		return f.write(parts, pace)
	})
	switch {
	case errors.Is(err, errHangs):
		f.want(done)
		// The file may have its name already, and must not wait for the call that hangs.
		_ = s.within(shortPatience, func() error { return s.disk.remove(f.path) })
	case err != nil:
		_ = f.Remove()
	case pace == InHaste:
		s.mu.Lock()
		defer s.mu.Unlock()
		s.unsynced = append(s.unsynced, f.path)
	}
	return err
}

func (f *File) write(parts [][]byte, pace Pace) error {
	disk, draft := f.spool.disk, f.path+draftSuffix
	err := disk.create(draft, parts)
	if err == nil && pace == Synced {
		err = disk.syncFile(draft)
	}
	if err == nil && f.wantedState() == done {
		err = errHangs // Save has given up
	}
	f.isGone = err != nil
	if err == nil {
		err = disk.rename(draft, f.path)
	}
	if err != nil {
		_ = disk.remove(draft)
		return err
	}
	if pace == InHaste {
		return nil
	}
	return disk.syncFolder(f.spool.dir)
}

// settle brings the file to the state that was last asked for. So calls that
// hung cannot undo later ones, in whatever order they go on.
func (f *File) settle() error {
	f.turn <- struct{}{}
	defer func() { <-f.turn }()
	wanted := f.wantedState()
	err := f.apply(wanted)

	s := f.spool
	s.mu.Lock()
	defer s.mu.Unlock()
	isFinal := err == nil || errors.Is(err, errSpoilt)
	if isFinal && f.wanted == wanted && s.unsettled[f.number] == f {
		delete(s.unsettled, f.number)
	}
	return err
}

var errSpoilt = errors.New("its file is gone or emptied")

func (f *File) apply(wanted state) error {
	switch {
	case wanted == done:
		return f.delete()
	case wanted == begun:
		return f.spoil()
	case f.isSpoilt || f.isGone:
		return errSpoilt
	}
	err := f.spool.disk.mark(f.path, waiting)
	if errors.Is(err, fs.ErrNotExist) {
		return errSpoilt
	}
	return err
}

// spoil tries each way to keep the job from printing. The first can be undone,
// and the second still lets the next run count the job.
func (f *File) spoil() error {
	if f.isGone || f.mark(begun) || f.empty() == nil {
		return nil
	}
	return f.unlink()
}

// delete marks the file first. That holds if removing fails, or a power cut undoes it.
func (f *File) delete() error {
	if f.isGone {
		return nil
	}
	if f.mark(done) {
		err := ignoreMissing(f.spool.disk.remove(f.path))
		f.isGone = err == nil
		return err
	}
	err := f.unlink()
	if err != nil {
		_ = f.empty()
	}
	return err
}

func (f *File) mark(s state) bool { return !f.isSpoilt && f.spool.disk.mark(f.path, s) == nil }

func (f *File) empty() error {
	err := f.spool.disk.empty(f.path)
	if err == nil {
		f.isSpoilt = true
	}
	return err
}

func (f *File) unlink() error {
	err := ignoreMissing(f.spool.disk.remove(f.path))
	if err == nil {
		err = ignoreMissing(f.spool.disk.syncFolder(f.spool.dir))
	}
	f.isGone = err == nil
	return err
}

func ignoreMissing(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}
