package server

import (
	"context"
	"errors"
	"io"
	"os"
	"time"

	"go.bug.st/serial"

	"scardgw/engine"
	"scardgw/internal/fault"
	"scardgw/internal/printer"
	"scardgw/internal/sdk"
	"scardgw/internal/serialport"
	"scardgw/internal/stream"
)

const (
	reopenPause = 500 * time.Millisecond
	// serialTick bounds a read, so that silences and a stop are noticed. It is
	// also the pause that ends a burst of stale or damaged input.
	serialTick = 50 * time.Millisecond
	staleLimit = time.Second // for input that was there before the port was opened

	// A serial line never hangs up, so silences stand in for that.
	retryAfter   = time.Second  // the next print data is no longer the failed job
	jobEndsAfter = sdk.Patience // a job or payload that stops short is over
	staleAfter   = time.Minute  // a line that is finished later does not run
)

// SerialPort is a serial device and its line settings.
type SerialPort struct {
	Device string
	Mode   serial.Mode
	// Open, if set, stands in for opening the device.
	Open func() (SerialDevice, error)
}

func (p SerialPort) open() (SerialDevice, error) {
	if p.Open != nil {
		return p.Open()
	}
	return serialport.Open(p.Device, p.Mode)
}

// SerialDevice is the part of [serialport.Port] that the front end uses.
type SerialDevice interface {
	io.ReadWriteCloser
	SetReadTimeout(time.Duration) error
	SetWriteTimeout(time.Duration)
}

// serveSerial keeps the front end open, by its path.
func (s *Server) serveSerial(ctx context.Context) {
	var down string
	for ; ctx.Err() == nil; pause(ctx, reopenPause) {
		port, err := s.cfg.Serial.open()
		if err == nil {
			err = dropStale(port)
			if err == nil {
				s.cfg.Logger.Info("serial front end is up", "device", s.cfg.Serial.Device)
				down = ""
				err = s.converseSerial(ctx, port)
			}
			_ = port.Close()
		}
		if err != nil && err.Error() != down {
			down = err.Error()
			s.cfg.Logger.Warn("serial front end is down", "device", s.cfg.Serial.Device, "cause", err)
		}
	}
}

// dropStale discards input from before the opening. Its sender has long given
// up, and the card may be another.
func dropStale(port SerialDevice) error {
	buf := make([]byte, serialport.Queue)
	wait := time.Duration(0)
	for limit := time.Now().Add(staleLimit); time.Now().Before(limit); wait = serialTick {
		if err := port.SetReadTimeout(wait); err != nil {
			return err
		}
		if n, err := port.Read(buf); n == 0 {
			return errors.Join(err, port.SetReadTimeout(serialTick))
		}
	}
	return nil
}

// frontEnd is the client on the serial port.
type frontEnd struct {
	*client
	port     SerialDevice
	byteTime time.Duration
}

// converseSerial returns nil at a stop, or else why the port must be reopened.
func (s *Server) converseSerial(ctx context.Context, port SerialDevice) error {
	f := &frontEnd{port: port, byteTime: serialport.ByteTime(s.cfg.Serial.Mode)}
	name := s.cfg.Serial.Device
	f.client = s.newClient(ctx, engine.Peer{Name: name}, f, nil)
	port.SetWriteTimeout(time.Hour) // write sets the bound, on every system
	err := f.read()
	f.leaveCard()
	f.printing.cutShort(errLeftUnread)
	f.leavePrinter(printer.NoWait)
	return err
}

// read sorts the port's input until a stop or a failure.
func (f *frontEnd) read() error {
	buf := make([]byte, serialport.Queue)
	var silence time.Duration // as of the last read
	for f.ctx.Err() == nil {
		if f.hasLeft() {
			return errors.New("a reply could not be written")
		}
		began := time.Now()
		n, err := f.port.Read(buf)
		before := silence
		silence = 0
		switch took := time.Since(began); {
		case errors.Is(err, fault.ErrParity):
			f.receive(max(1, n), took, func() { f.takeDamaged(buf, n) })
		case err != nil:
			f.markLeft(false)
			return err
		case n > 0:
			f.receive(n, took, func() { f.scanner.Scan(buf[:n]) })
		default:
			f.input.noteWait(took)
			silence = before + took
			f.actOnSilence(before, silence)
		}
	}
	return nil
}

// takeDamaged takes buf[:n] and the rest of its burst as untrustworthy. The system
// counts an error when it happens, which may be before the byte is read.
func (f *frontEnd) takeDamaged(buf []byte, n int) {
	for more := n; more > 0 && n < len(buf) && f.isReading(); n += more {
		more, _ = f.port.Read(buf[n:]) // a lost device fails the next read too
	}
	f.log.Warn("damaged input on the serial front end",
		"cause", "parity, framing or overrun error; check --serial-baud and --serial-framing")
	f.printing.isDamaged = true
	f.scanner.Damaged(buf[:n])
	f.printing.isDamaged = false
}

// actOnSilence acts on each limit that the silence has passed since it was last seen.
func (f *frontEnd) actOnSilence(before, now time.Duration) {
	passed := func(limit time.Duration) bool { return before < limit && limit <= now }
	if passed(f.printing.patience()) {
		f.printing.release()
	}
	if passed(retryAfter) && f.printing.progress != stream.Open {
		f.printing.resume()
	}
	if passed(jobEndsAfter) && f.scanner.Silence() {
		f.log.Warn("print job stopped short", "silence", jobEndsAfter)
	}
	if passed(staleAfter) {
		f.scanner.InvalidateLine()
	}
}

func (f *frontEnd) write(b []byte) error {
	// Earlier replies may have to go out first, but a stop does not wait for that.
	parent := f.server.grace
	limit := writeTimeout + time.Duration(serialport.Queue+len(b))*f.byteTime
	if f.ctx.Err() != nil {
		parent = context.WithoutCancel(parent)
		limit = writeTimeout
	}
	ctx, cancel := context.WithTimeoutCause(parent, limit, os.ErrDeadlineExceeded)
	defer cancel()
	_, err := serialport.WriteContext(ctx, f.port, b)
	return err
}

// reportLostJob has no reset to use, so the next ESC h tells of the job.
func (f *frontEnd) reportLostJob() { f.printing.hasLostAJob.Store(true) }

// interrupt has nothing to do, because every read ends within serialTick.
func (*frontEnd) interrupt() {}

// probe cannot tell, because a serial line never hangs up.
func (*frontEnd) probe() error { return nil }
