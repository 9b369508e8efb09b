package server

// This file keeps the jobs of one address in order.
//
// A client that connects, sends a job and closes, again and again, has several
// connections waiting to be read at once, and nothing says whose bytes came first.
// So a connection's first job waits until each older one from its address has
// nothing left to read, which the system can tell.

import (
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"
)

// maxOrderWait bounds that wait, for an older connection that never falls silent.
const maxOrderWait = time.Second

// inputWatcher is a connection that can look at its input without taking any.
type inputWatcher interface {
	// AwaitInput returns when Read would.
	AwaitInput() error
	// HasInput reports whether Read would return at once.
	HasInput() bool
}

// activity is what a connection's reading goroutine is doing.
type activity uint8

const (
	sorting activity = iota // it may hold bytes that are not in the printer's queue
	awaitingInput
	paused // for the printer, or for good
)

// order holds the open connections of each address, oldest first.
type order struct {
	mu     sync.Mutex
	places map[netip.Addr][]*place
}

// place is a connection that tells its order what it is doing. A nil one does nothing.
type place struct {
	net.Conn
	order   *order
	watcher inputWatcher

	// Guarded by order.mu.
	activity activity
	changed  sync.Cond
}

// join must be called in the order of the connections. It returns nil if conn
// cannot be watched.
func (o *order) join(conn net.Conn) *place {
	p := &place{Conn: conn, order: o, watcher: watcherOf(conn)}
	if p.watcher == nil {
		return nil
	}
	p.changed.L = &o.mu
	o.mu.Lock()
	defer o.mu.Unlock()
	o.places[remoteIP(conn)] = append(o.places[remoteIP(conn)], p)
	return p
}

// leave may be called twice.
func (p *place) leave() {
	if p == nil {
		return
	}
	p.set(paused)
	o, ip := p.order, remoteIP(p.Conn)
	o.mu.Lock()
	defer o.mu.Unlock()
	o.places[ip] = slices.DeleteFunc(o.places[ip], func(other *place) bool { return other == p })
	if len(o.places[ip]) == 0 {
		delete(o.places, ip)
	}
}

func (p *place) set(a activity) {
	if p == nil {
		return
	}
	p.order.mu.Lock()
	defer p.order.mu.Unlock()
	p.activity = a
	p.changed.Broadcast()
}

// Read takes nothing before the order knows of it, so that bytes are always either
// in the system's buffer, or with a connection that is sorting.
func (p *place) Read(b []byte) (int, error) {
	p.set(awaitingInput)
	_ = p.watcher.AwaitInput() // Read finds the same error
	p.set(sorting)
	return p.Conn.Read(b)
}

// awaitOlder waits until the older connections have queued all that they were sent.
func (p *place) awaitOlder() {
	if p == nil {
		return
	}
	o := p.order
	o.mu.Lock()
	defer o.mu.Unlock()
	same := o.places[remoteIP(p.Conn)]
	older := slices.Clone(same[:max(0, slices.Index(same, p))])
	deadline := time.Now().Add(maxOrderWait)
	timer := time.AfterFunc(maxOrderWait, func() {
		o.mu.Lock()
		defer o.mu.Unlock()
		for _, other := range older {
			other.changed.Broadcast()
		}
	})
	defer timer.Stop()
	for _, other := range older {
		for other.hasUnqueuedInput() && time.Now().Before(deadline) {
			other.changed.Wait()
		}
	}
}

func (p *place) hasUnqueuedInput() bool {
	return p.activity == sorting || (p.activity == awaitingInput && p.watcher.HasInput())
}
