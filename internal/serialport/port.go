// Package serialport opens a serial device through go.bug.st/serial, and makes
// it safe for a service: locked, with bounded writes, and without panics.
package serialport

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync"
	"syscall"
	"time"

	"go.bug.st/serial"

	"scardgw/internal/fault"
)

// DefaultWriteTimeout bounds a Write until SetWriteTimeout says otherwise.
const DefaultWriteTimeout = 2 * time.Second

// Errors from Open, beside [fs.ErrNotExist] and [fs.ErrPermission].
var (
	ErrInUse        = errors.New("another program has the port")
	ErrNotSerial    = errors.New("not a serial port")
	ErrTooManyFiles = errors.New("too many open files: a serial port needs a descriptor below 1024")
)

// Flow is a way for the other end to hold back what is sent to it.
type Flow string

// The kinds of flow control. The zero value is none.
const (
	FlowXonXoff Flow = "xonxoff"
	FlowRTSCTS  Flow = "rtscts"
)

// Port is an open serial device. One goroutine may read while another writes,
// and any may close it.
type Port struct {
	port         serial.Port
	extra        *extra
	readTimeout  time.Duration
	writeTimeout time.Duration

	// The library does not notice that a closed descriptor's number was
	// reused, so no call that lacks that check may overlap Close or follow it.
	mu     sync.RWMutex
	closed bool
}

// Open opens the device at path, with DTR and RTS high. Reads block until
// SetReadTimeout is called.
func Open(path string, mode serial.Mode) (*Port, error) {
	extra, err := openExtra(path)
	if err != nil {
		return nil, fmt.Errorf("opening %s: %w", path, cause(err))
	}
	port, err := serial.Open(path, &mode)
	if err != nil {
		extra.close()
		return nil, fmt.Errorf("opening %s: %w", path, cause(err))
	}
	p := &Port{port: port, extra: extra, readTimeout: serial.NoTimeout, writeTimeout: DefaultWriteTimeout}
	// The lines are set after opening, which would fail on a pseudo-terminal.
	if err := errors.Join(tolerate(port.SetDTR(true)), p.SetRTS(true)); err != nil {
		_ = p.Close()
		return nil, fmt.Errorf("raising DTR and RTS on %s: %w", path, err)
	}
	return p, nil
}

// cause turns the library's codes into errors that [errors.Is] can find.
func cause(err error) error {
	if e, ok := errors.AsType[*serial.PortError](err); ok {
		switch e.Code() {
		case serial.PortBusy:
			return ErrInUse
		case serial.PortNotFound:
			return fs.ErrNotExist
		case serial.PermissionDenied:
			return fs.ErrPermission
		case serial.InvalidSerialPort:
			return fmt.Errorf("%w (%w)", ErrNotSerial, err)
		}
	}
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		err = e.Err
	}
	switch {
	case errors.Is(err, syscall.EBUSY):
		return ErrInUse
	case errors.Is(err, syscall.EISDIR):
		return fmt.Errorf("%w (%w)", ErrNotSerial, err)
	}
	return err
}

// tolerate ignores the error of a device that has no modem lines.
func tolerate(err error) error {
	if errors.Is(err, syscall.ENOTTY) {
		return nil
	}
	return err
}

// Read returns (0, nil) at a time-out, and an error if the device is gone.
// Where the system counts line errors, bytes that came with one are returned
// together with [fault.ErrParity].
func (p *Port) Read(b []byte) (n int, err error) {
	defer func() {
		// The library's select(2) set has room for 1024 descriptors.
		if r := recover(); r != nil {
			n, err = 0, fmt.Errorf("%w (%v)", ErrTooManyFiles, r)
		}
	}()
	n, err = p.read(b)
	if n > 0 && err == nil && p.extra.sawLineError() {
		err = fault.ErrParity
	}
	return n, err
}

// Write sends all of b. On Linux it fails with [os.ErrDeadlineExceeded] if the
// device has not taken b within the write time-out, and Close interrupts it.
func (p *Port) Write(b []byte) (int, error) { return p.write(b) }

// SetWriteTimeout bounds each later Write. It belongs to the writing goroutine.
func (p *Port) SetWriteTimeout(timeout time.Duration) { p.writeTimeout = timeout }

// SetReadTimeout bounds each later Read. It belongs to the reading goroutine.
func (p *Port) SetReadTimeout(timeout time.Duration) error {
	p.readTimeout = timeout
	return p.whileOpen(func() error { return nil })
}

// SetMode changes the rate and the framing.
func (p *Port) SetMode(mode *serial.Mode) error {
	return p.whileOpen(func() error { return p.port.SetMode(mode) })
}

// SetFlow turns flow control on, which needs Linux. Under FlowXonXoff, those two
// bytes no longer reach Read.
func (p *Port) SetFlow(flow Flow) error {
	if flow == "" {
		return nil
	}
	if err := p.extra.setFlow(flow); err != nil {
		return fmt.Errorf("turning on %s flow control: %w", flow, err)
	}
	return nil
}

// SetRTS sets the RTS line, if the device has one.
func (p *Port) SetRTS(high bool) error {
	return p.whileOpen(func() error { return tolerate(p.port.SetRTS(high)) })
}

func (p *Port) whileOpen(f func() error) error {
	p.mu.RLock()
	defer p.mu.RUnlock()
	if p.closed {
		return os.ErrClosed
	}
	return f()
}

// readWithin is the library's Read. A negative time-out means none.
func (p *Port) readWithin(b []byte, timeout time.Duration) (int, error) {
	if err := p.port.SetReadTimeout(timeout); err != nil {
		return 0, err
	}
	return p.port.Read(b)
}

// Close releases the device and interrupts a blocked Read. It waits only for a
// second: the system can take half a minute over bytes that the other end does
// not accept, and only Linux interrupts a Write.
func (p *Port) Close() error {
	done := make(chan error, 1)
	go func() { done <- p.closeNow() }()
	select {
	case err := <-done:
		return err
	case <-time.After(time.Second):
		return os.ErrDeadlineExceeded
	}
}

func (p *Port) closeNow() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.closed = true
	defer p.extra.close()
	return p.port.Close()
}
