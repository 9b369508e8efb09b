//go:build unix

package serialport

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// openLocked opens the device and takes an advisory lock on it. The library's
// TIOCEXCL does not stop root, and two gateways must never share a reader.
func openLocked(path string) (*os.File, error) {
	file, err := os.OpenFile(path, os.O_RDWR|unix.O_NOCTTY|unix.O_NONBLOCK, 0)
	if errors.Is(err, unix.EBUSY) && isPseudoTerminal(path) {
		return nil, ErrExclusive
	}
	if err != nil {
		return nil, err
	}
	err = control(file, func(fd uintptr) error { return unix.Flock(int(fd), unix.LOCK_EX|unix.LOCK_NB) })
	if err != nil {
		_ = file.Close()
		if errors.Is(err, unix.EWOULDBLOCK) {
			err = ErrInUse
		}
		return nil, err
	}
	return file, nil
}

// control runs f on the descriptor, which stays open and non-blocking.
func control(file *os.File, f func(fd uintptr) error) error {
	raw, err := file.SyscallConn()
	if err != nil {
		return err
	}
	if ctlErr := raw.Control(func(fd uintptr) { err = f(fd) }); ctlErr != nil {
		return ctlErr
	}
	return err
}
