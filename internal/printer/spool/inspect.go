package spool

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// Inspect tells whether Open and Save would work, and how many jobs wait in the
// folder. It makes no folder, and leaves one as it was.
func Inspect(dir string) (int, error) {
	s, jobs := newSpool(dir, systemDisk{}), 0
	err := s.within(openPatience, func() error {
		lock, err := lockFolder(dir)
		if errors.Is(err, fs.ErrNotExist) {
			return tryWriting(dir)
		}
		if err != nil {
			return err
		}
		defer lock.Close()
		found, _, err := s.scan()
		if err != nil {
			return err
		}
		for _, job := range found {
			if job.Lost == nil {
				jobs++
			}
		}
		return tryWriting(dir)
	})
	if err != nil {
		return 0, fmt.Errorf("spool folder %s: %w", dir, err)
	}
	return jobs, nil
}

// tryWriting writes a file in dir, or in the nearest folder above it that exists.
func tryWriting(dir string) error {
	file, err := os.CreateTemp(dir, "scardgw-check-")
	if parent := filepath.Dir(dir); errors.Is(err, fs.ErrNotExist) && parent != dir {
		return tryWriting(parent)
	}
	if err != nil {
		return err
	}
	_, err = file.WriteString(magic)
	return cmp.Or(err, file.Sync(), file.Close(), os.Remove(file.Name()))
}
