// Package pcscd simulates pcsc-lite's daemon, with readers that hold simulated
// cards. It speaks the daemon's socket protocol and, like the real one, hangs up
// on a client that breaks it. Over [Daemon.Dial] it runs under testing/synctest.
package pcscd

import (
	"cmp"
	"context"
	"errors"
	"net"
	"sync"

	"scardgw/internal/sim"
)

// Options describe a daemon.
type Options struct {
	// Readers are the names of at most 16 readers. The default is one reader.
	Readers []string
	// Minor is the one version 4.x that the daemon accepts. The default is 4.
	Minor uint32
}

// Daemon is a simulated pcscd. It is safe for concurrent use.
type Daemon struct {
	minor   uint32
	serving sync.WaitGroup

	mu      sync.Mutex
	readers []*reader
	clients map[*client]struct{} // nil while the daemon is stopped
	lastID  uint32               // of contexts and handles
	faults  Faults
}

// New returns a running daemon with empty readers. The caller must Close it.
func New(opts Options) *Daemon {
	d := &Daemon{minor: cmp.Or(opts.Minor, 4)}
	if opts.Readers == nil {
		opts.Readers = []string{"Simulated Reader 00 00"}
	}
	for _, name := range opts.Readers[:min(len(opts.Readers), tableEntries)] {
		d.readers = append(d.readers, &reader{name: name})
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
	c := &client{daemon: d, conn: conn, killed: make(chan struct{}), handles: map[uint32]*handle{}}
	d.clients[c] = struct{}{}
	d.serving.Go(c.serve)
	return nil
}

// Close stops the daemon, which drops every client.
func (d *Daemon) Close() {
	d.Inspect(func() {
		for c := range d.clients {
			close(c.killed)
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
		d.clients = map[*client]struct{}{}
		for _, r := range d.readers {
			r.forget()
		}
	})
}

// Insert puts a card into a reader, counted from 0, in place of any other. Nil
// empties the reader. Only a processor card answers a reset.
func (d *Daemon) Insert(reader int, card sim.Card) {
	d.Inspect(func() { d.readers[reader].insert(card) })
}

// Unplug makes a reader vanish, with its card inside.
func (d *Daemon) Unplug(reader int) {
	d.Inspect(func() {
		d.readers[reader].forget()
		d.readers[reader].unplugged = true
	})
}

// Plug brings a reader back.
func (d *Daemon) Plug(reader int) { d.Inspect(func() { d.readers[reader].unplugged = false }) }

// SetFaults replaces the daemon's faults. Nil means none.
func (d *Daemon) SetFaults(faults Faults) { d.Inspect(func() { d.faults = faults }) }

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
	Transmit   Call = 0x09
	Status     Call = 0x0B
	Version    Call = 0x11
	Readers    Call = 0x12
)

// Fault is what befalls a request. A socket loses or changes no single bytes.
type Fault uint8

// The faults of a daemon. Those of a card are in package card.
const (
	NoFault    Fault = iota
	DropBefore       // the connection ends, and the request does not run
	DropAfter        // the request runs, and the connection ends without a reply
	CutReply         // the connection ends before the reply's last byte
	Hang             // the request runs, and no reply ever comes
)

// Faults is asked once for each request, with the daemon locked.
type Faults func(Call) Fault
