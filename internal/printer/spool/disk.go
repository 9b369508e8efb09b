package spool

import (
	"bufio"
	"cmp"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// disk is all that changes the folder. A file's contents outlast a power cut after
// syncFile, mark or empty. Its name does so after syncFolder.
type disk interface {
	create(path string, parts [][]byte) error
	mark(path string, s state) error
	empty(path string) error
	rename(from, to string) error
	remove(path string) error
	syncFile(path string) error
	syncFolder(dir string) error
}

type systemDisk struct{}

func (systemDisk) create(path string, parts [][]byte) error {
	file, err := createPrivate(path)
	if err != nil {
		return err
	}
	w := bufio.NewWriter(file)
	for _, part := range parts {
		_, _ = w.Write(part) // Flush returns the error
	}
	return cmp.Or(w.Flush(), file.Close())
}

func (systemDisk) syncFile(path string) error {
	return edit(path, func(*os.File) error { return nil })
}

func (systemDisk) mark(path string, s state) error {
	return edit(path, func(file *os.File) error {
		_, err := file.WriteAt([]byte{byte(s)}, stateOffset)
		return err
	})
}

func (systemDisk) empty(path string) error {
	return edit(path, func(file *os.File) error { return file.Truncate(0) })
}

func (systemDisk) remove(path string) error { return os.Remove(path) }

func edit(path string, change func(*os.File) error) error {
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	return cmp.Or(change(file), file.Sync(), file.Close())
}

// makeFolder leaves the rights of a folder that exists as they are. The files
// are private by themselves.
func makeFolder(dir string) error {
	dir = filepath.Clean(dir)
	info, err := os.Stat(dir)
	if err == nil && !info.IsDir() {
		return errors.New("it is not a folder")
	}
	parent := filepath.Dir(dir)
	if !errors.Is(err, fs.ErrNotExist) || parent == dir {
		return err
	}
	if err := makeFolder(parent); err != nil {
		return err
	}
	if err := os.Mkdir(dir, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	_ = systemDisk{}.syncFolder(parent) // the parent need not be readable
	return nil
}
