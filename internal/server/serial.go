package server

import (
	"context"
	"errors"
	"io"
	"os"
	"time"

	"scardgw/engine"
	"scardgw/internal/fault"
	"scardgw/internal/printer"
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
	retryAfter   = time.Second     // the next print data is no longer the failed job
	jobEndsAfter = 5 * time.Second // a job or payload that stops short is over
	staleAfter   = time.Minute     // a line that is finished later does not run
)

// serialDevice is the part of [serialport.Port] that the front end uses.
type serialDevice interface {
	io.ReadWriteCloser
	SetReadTimeout(time.Duration) error
	SetWriteTimeout(time.Duration)
}

// serveSerial keeps the front end open, by its path.
func (s *Server) serveSerial(ctx context.Context) {
	var down string
	for ; ctx.Err() == nil; pause(ctx, reopenPause) {
		port, err := s.openSerial()
		if err == nil {
			err = dropStale(port)
			if err == nil {
				s.cfg.Logger.Info("serial front end is up", "device", s.cfg.Serial.Device)
				down, err = "", s.converseSerial(ctx, port)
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
func dropStale(port serialDevice) error {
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
	port     serialDevice
	byteTime time.Duration
}

// converseSerial returns nil at a stop, or else why the port must be reopened.
func (s *Server) converseSerial(ctx context.Context, port serialDevice) error {
	f := &frontEnd{port: port, byteTime: serialport.ByteTime(s.cfg.Serial.Mode)}
	name := s.cfg.Serial.Device
	j := s.newJobs(name, name)
	j.isSerial = true
	f.client = s.newClient(ctx, engine.Peer{Name: name}, f, j, serialTick+2*f.byteTime)
	port.SetWriteTimeout(time.Hour) // write sets the bound, on every system
	defer j.close(printer.StayNot)
	defer f.leaveCard()

	buf := make([]byte, serialport.Queue)
	heard, quiet := time.Now(), time.Duration(0)
	for ctx.Err() == nil {
		if f.isGone.Load() {
			return errors.New("a reply could not be written")
		}
		began := time.Now()
		n, err := port.Read(buf)
		switch took := time.Since(began); {
		case errors.Is(err, fault.ErrParity):
			f.receive(max(1, n), took, func() { f.takeDamaged(buf, n) })
		case err != nil:
			f.markGone(false)
			return err
		case n > 0:
			f.receive(n, took, func() { f.scanner.Scan(buf[:n]) })
		default:
			f.receive(0, took, func() {})
			before := quiet
			quiet = time.Since(heard)
			f.actOnSilence(before, quiet)
			continue
		}
		heard, quiet = time.Now(), 0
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
	f.jobs.isDamaged = true
	f.scanner.Damaged(buf[:n])
	f.jobs.isDamaged = false
}

// actOnSilence acts on each limit that the silence has passed since it was last seen.
func (f *frontEnd) actOnSilence(before, now time.Duration) {
	passed := func(limit time.Duration) bool { return before < limit && limit <= now }
	if passed(f.jobs.patience()) {
		f.jobs.release()
	}
	if passed(retryAfter) && f.jobs.progress != stream.Open {
		f.jobs.resume()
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
	parent, limit := f.server.printing, writeTimeout+time.Duration(serialport.Queue+len(b))*f.byteTime
	if f.ctx.Err() != nil {
		parent, limit = context.WithoutCancel(parent), writeTimeout
	}
	ctx, cancel := context.WithTimeoutCause(parent, limit, os.ErrDeadlineExceeded)
	defer cancel()
	_, err := serialport.WriteContext(ctx, f.port, b)
	return err
}

// interrupt has nothing to do, because every read ends within serialTick.
func (*frontEnd) interrupt() {}

// probe cannot tell, because a serial line never hangs up.
func (*frontEnd) probe() error { return nil }
