package spool

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"strconv"
)

const (
	nameFormat  = "%018d.scardjob"
	draftSuffix = ".tmp" // of a file that is being written
)

var namePattern = regexp.MustCompile(`^(\d{18})\.scardjob(\.tmp)?$`)

// scan reads the jobs, and names the files that hold none. It looks only at plain
// files with names such as it gives.
func (s *Spool) scan() (found []Found, leftovers []string, err error) {
	entries, err := os.ReadDir(s.dir) // sorted by name, and so by number
	if err != nil {
		return nil, nil, err
	}
	room := maxData
	for _, entry := range entries {
		name := namePattern.FindStringSubmatch(entry.Name())
		if name == nil {
			continue
		}
		number, _ := strconv.ParseUint(name[1], 10, 64)
		s.lastNumber.Store(number)
		if !entry.Type().IsRegular() {
			continue
		}
		if name[2] == draftSuffix {
			leftovers = append(leftovers, entry.Name())
			continue
		}
		job := s.file(number).load(room)
		switch {
		case errors.Is(job.Lost, ErrNewer):
			return nil, nil, fmt.Errorf("%s: %w; print it with that version, or move it away", entry.Name(), job.Lost)
		case errors.Is(job.Lost, errDone):
			leftovers = append(leftovers, entry.Name())
		default:
			room -= len(job.Data)
			found = append(found, job)
		}
	}
	return found, leftovers, nil
}

func (f *File) load(room int) Found {
	found := Found{Job: Job{Number: f.number}, File: f}
	file, err := os.Open(f.path)
	if err != nil {
		found.Lost = fmt.Errorf("%w: %w", ErrDamaged, err)
		return found
	}
	defer file.Close()
	if info, err := file.Stat(); err == nil {
		room = int(min(int64(room), info.Size()))
	}
	found.Job, found.Data, found.Lost = decode(file, room)
	if found.Lost == nil && found.Number != f.number {
		// A copy under another name would print a second time.
		found.Data = nil
		found.Lost = damaged("name", nil)
	}
	found.Number = f.number
	return found
}
