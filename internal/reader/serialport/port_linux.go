package serialport

import (
	"os"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// extra is a second descriptor for the device, because the library hides its
// own. It holds the lock, reads the error counters, and takes the writes: being
// non-blocking, it gives them a deadline and lets Close interrupt them.
type extra struct {
	file       *os.File
	counts     bool // the device's driver counts line errors
	lineErrors int32
}

func openExtra(path string) (*extra, error) {
	file, err := openLocked(path)
	if err != nil {
		return nil, err
	}
	e := &extra{file: file}
	e.lineErrors, e.counts = e.readCounters()
	return e, nil
}

func (e *extra) close() { _ = e.file.Close() }

// sawLineError reports whether a parity or framing error was counted since the
// last call. The damaged byte itself reads as 00.
func (e *extra) sawLineError() bool {
	if !e.counts {
		return false
	}
	before := e.lineErrors
	if now, ok := e.readCounters(); ok {
		e.lineErrors = now
	}
	return e.lineErrors != before
}

func (e *extra) readCounters() (sum int32, ok bool) {
	// The kernel's struct serial_icounter_struct.
	var c struct {
		_                      [6]int32
		frame, overrun, parity int32
		_                      [11]int32
	}
	err := control(e.file, func(fd uintptr) error {
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, fd, unix.TIOCGICOUNT, uintptr(unsafe.Pointer(&c))); errno != 0 {
			return errno
		}
		return nil
	})
	return c.frame + c.overrun + c.parity, err == nil
}

func (p *Port) write(b []byte) (int, error) {
	// This fails only if the device has no deadlines, or is closed, which Write
	// reports as os.ErrClosed.
	_ = p.extra.file.SetWriteDeadline(time.Now().Add(p.writeTimeout))
	return p.extra.file.Write(b)
}

// Close releases the device and interrupts a blocked Read or Write.
func (p *Port) Close() error { return p.closeNow() }
