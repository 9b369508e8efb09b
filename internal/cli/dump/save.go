package dump

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// CheckTarget reports why [Save] would fail, before a long read. It leaves
// nothing behind.
func CheckTarget(path string) error {
	temp, _, err := createBeside(path)
	if err != nil {
		return err
	}
	return cmp.Or(temp.Close(), os.Remove(temp.Name()))
}

// Save writes a dump that only its owner can read. A file at path is replaced
// whole or not at all.
func Save(path string, memory []byte) error {
	temp, target, err := createBeside(path)
	if err != nil {
		return err
	}
	_, err = temp.Write(memory)
	err = cmp.Or(err, temp.Sync(), temp.Close())
	if err == nil {
		err = os.Rename(temp.Name(), target)
	}
	if err != nil {
		return errors.Join(fmt.Errorf("saving %s: %w", path, err), os.Remove(temp.Name()))
	}
	return nil
}

// createBeside makes a file, with mode 0600, that can be renamed to target:
// path, or what it links to.
func createBeside(path string) (temp *os.File, target string, err error) {
	target = path
	if info, err := os.Stat(path); err == nil {
		if !info.Mode().IsRegular() {
			return nil, "", fmt.Errorf("cannot save to %s: it is not a plain file", path)
		}
		target, err = filepath.EvalSymlinks(path)
		if err != nil {
			return nil, "", err
		}
	}
	temp, err = os.CreateTemp(filepath.Dir(target), ".scardgw-dump-*")
	if cause, ok := errors.AsType[*fs.PathError](err); ok {
		return nil, "", fmt.Errorf("cannot save to %s: %w", path, cause.Err)
	}
	return temp, target, err
}
