package serialport

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"
	"unsafe"

	"go.bug.st/serial"
	"golang.org/x/sys/windows"

	"scardgw/internal/fault"
)

const hasFlowControl = true

// The flags of a DCB that x/sys/windows has no names for.
const (
	dcbBinary       = 0x001
	dcbCheckParity  = 0x002
	dcbObeyCTS      = 0x004
	dcbObeyXoff     = 0x100
	dcbReplaceError = 0x400 // a damaged byte reads as ErrorChar
)

// lineErrorFlags are CE_RXOVER, CE_OVERRUN, CE_RXPARITY and CE_FRAME.
const lineErrorFlags = 0x0F

var (
	parities = map[serial.Parity]uint8{
		serial.OddParity: windows.ODDPARITY, serial.EvenParity: windows.EVENPARITY,
		serial.MarkParity: windows.MARKPARITY, serial.SpaceParity: windows.SPACEPARITY,
	}
	stopBits = map[serial.StopBits]uint8{serial.OnePointFiveStopBits: windows.ONE5STOPBITS, serial.TwoStopBits: windows.TWOSTOPBITS}
)

// device uses Windows' own calls. The library closes a port that refuses a rate,
// leaves a read's time-out to the adapter's driver, and hides the handle that
// flow control and line errors need.
type device struct {
	handle windows.Handle
	closed chan struct{}

	reading      *transfer // from a Read that timed out
	hasLineError bool      // a byte that has not been returned may be damaged
	writing      *transfer // the system's queue, in effect
}

func openDevice(path string, mode serial.Mode) (*device, error) {
	const devices = `\\.\`
	name, err := windows.UTF16PtrFromString(devices + strings.TrimSuffix(strings.TrimPrefix(path, devices), ":"))
	if err != nil {
		return nil, err
	}
	handle, err := windows.CreateFile(name, windows.GENERIC_READ|windows.GENERIC_WRITE, 0, nil, windows.OPEN_EXISTING, windows.FILE_FLAG_OVERLAPPED, 0)
	if errors.Is(err, windows.ERROR_ACCESS_DENIED) || errors.Is(err, windows.ERROR_SHARING_VIOLATION) {
		return nil, ErrInUse
	}
	if err != nil {
		return nil, err
	}
	d := &device{handle: handle, closed: make(chan struct{})}
	if err := d.prepare(mode); err != nil {
		_ = d.close()
		return nil, err
	}
	return d, nil
}

func (d *device) prepare(mode serial.Mode) error {
	// All zero means that the driver ends no transfer early.
	if err := windows.SetCommTimeouts(d.handle, &windows.CommTimeouts{}); err != nil {
		return fmt.Errorf("%w (%w)", ErrNotSerial, err)
	}
	err := d.changeSettings(func(s *windows.DCB) {
		s.Flags = dcbBinary | windows.DTR_CONTROL_ENABLE | windows.RTS_CONTROL_ENABLE
		s.XonChar, s.XoffChar, s.ErrorChar = xon, xoff, 0
		applyMode(s, &mode)
	})
	if err != nil {
		return fmt.Errorf("setting the rate and framing: %w", err)
	}
	return nil
}

func applyMode(s *windows.DCB, mode *serial.Mode) {
	s.BaudRate, s.ByteSize = uint32(cmp.Or(mode.BaudRate, 9600)), uint8(cmp.Or(mode.DataBits, 8))
	s.Parity, s.StopBits = parities[mode.Parity], stopBits[mode.StopBits]
	s.Flags &^= dcbCheckParity | dcbReplaceError
	if mode.Parity != serial.NoParity {
		s.Flags |= dcbCheckParity | dcbReplaceError
	}
}

// changeSettings leaves the settings as they were if the driver refuses any.
func (d *device) changeSettings(change func(*windows.DCB)) error {
	old := windows.DCB{DCBlength: uint32(unsafe.Sizeof(windows.DCB{}))}
	if err := windows.GetCommState(d.handle, &old); err != nil {
		return err
	}
	if old.Parity != windows.NOPARITY {
		old.Flags |= dcbCheckParity // GetCommState does not report it
	}
	settings := old
	change(&settings)
	err := windows.SetCommState(d.handle, &settings)
	if err != nil {
		_ = windows.SetCommState(d.handle, &old)
	}
	return err
}

func (d *device) setMode(mode *serial.Mode) error {
	return d.changeSettings(func(s *windows.DCB) { applyMode(s, mode) })
}

func (d *device) setRTS(high bool) error {
	return d.changeSettings(func(s *windows.DCB) {
		s.Flags &^= windows.RTS_CONTROL_TOGGLE // both bits of the field
		if high {
			s.Flags |= windows.RTS_CONTROL_ENABLE
		}
	})
}

func (d *device) setFlow(flow Flow) error {
	return d.changeSettings(func(s *windows.DCB) {
		if flow == FlowRTSCTS {
			s.Flags |= dcbObeyCTS
		} else {
			s.Flags |= dcbObeyXoff
		}
	})
}

// close ends the transfers, as closing a handle does.
func (d *device) close() error {
	close(d.closed)
	_ = windows.CancelIoEx(d.handle, nil) // it fails if there are none
	return windows.CloseHandle(d.handle)
}

func (d *device) abort() error {
	_ = windows.PurgeComm(d.handle, windows.PURGE_TXABORT|windows.PURGE_TXCLEAR)
	return d.close()
}

// hasSentAll clears the port's line errors, which a Read then misses.
func (d *device) hasSentAll() (bool, error) {
	err := d.awaitWriting(time.Now())
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	var status windows.ComStat
	err = windows.ClearCommError(d.handle, new(uint32), &status)
	return status.CBOutQue == 0, err
}

// queuedInput returns how many bytes can be read at once, and notes line errors.
func (d *device) queuedInput() (int, error) {
	var flags uint32
	var status windows.ComStat
	err := windows.ClearCommError(d.handle, &flags, &status)
	d.hasLineError = d.hasLineError || flags&lineErrorFlags != 0
	return int(status.CBInQue), err
}

// read asks for the bytes that are queued, or else for one. A transfer that has
// not ended in time is kept for the next call, since cancelling it can lose a byte.
func (p *Port) read(b []byte) (n int, err error) {
	d, timeout := p.device, p.readTimeout
	err = p.whileOpen(func() error {
		queued, err := d.queuedInput()
		if queued > 0 && timeout >= 0 {
			timeout = max(timeout, handOverTime)
		}
		if err == nil && d.reading == nil {
			d.reading, err = startTransfer(d.handle, windows.ReadFile, make([]byte, max(1, min(queued, len(b)))))
		}
		return err
	})
	if err != nil {
		return 0, err
	}
	t := d.reading
	err = t.wait(timeout, d.closed)
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return 0, nil
	case err != nil:
		return 0, err
	}
	n = copy(b, t.data)
	t.data = t.data[n:]
	if len(t.data) == 0 {
		d.reading = nil
	}
	return n, p.lineError()
}

// lineError returns [fault.ErrParity] until all the input that was there at an
// error has been read, because Windows does not say which byte was damaged.
func (p *Port) lineError() error {
	return p.whileOpen(func() error {
		queued, err := p.device.queuedInput()
		if err != nil || !p.device.hasLineError {
			return err
		}
		p.device.hasLineError = p.device.reading != nil || queued > 0
		return fault.ErrParity
	})
}

// write counts the bytes of a transfer that is under way as written, as Unix
// does those in its queue. Cancelling it would leave unknown how many were sent.
func (p *Port) write(b []byte) (n int, err error) {
	d, deadline := p.device, time.Now().Add(p.writeTimeout)
	for n < len(b) {
		if err := d.awaitWriting(deadline); err != nil {
			return n, err
		}
		part := b[n:min(len(b), n+Queue)]
		err = p.whileOpen(func() (err error) {
			d.writing, err = startTransfer(d.handle, windows.WriteFile, bytes.Clone(part))
			return err
		})
		if err != nil {
			return n, err
		}
		n += len(part)
	}
	err = d.awaitWriting(deadline)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		err = nil
	}
	return n, err
}

func (d *device) awaitWriting(deadline time.Time) error {
	if d.writing == nil {
		return nil
	}
	err := d.writing.wait(max(0, time.Until(deadline)), d.closed)
	if err == nil && len(d.writing.data) < d.writing.size {
		return io.ErrShortWrite
	}
	return err
}
