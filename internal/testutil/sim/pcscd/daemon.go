// Package pcscd simulates pcsc-lite's daemon, with readers that hold simulated
// cards. It speaks the daemon's socket protocol and, like the real one, hangs up
// on a client that breaks it. Over [Daemon.Dial] it runs under testing/synctest.
// A [Library] offers the same readers as Windows or macOS would.
package pcscd

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"net"
	"slices"
	"sync"
	"time"

	"scardgw/internal/sim"
)

// Options describe a daemon.
type Options struct {
	// Readers are the readers' names. The default is one reader.
	Readers []string
	// Firmware, if set, lets the readers drive memory cards. It returns nil for
	// a card that they cannot.
	Firmware func(sim.Card) Emulation
	// RefusesT0 is true of readers that have only T=1.
	RefusesT0 bool
	// NewCardInUse is how long other software has each card that is inserted, in a transaction.
	NewCardInUse time.Duration
	// PowerUpTime is how long each reset takes, of a mute card too.
	PowerUpTime time.Duration

	// Minor is the daemon's version 4.x. The default is 4.
	Minor uint32
	// AcceptsOlder makes it accept clients from 4.4 on, as since release 2.4.1.
	AcceptsOlder bool
	// TableSize is the length of the table of readers up to 4.5. The default is 16.
	TableSize int
	// StartTime is how long clients wait after a start, as under socket activation.
	StartTime time.Duration
}

// Emulation is a memory card behind a reader's firmware, which poses as a
// processor card.
type Emulation interface {
	sim.Card
	// Reset powers the card, and returns the ATR that the reader makes up.
	Reset() []byte
	// Exchange answers a command to the reader.
	Exchange(command []byte) ([]byte, error)
}

// Daemon is a simulated pcscd. It is safe for concurrent use.
type Daemon struct {
	opts    Options
	serving sync.WaitGroup

	mu      sync.Mutex
	readers []*reader
	clients map[*client]struct{} // nil while the daemon is stopped
	lastID  uint32               // of contexts and handles
	mishaps Mishaps

	readyAt          time.Time
	starts           int
	lastReaderLosses int // how often the last reader was unplugged
	denies           bool
	logLines         int
	stopped          chan struct{} // closed when this run of the daemon ends
}

// New returns a running daemon with empty readers. The caller must Close it.
func New(opts Options) *Daemon {
	opts.Minor, opts.TableSize = cmp.Or(opts.Minor, 4), cmp.Or(opts.TableSize, 16)
	if opts.Readers == nil {
		opts.Readers = []string{"Simulated Reader 00 00"}
	}
	d := &Daemon{opts: opts}
	for _, name := range opts.Readers {
		d.readers = append(d.readers, &reader{name: name, opts: &d.opts})
	}
	d.Restart()
	return d
}

// Dial returns a client's end of a new connection.
func (d *Daemon) Dial(context.Context) (net.Conn, error) {
	near, far := net.Pipe()
	if err := d.Attach(far); err != nil {
		return nil, err
	}
	return near, nil
}

// Attach serves a client on conn, and closes it in the end.
func (d *Daemon) Attach(conn net.Conn) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.clients == nil {
		return errors.Join(errors.New("the simulated pcscd is not running"), conn.Close())
	}
	c := &client{daemon: d, conn: conn, requests: bufio.NewReader(conn), stopped: d.stopped, handles: map[uint32]*handle{}}
	d.clients[c] = struct{}{}
	d.serving.Go(c.serve)
	return nil
}

// Close stops the daemon, which drops every client.
func (d *Daemon) Close() {
	d.Inspect(func() {
		if d.clients != nil {
			close(d.stopped)
		}
		for c := range d.clients {
			_ = c.conn.Close() // the client sees the same either way
		}
		d.clients = nil
	})
	d.serving.Wait()
}

// Restart stops the daemon if it runs, and starts it afresh. The cards stay in
// and lose their power, and the event counters start from zero.
func (d *Daemon) Restart() {
	d.Close()
	d.Inspect(func() {
		d.clients, d.stopped = map[*client]struct{}{}, make(chan struct{})
		d.starts++
		d.readyAt = time.Now().Add(d.opts.StartTime)
		for _, r := range d.readers {
			r.forget()
		}
	})
}

// Insert puts a card into a reader, counted from 0, in place of any other. Nil
// empties the reader. A memory card answers only through [Options.Firmware].
func (d *Daemon) Insert(reader int, card sim.Card) {
	d.Inspect(func() { d.InsertNow(reader, card) })
}

// InsertNow is Insert for a [Mishaps] function, which runs with the daemon locked.
func (d *Daemon) InsertNow(reader int, card sim.Card) { d.readers[reader].insert(card) }

// Unplug makes a reader vanish, with its card inside.
func (d *Daemon) Unplug(reader int) {
	d.Inspect(func() {
		d.readers[reader].forget()
		d.readers[reader].unplugged = true
		if len(d.plugged()) == 0 {
			d.lastReaderLosses++
		}
	})
}

// timed runs f, and returns how long the resets take that it made.
func (d *Daemon) timed(f func()) time.Duration {
	resets := func() (n time.Duration) {
		for _, r := range d.readers {
			n += time.Duration(r.resets)
		}
		return n
	}
	before := resets()
	f()
	return (resets() - before) * d.opts.PowerUpTime
}

// awaitUnlocked returns once no other handle than own has the reader in a
// transaction, or the daemon has stopped. Like pcscd, it polls.
func (d *Daemon) awaitUnlocked(find func() (r *reader, own *handle)) {
	for {
		var isLocked bool
		var stopped chan struct{}
		d.Inspect(func() {
			r, own := find()
			isLocked = r != nil && !r.heldExclusively() && r.isLockedAgainst(own)
			stopped = d.stopped
		})
		if !isLocked || !sleep(100*time.Millisecond, stopped) {
			return
		}
	}
}

func (d *Daemon) find(name string) *reader {
	readers := d.plugged()
	i := slices.IndexFunc(readers, func(r *reader) bool { return r.name == name })
	if i < 0 {
		return nil
	}
	return readers[i]
}

func (d *Daemon) plugged() []*reader {
	return slices.DeleteFunc(slices.Clone(d.readers), func(r *reader) bool { return r.unplugged })
}

// Plug brings a reader back.
func (d *Daemon) Plug(reader int) { d.Inspect(func() { d.readers[reader].unplugged = false }) }

// Rename gives a reader another name, as a replug or a restart may.
func (d *Daemon) Rename(reader int, name string) { d.Inspect(func() { d.readers[reader].name = name }) }

// Clients counts the connections that the daemon still serves.
func (d *Daemon) Clients() (n int) {
	d.Inspect(func() { n = len(d.clients) })
	return n
}

// Deny has polkit refuse new clients, or admit them again.
func (d *Daemon) Deny(denies bool) { d.Inspect(func() { d.denies = denies }) }

// LogLines counts what pcscd would have logged about other versions and refused clients.
func (d *Daemon) LogLines() (n int) {
	d.Inspect(func() { n = d.logLines })
	return n
}

// SetMishaps replaces the daemon's mishaps. Nil means none.
func (d *Daemon) SetMishaps(mishaps Mishaps) { d.Inspect(func() { d.mishaps = mishaps }) }

// Inspect runs f while the daemon and its cards stand still, so that f may read
// or change the cards.
func (d *Daemon) Inspect(f func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	f()
}

// Call is the number of a request.
type Call uint32

// The requests that the daemon knows.
const (
	Establish  Call = 0x01
	Connect    Call = 0x04
	Reconnect  Call = 0x05
	Disconnect Call = 0x06
	Begin      Call = 0x07
	End        Call = 0x08
	Transmit   Call = 0x09
	Status     Call = 0x0B
	Version    Call = 0x11
	Readers    Call = 0x12
	TableSize  Call = 0x16
	WholeTable Call = 0x17
)

// Mishap is injected into a request. A socket loses or changes no single bytes.
type Mishap uint8

// The mishaps of a daemon. Those of a card are in package card.
const (
	NoMishap   Mishap = iota
	DropBefore        // the connection ends, and the request does not run
	DropAfter         // the request runs, and the connection ends without a reply
	CutReply          // the connection ends before the reply's last byte
	Hang              // the request runs, and no reply ever comes
)

// Mishaps is asked once for each request, with the daemon locked.
type Mishaps func(Call) Mishap
