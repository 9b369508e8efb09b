package link

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"go.bug.st/serial"

	"scardgw/internal/serialport"
)

// Device returns the link to a serial port or, on Linux, a USB printer. Each
// Open asks the device which it is. Only a serial port has a mode and a flow.
func Device(path string, mode serial.Mode, flow serialport.Flow) Link {
	return device{path, mode, flow}
}

type device struct {
	path string
	mode serial.Mode
	flow serialport.Flow
}

func (d device) String() string { return d.path }

func (d device) Open(context.Context) (Conn, error) {
	if IsUSBPrinter(d.path) {
		return openUSB(d.path)
	}
	port, err := serialport.Open(d.path, d.mode)
	if err != nil {
		return nil, err
	}
	line := serialLine{port}
	if err := cmp.Or(port.SetFlow(d.flow), dropStaleInput(line)); err != nil {
		_ = port.Close()
		return nil, fmt.Errorf("opening %s: %w", d.path, err)
	}
	// The line rests briefly between pieces, and only a whole piece is progress.
	piece := 1 + int(WriteSlice/serialport.ByteTime(d.mode))
	return newWire(line, min(piece, serialport.Queue), Traits{IsWire: true}), nil
}

type serialLine struct{ port *serialport.Port }

func (s serialLine) send(ctx context.Context, b []byte) error { return hungUp(s.port.Send(ctx, b)) }

func (s serialLine) receive(b []byte, timeout time.Duration) (int, error) {
	if err := s.port.SetReadTimeout(timeout); err != nil {
		return 0, err
	}
	n, err := s.port.Read(b)
	if n > 0 {
		return n, nil // a reply with a parity error is still the client's to judge
	}
	return 0, hungUp(err)
}

func hungUp(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("the serial port hung up: %w", err)
}

func (s serialLine) close() { _ = s.port.Abort() }

// USBPrinter is one that is plugged in. Its model and serial number may be empty.
type USBPrinter struct{ Path, Model, Serial string }
