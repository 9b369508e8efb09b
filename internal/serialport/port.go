// Package serialport opens a serial device, and makes it safe for a service:
// locked, with bounded reads and writes, and without panics. Unix systems use
// go.bug.st/serial for that, and Windows its own calls.
//
// T=0 has no checksum, so a parity error is the only sign of a damaged byte.
// Linux marks such bytes in the input, and Windows keeps a flag for the port.
// Both depend on the adapter's driver: a PL2303 reports an error apart from the
// data, and Linux then marks every byte of the next USB packet. On macOS a
// damaged byte goes unnoticed.
package serialport

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync"
	"time"

	"go.bug.st/serial"
)

// DefaultWriteTimeout bounds a Write until SetWriteTimeout says otherwise.
const DefaultWriteTimeout = 2 * time.Second

// Errors from Open, beside [fs.ErrNotExist] and [fs.ErrPermission].
var (
	ErrInUse        = errors.New("another program has the port")
	ErrExclusive    = errors.New("the pseudo-terminal's exclusive flag is set, by a program that has it open or was killed")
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

const xon, xoff = 0x11, 0x13

// Check returns an error if this system lacks the kind of flow control.
func (f Flow) Check() error {
	if f != "" && !hasFlowControl {
		return fmt.Errorf("%s flow control needs Linux or Windows", f)
	}
	return nil
}

// Port is an open serial device. One goroutine may read while another writes,
// and any may close it.
type Port struct {
	device       *device
	readTimeout  time.Duration
	writeTimeout time.Duration

	// The system reuses the number of a closed descriptor or handle, so no call
	// may overlap Close or follow it, unless it notices that by itself.
	mu       sync.RWMutex
	isClosed bool
}

// Open opens the device at path, with DTR and RTS high. Reads block until
// SetReadTimeout is called.
func Open(path string, mode serial.Mode) (*Port, error) {
	d, err := openDevice(path, mode)
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		err = e.Err
	}
	if err != nil {
		return nil, fmt.Errorf("opening %s: %w", path, err)
	}
	return &Port{device: d, readTimeout: serial.NoTimeout, writeTimeout: DefaultWriteTimeout}, nil
}

// Read returns (0, nil) at a time-out, and an error if the device is gone.
// Where the system reports line errors, a damaged byte reads as 00, and all the
// bytes are returned together with [fault.ErrParity].
func (p *Port) Read(b []byte) (int, error) { return p.read(b) }

// Write queues all of b. On Linux and Windows it fails with
// [os.ErrDeadlineExceeded] if the system has not taken b within the write
// time-out, and Close interrupts it.
func (p *Port) Write(b []byte) (int, error) { return p.write(b) }

// SetWriteTimeout bounds each later Write. It belongs to the writing goroutine.
func (p *Port) SetWriteTimeout(timeout time.Duration) { p.writeTimeout = timeout }

// SetReadTimeout bounds each later Read. It belongs to the reading goroutine.
func (p *Port) SetReadTimeout(timeout time.Duration) error {
	p.readTimeout = timeout
	return p.whileOpen(func() error { return nil })
}

// SetMode changes the rate and the framing. The port stays open if the device
// refuses them.
func (p *Port) SetMode(mode *serial.Mode) error {
	return p.whileOpen(func() error { return p.device.setMode(mode) })
}

// SetFlow turns flow control on. Under FlowXonXoff, those two bytes no longer
// reach Read.
func (p *Port) SetFlow(flow Flow) error {
	if flow == "" {
		return nil
	}
	if err := p.whileOpen(func() error { return p.device.setFlow(flow) }); err != nil {
		return fmt.Errorf("turning on %s flow control: %w", flow, err)
	}
	return nil
}

// SetRTS sets the RTS line, if the device has one.
func (p *Port) SetRTS(high bool) error {
	return p.whileOpen(func() error { return p.device.setRTS(high) })
}

func (p *Port) whileOpen(f func() error) error {
	p.mu.RLock()
	defer p.mu.RUnlock()
	if p.isClosed {
		return os.ErrClosed
	}
	return f()
}

// Close releases the device and interrupts a blocked Read. It waits only for a
// second: the system can take half a minute over bytes that the other end does
// not accept, and macOS does not interrupt a Write.
func (p *Port) Close() error { return p.closeBy((*device).close) }

func (p *Port) closeBy(release func(*device) error) error {
	done := make(chan error, 1)
	go func() { done <- p.closeOnce(release) }()
	select {
	case err := <-done:
		return err
	case <-time.After(time.Second):
		return os.ErrDeadlineExceeded
	}
}

func (p *Port) closeOnce(release func(*device) error) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.isClosed {
		return nil
	}
	p.isClosed = true
	return release(p.device)
}
