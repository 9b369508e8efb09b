package sim

import (
	"errors"
	"io/fs"
	"slices"
	"sync"
	"time"

	"go.bug.st/serial"
)

// maxQueued is the host's receive buffer. Bytes beyond it are lost.
const maxQueued = 4096

// Line joins one reader to at most one open [Port]. It is safe for concurrent use.
type Line struct {
	wake chan struct{} // tells a blocked Read to look again

	mu        sync.Mutex
	opts      Options
	reader    Reader
	out       Output
	host      *Port
	unplugged bool
	epoch     time.Time     // bursts are counted from here
	hostIdle  time.Time     // when the host's last byte has arrived
	skipped   time.Duration // silence that the reader has lived through, and the host has not
	queue     []inFlight
	mustPull  bool // a PullCard mishap waits for the reader to return
}

// inFlight is a byte on its way to the host.
type inFlight struct {
	value   byte
	damaged bool
	framing Framing
	arrives time.Time
}

// NewLine plugs a reader in.
func NewLine(reader Reader, opts Options) *Line {
	l := &Line{wake: make(chan struct{}, 1), opts: opts, reader: reader, epoch: time.Now()}
	l.out.line = l
	l.act(reader.PowerCycle)
	return l
}

// Open returns the host's end, at 9600 bps 8N1 with RTS high.
func (l *Line) Open() (*Port, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.unplugged {
		return nil, fs.ErrNotExist
	}
	if l.host != nil {
		return nil, errors.New("the simulated port is already open")
	}
	l.queue = nil
	l.host = &Port{line: l, framing: Framing{Baud: 9600}, rts: High, timeout: serial.NoTimeout}
	return l.host, nil
}

// Insert puts a card into a slot, in place of any other. Nil empties the slot.
func (l *Line) Insert(slot int, card Card) {
	l.act(func(out *Output) { l.reader.Insert(slot, card, out) })
}

// Unplug makes the device vanish: its open port fails from now on.
func (l *Line) Unplug() {
	l.act(func(*Output) { l.unplugged, l.host = true, nil })
}

// Plug brings the device back, freshly powered.
func (l *Line) Plug() {
	l.act(func(out *Output) {
		l.unplugged = false
		l.reader.PowerCycle(out)
	})
}

// SetMishaps replaces the line's mishaps.
func (l *Line) SetMishaps(mishaps Mishaps) {
	l.act(func(*Output) { l.opts.Mishaps = mishaps })
}

// Inspect runs f while the reader and its cards stand still, so that f may
// read or change them.
func (l *Line) Inspect(f func()) { l.act(func(*Output) { f() }) }

func (l *Line) act(f func(*Output)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.out.now = time.Now()
	f(&l.out)
	l.finish()
}

// finish runs after the reader has had its turn.
func (l *Line) finish() {
	if l.mustPull {
		l.reader.Insert(0, nil, &l.out)
		l.mustPull = false
	}
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

func (l *Line) disturb(dir Direction, message []byte) (arrives []byte, flipped int) {
	if l.opts.Mishaps == nil || len(message) == 0 {
		return message, -1
	}
	mishap := l.opts.Mishaps(dir, message)
	l.mustPull = l.mustPull || mishap.Kind == PullCard
	return mishap.apply(message)
}

// fromHost runs the reader on a message. The line is locked.
func (l *Line) fromHost(p *Port, message []byte) {
	at, written := l.nextTick(time.Now(), l.opts.SendFrame), len(message)
	message, flipped := l.disturb(ToReader, message)
	for i, value := range message {
		// A repetition takes no time: only the host can keep its own wire busy.
		if l.opts.Paced && i < written {
			at = later(at, l.hostIdle).Add(p.framing.CharTime())
			l.hostIdle = at
		}
		l.out.now = at
		l.reader.Receive(Byte{
			Value: value, At: at.Add(l.skipped), Framing: p.framing, RTS: p.rts,
			Damaged: i == flipped && p.framing.Parity != serial.NoParity,
			Paced:   l.opts.Paced && !p.behindPTY,
		}, &l.out)
	}
	l.finish()
}

// Output is a reader's transmitter. It is valid only during the call that got it.
type Output struct {
	line *Line
	now  time.Time // the reader's own clock, which Delay moves on
}

// Delay lets time pass before the next Send, whether the line is paced or not.
func (o *Output) Delay(d time.Duration) {
	if d > 0 {
		o.now = o.idle().Add(d)
	}
}

// Send queues one message for the host, behind any that are on their way.
func (o *Output) Send(framing Framing, message ...byte) {
	l := o.line
	message, flipped := l.disturb(ToHost, message)
	at := o.idle()
	for i, value := range message[:min(len(message), maxQueued-len(l.queue))] {
		if l.opts.Paced {
			at = at.Add(framing.CharTime())
		}
		l.queue = append(l.queue, inFlight{value, i == flipped, framing, at})
	}
}

// Cancel drops what has not been sent yet, as when a card loses its power.
func (o *Output) Cancel() {
	o.line.queue = slices.DeleteFunc(o.line.queue, func(b inFlight) bool { return b.arrives.After(o.now) })
}

func (o *Output) idle() time.Time {
	if queue := o.line.queue; len(queue) > 0 {
		return later(o.now, queue[len(queue)-1].arrives)
	}
	return o.now
}

// nextTick rounds t up to a multiple of interval, if there is one.
func (l *Line) nextTick(t time.Time, interval time.Duration) time.Time {
	if interval <= 0 {
		return t
	}
	return l.epoch.Add(t.Sub(l.epoch).Truncate(interval) + interval)
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}
