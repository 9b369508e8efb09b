// Package wire gives reader drivers timed reads and writes on a serial port.
package wire

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"go.bug.st/serial"

	"scardgw/internal/fault"
)

// Slack is added to every wait: USB adapters deliver in bursts 16 ms apart.
const Slack = 40 * time.Millisecond

// Bounds on the unwanted input that is dropped in one go.
const (
	maxNoise     = 4096
	maxNoiseTime = 2 * time.Second
)

// Port is the part of [serial.Port] that drivers use. A Read that times out
// returns (0, nil). A Read may return bytes together with [fault.ErrParity].
type Port interface {
	io.ReadWriteCloser
	SetMode(mode *serial.Mode) error
	SetReadTimeout(timeout time.Duration) error
	SetRTS(high bool) error
}

// Line is a port with timing. Every error from the port itself wraps
// [fault.ErrUnreachable]. A Line is for one goroutine at a time.
type Line struct {
	port           Port
	mode           serial.Mode
	writeEnds      time.Time // when the last byte written will have left the port
	readSinceWrite bool      // bytes have come since the last write

	store          [512]byte
	unread         []byte
	hasParityError bool // unread holds a byte with bad parity
}

// New returns a line on port. Call SetMode before anything else.
func New(port Port) *Line { return &Line{port: port} }

// Mode returns the line's current setting.
func (l *Line) Mode() serial.Mode { return l.mode }

// SetMode changes rate and framing, once all written bytes have left the port.
func (l *Line) SetMode(mode serial.Mode) error {
	if mode == l.mode {
		return nil
	}
	time.Sleep(time.Until(l.writeEnds))
	if err := l.port.SetMode(&mode); err != nil {
		return unreachable(fmt.Sprintf("setting the port to %d bps", mode.BaudRate), err)
	}
	l.mode = mode
	return nil
}

// SetRTS sets the RTS line.
func (l *Line) SetRTS(high bool) error {
	if err := l.port.SetRTS(high); err != nil {
		return unreachable("setting RTS", err)
	}
	return nil
}

// Close closes the port.
func (l *Line) Close() error { return l.port.Close() }

// Write sends p.
func (l *Line) Write(p []byte) error {
	n, err := l.port.Write(p)
	if err == nil && n < len(p) {
		err = io.ErrShortWrite
	}
	if err != nil {
		return unreachable("writing", err)
	}
	if l.readSinceWrite {
		// On a pseudo-terminal, which outruns its nominal rate, the estimate would
		// otherwise grow without end.
		l.writeEnds, l.readSinceWrite = time.Time{}, false
	}
	l.writeEnds = l.idleAt().Add(time.Duration(len(p)) * l.charTime())
	return nil
}

// Pause waits until the line has been idle for d after the last byte written.
func (l *Line) Pause(ctx context.Context, d time.Duration) error {
	return Sleep(ctx, time.Until(l.idleAt().Add(d)))
}

// Read fills p, waiting for each byte up to wait plus [Slack], counted from
// when the last byte written has left the port. A wait of zero takes only what
// has already arrived. A short count without an error means silence.
//
// After a byte with bad parity it reads on, and returns [fault.ErrParity] with
// the count. It returns the context's error once the deadline has passed.
func (l *Line) Read(ctx context.Context, p []byte, wait time.Duration) (int, error) {
	var n int
	var parity error
	for n < len(p) {
		if len(l.unread) == 0 {
			if err := l.fill(ctx, wait); err != nil {
				return n, err
			}
			if len(l.unread) == 0 {
				break
			}
		}
		if l.hasParityError {
			parity = fault.ErrParity
		}
		copied := copy(p[n:], l.unread)
		l.unread, n = l.unread[copied:], n+copied
	}
	return n, parity
}

// Drain drops input until none has come for wait, as Read counts it, and
// returns how many bytes it dropped.
func (l *Line) Drain(ctx context.Context, wait time.Duration) (int, error) {
	dropped := len(l.unread)
	for start := time.Now(); dropped < maxNoise && time.Since(start) < maxNoiseTime; dropped += len(l.unread) {
		if err := l.fill(ctx, wait); err != nil || len(l.unread) == 0 {
			return dropped, err
		}
	}
	return dropped, fmt.Errorf("%w: the line does not fall silent", fault.ErrUnreachable)
}

// fill replaces the unread bytes with those of one read from the port.
func (l *Line) fill(ctx context.Context, wait time.Duration) error {
	l.unread = nil
	if err := ctx.Err(); err != nil {
		return err
	}
	cutShort := false
	if wait > 0 {
		wait = time.Until(l.idleAt()) + wait + l.charTime() + Slack
		if deadline, ok := ctx.Deadline(); ok && time.Until(deadline) < wait {
			wait, cutShort = max(time.Until(deadline), 0), true
		}
	}
	if err := l.port.SetReadTimeout(wait); err != nil {
		return unreachable("setting the read time-out", err)
	}
	n, err := l.port.Read(l.store[:])
	l.unread, l.hasParityError = l.store[:n], errors.Is(err, fault.ErrParity)
	switch {
	case err != nil && !l.hasParityError:
		return unreachable("reading", err)
	case n > 0:
		l.readSinceWrite = true
	case cutShort:
		return context.DeadlineExceeded
	}
	return nil
}

func (l *Line) idleAt() time.Time {
	if now := time.Now(); now.After(l.writeEnds) {
		return now
	}
	return l.writeEnds
}

func (l *Line) charTime() time.Duration {
	bits := time.Duration(10)
	if l.mode.Parity != serial.NoParity {
		bits++
	}
	if l.mode.StopBits != serial.OneStopBit {
		bits++
	}
	return bits * time.Second / time.Duration(l.mode.BaudRate)
}

// Sleep waits for d, or until the context ends.
func Sleep(ctx context.Context, d time.Duration) error {
	if d <= 0 {
		return nil
	}
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func unreachable(step string, err error) error {
	return fmt.Errorf("%w: %s: %w", fault.ErrUnreachable, step, err)
}
