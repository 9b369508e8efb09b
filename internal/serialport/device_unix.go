//go:build unix

package serialport

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"go.bug.st/serial"
	"golang.org/x/sys/unix"
)

// libraryPort is the library's port, and a second descriptor for the same device,
// because the library hides its own. The second one holds the lock.
type libraryPort struct {
	port serial.Port
	file *os.File
}

func openLibraryPort(path string, mode serial.Mode) (libraryPort, error) {
	file, err := openLocked(path)
	if err != nil {
		return libraryPort{}, cause(err)
	}
	port, err := serial.Open(path, &mode)
	if err != nil {
		_ = file.Close()
		return libraryPort{}, cause(err)
	}
	l := libraryPort{port, file}
	// The lines are set after opening, which would fail on a pseudo-terminal.
	if err := errors.Join(ignoreMissingLines(port.SetDTR(true)), l.setRTS(true)); err != nil {
		_ = l.close()
		return libraryPort{}, fmt.Errorf("raising DTR and RTS: %w", err)
	}
	return l, nil
}

// cause turns the library's codes into errors that [errors.Is] can find.
func cause(err error) error {
	if e, ok := errors.AsType[*serial.PortError](err); ok {
		switch e.Code() {
		case serial.PortBusy:
			return ErrInUse
		case serial.PermissionDenied:
			return fs.ErrPermission
		case serial.InvalidSerialPort:
			return fmt.Errorf("%w (%w)", ErrNotSerial, err)
		}
	}
	switch {
	case errors.Is(err, unix.EBUSY):
		return ErrInUse
	case errors.Is(err, unix.EISDIR):
		return fmt.Errorf("%w (%w)", ErrNotSerial, unix.EISDIR)
	}
	return err
}

// ignoreMissingLines drops the error of a device that has no modem lines.
func ignoreMissingLines(err error) error {
	if errors.Is(err, unix.ENOTTY) {
		return nil
	}
	return err
}

func (l libraryPort) setMode(mode *serial.Mode) error { return l.port.SetMode(mode) }

func (l libraryPort) setRTS(high bool) error { return ignoreMissingLines(l.port.SetRTS(high)) }

// readWithin is the library's Read. A negative time-out means none.
func (l libraryPort) readWithin(b []byte, timeout time.Duration) (n int, err error) {
	defer func() {
		// The library's select(2) set has room for 1024 descriptors.
		if r := recover(); r != nil {
			n, err = 0, fmt.Errorf("%w (%v)", ErrTooManyFiles, r)
		}
	}()
	if err := l.port.SetReadTimeout(timeout); err != nil {
		return 0, err
	}
	return l.port.Read(b)
}

func (l libraryPort) close() error {
	defer l.file.Close()
	return l.port.Close()
}
