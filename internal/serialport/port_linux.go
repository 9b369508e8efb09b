package serialport

import (
	"os"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// extra is a second descriptor for the device, because the library hides its
// own. It holds the lock, reads the error counters, waits for input, and takes
// the writes: being non-blocking, it gives them a deadline that Close can cut.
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

// read waits in Go's poller, and then lets the library read. The library's own
// wait blocks a thread, which with many readers delays the others' goroutines.
func (p *Port) read(b []byte) (n int, err error) {
	if p.readTimeout == 0 {
		return p.readWithin(b, 0)
	}
	var deadline time.Time
	if p.readTimeout > 0 {
		deadline = time.Now().Add(p.readTimeout)
	}
	raw, err := p.extra.file.SyscallConn()
	if err != nil || p.extra.file.SetReadDeadline(deadline) != nil {
		return p.readWithin(b, p.readTimeout) // closed, or of no use to the poller
	}
	if raw.Read(func(uintptr) bool {
		n, err = p.readWithin(b, 0)
		return n > 0 || err != nil
	}) != nil {
		// A last look, in case this process was slower than the device.
		return p.readWithin(b, 0)
	}
	return n, err
}

func (e *extra) setFlow(flow Flow) error {
	return control(e.file, func(fd uintptr) error {
		t, err := unix.IoctlGetTermios(int(fd), unix.TCGETS)
		if err != nil {
			return err
		}
		if flow == FlowRTSCTS {
			t.Cflag |= unix.CRTSCTS
		} else {
			t.Iflag |= unix.IXON
			t.Cc[unix.VSTART], t.Cc[unix.VSTOP] = 0x11, 0x13
		}
		return unix.IoctlSetTermios(int(fd), unix.TCSETS, t)
	})
}
