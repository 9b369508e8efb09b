package sim

import (
	"errors"
	"runtime"
	"slices"
	"time"

	"go.bug.st/serial"

	"scardgw/internal/fault"
)

var errGone = errors.New("the simulated port is closed or unplugged")

// Port is the host's end of a [Line]. It behaves like a serial port on Linux.
type Port struct {
	line *Line

	// Guarded by line.mu.
	framing   Framing
	rts       Level
	timeout   time.Duration
	behindPTY bool // the real host is behind a pseudo-terminal
}

// use runs f with the line locked, if the port is still open.
func (p *Port) use(f func()) error {
	p.line.mu.Lock()
	defer p.line.mu.Unlock()
	if p.line.host != p {
		return errGone
	}
	f()
	return nil
}

// SetMode sets the host's rate and framing.
func (p *Port) SetMode(mode *serial.Mode) error {
	return p.use(func() {
		p.framing = Framing{Baud: mode.BaudRate, Parity: mode.Parity, TwoStopBits: mode.StopBits == serial.TwoStopBits}
	})
}

// SetRTS sets the RTS line.
func (p *Port) SetRTS(high bool) error {
	return p.use(func() {
		p.rts = Low
		if high {
			p.rts = High
		}
	})
}

// SetReadTimeout bounds each Read. A negative value means no bound.
func (p *Port) SetReadTimeout(timeout time.Duration) error {
	return p.use(func() { p.timeout = timeout })
}

// Write hands one message to the reader.
func (p *Port) Write(message []byte) (int, error) {
	if err := p.use(func() { p.line.fromHost(p, message) }); err != nil {
		return 0, err
	}
	return len(message), nil
}

// Close frees the line. The reader keeps its state, as one with its own power does.
func (p *Port) Close() error {
	p.line.act(func(*Output) {
		if p.line.host == p {
			p.line.host = nil
		}
	})
	return nil
}

// Read returns the bytes that have arrived, or (0, nil) at the time-out. A byte
// with bad parity reads as 00, and comes with [fault.ErrParity].
func (p *Port) Read(b []byte) (int, error) {
	start := time.Now()
	for now := start; ; now = time.Now() {
		var n int
		var parity error
		var wait time.Duration
		if err := p.use(func() {
			n, parity = p.take(b, now)
			if n == 0 {
				wait = p.nextWait(start, now)
			}
		}); err != nil {
			return 0, err
		}
		if wait <= 0 {
			return n, parity
		}
		p.line.sleep(wait)
	}
}

// sleep returns after d, or sooner if something has happened on the line.
func (l *Line) sleep(d time.Duration) {
	if l.opts.BusyWait {
		const timerError = 2 * time.Millisecond
		if d <= timerError {
			runtime.Gosched()
			return
		}
		d -= timerError
	}
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-l.wake:
	}
}

func (p *Port) take(b []byte, now time.Time) (n int, parity error) {
	l := p.line
	for n < len(b) && n < len(l.queue) && !l.delivery(l.queue[n]).After(now) {
		n++
	}
	arrived := l.queue[:n]
	isPacketDamaged := l.opts.DamagesPacket && slices.ContainsFunc(arrived, p.garbles)
	for i, in := range arrived {
		b[i] = in.value
		if isPacketDamaged || p.garbles(in) {
			b[i] = 0
			if !l.opts.HideParity {
				parity = fault.ErrParity
			}
		}
	}
	l.queue = slices.Delete(l.queue, 0, n)
	return n, parity
}

func (p *Port) garbles(b inFlight) bool {
	hasParity := p.framing.Parity != serial.NoParity
	if hasParity && (b.damaged || b.framing.Parity != p.framing.Parity) {
		return true
	}
	// Behind a pseudo-terminal the host's rate is known only when it writes.
	return b.framing.Baud != p.framing.Baud && !p.behindPTY
}

// nextWait is how long a Read that began at start sleeps before it looks again.
func (p *Port) nextWait(start, now time.Time) time.Duration {
	l := p.line
	wait := time.Hour
	if p.timeout >= 0 {
		wait = start.Add(p.timeout).Sub(now)
	}
	if len(l.queue) > 0 {
		return min(wait, l.delivery(l.queue[0]).Sub(now))
	}
	if l.opts.SkipSilence && p.timeout >= 0 {
		l.skipped += max(wait, 0)
		return 0
	}
	return wait
}

// delivery is when the host can read a byte.
func (l *Line) delivery(b inFlight) time.Time { return l.nextTick(b.arrives, l.opts.Burst) }
