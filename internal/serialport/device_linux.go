package serialport

import (
	"fmt"
	"time"

	"go.bug.st/serial"
	"golang.org/x/sys/unix"

	"scardgw/internal/fault"
)

const hasFlowControl = true

// device waits for input on the second descriptor, and writes to it. That one is
// non-blocking, so both have a deadline, and closing it interrupts them.
type device struct {
	libraryPort
	isPseudo   bool
	marks      markDecoder
	hasCounter bool // the device's driver counts line errors
	lineErrors int32
}

func openDevice(path string, mode serial.Mode) (*device, error) {
	port, err := openLibraryPort(path, mode)
	if err != nil {
		return nil, err
	}
	d := &device{libraryPort: port, isPseudo: isPseudoTerminal(path)}
	if d.isPseudo {
		// The library has set the exclusive flag. On a pseudo-terminal it would
		// outlive a killed gateway, and shut out the next. The lock does not.
		_ = d.ioctl(unix.TIOCNXCL, nil)
	}
	// The library's SetMode keeps the flags that it does not know.
	if err := d.changeSettings(func(t *unix.Termios) { t.Iflag |= unix.PARMRK }); err != nil {
		_ = port.close()
		return nil, fmt.Errorf("turning on the marking of damaged bytes: %w", err)
	}
	askForLowLatency(d.ioctl)
	d.lineErrors, d.hasCounter = countLineErrors(d.ioctl)
	return d, nil
}

func isPseudoTerminal(path string) bool {
	const firstMajor, lastMajor = 136, 143 // of /dev/pts
	var info unix.Stat_t
	if err := unix.Stat(path, &info); err != nil {
		return false
	}
	major := unix.Major(uint64(info.Rdev)) //nolint:unconvert // its type depends on the processor
	return firstMajor <= major && major <= lastMajor
}

func (d *device) close() error {
	// The settings outlive the descriptor, and the next program may not expect marks.
	_ = d.changeSettings(func(t *unix.Termios) { t.Iflag &^= unix.PARMRK })
	return d.libraryPort.close()
}

func (d *device) setFlow(flow Flow) error {
	return d.changeSettings(func(t *unix.Termios) {
		if flow == FlowRTSCTS {
			t.Cflag |= unix.CRTSCTS
			return
		}
		t.Iflag |= unix.IXON
		t.Cc[unix.VSTART], t.Cc[unix.VSTOP] = xon, xoff
	})
}

func (p *Port) write(b []byte) (int, error) {
	// This fails only if the device has no deadlines, or is closed, which Write
	// reports as os.ErrClosed.
	_ = p.device.file.SetWriteDeadline(time.Now().Add(p.writeTimeout))
	return p.device.file.Write(b)
}

func (p *Port) read(b []byte) (int, error) {
	n, isDamaged, err := p.device.marks.read(b, p.readTimeout, p.device.readMarked)
	if n == 0 || err != nil {
		return n, err
	}
	// The counter adds overruns, and framing errors on a line without parity.
	hasNewErrors := p.device.updateLineErrors()
	if isDamaged || hasNewErrors {
		return n, fault.ErrParity
	}
	return n, nil
}

// readMarked waits in Go's poller, and then lets the library read. The library's
// own wait blocks a thread, which with many readers delays the others' goroutines.
func (d *device) readMarked(b []byte, timeout time.Duration) (n int, err error) {
	if timeout == 0 {
		return d.readWithin(b, 0)
	}
	var deadline time.Time
	if timeout > 0 {
		deadline = time.Now().Add(timeout)
	}
	raw, err := d.file.SyscallConn()
	if err == nil {
		err = d.file.SetReadDeadline(deadline)
	}
	if err != nil {
		return d.readWithin(b, timeout) // closed, or of no use to the poller
	}
	waitErr := raw.Read(func(uintptr) bool {
		n, err = d.readWithin(b, 0)
		return n > 0 || err != nil
	})
	if waitErr != nil {
		// A last look, in case this process was slower than the device.
		return d.readWithin(b, 0)
	}
	return n, err
}

// updateLineErrors reports whether an error was counted since the last call.
func (d *device) updateLineErrors() (hasGrown bool) {
	if !d.hasCounter {
		return false
	}
	before := d.lineErrors
	if now, ok := countLineErrors(d.ioctl); ok {
		d.lineErrors = now
	}
	return d.lineErrors != before
}
