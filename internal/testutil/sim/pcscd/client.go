package pcscd

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"io"
	"net"
	"time"
)

const (
	entrySize  = 184
	nameSize   = 128
	bufferSize = 65548
)

// bodySizes is the only size that the daemon accepts for each request.
var bodySizes = map[Call]uint32{
	Establish: 12, Connect: 152, Reconnect: 24, Disconnect: 12, Begin: 8, End: 12, Transmit: 32, Status: 8, Version: 12,
	Readers: 0, TableSize: 0, WholeTable: 0,
}

// words is a C structure of 32-bit fields.
type words []byte

func (w words) get(i int) uint32    { return binary.NativeEndian.Uint32(w[4*i:]) }
func (w words) set(i int, v uint32) { binary.NativeEndian.PutUint32(w[4*i:], v) }

// with sets the result, which is the last field.
func (w words) with(result uint32) words {
	w.set(len(w)/4-1, result)
	return w
}

// client is one connection.
type client struct {
	daemon   *Daemon
	conn     net.Conn
	requests *bufio.Reader // takes in a whole write, as a socket's buffer does
	stopped  <-chan struct{}

	// Guarded by daemon.mu.
	greeted bool
	context uint32
	handles map[uint32]*handle
}

func (c *client) serve() {
	defer c.leave()
	if !c.admit() {
		return
	}
	for {
		call, body, apdu, ok := c.receive()
		if !ok {
			return
		}
		if call == Connect {
			c.daemon.awaitUnlocked(func() (*reader, *handle) { return c.daemon.find(readerOf(body)), nil })
		}
		var mishap Mishap
		var reply []byte
		var took, powering time.Duration
		c.daemon.Inspect(func() {
			if c.daemon.mishaps != nil {
				mishap = c.daemon.mishaps(call)
			}
			if mishap != DropBefore {
				powering = c.daemon.timed(func() { reply, took = c.run(call, body, apdu) })
			}
		})
		if reply == nil || !sleep(took+powering, c.stopped) {
			return
		}
		if took > 0 {
			reply = c.unlessRemoved(body, reply)
		}
		if !c.answer(reply, mishap) {
			return
		}
	}
}

// unlessRemoved replaces the reply to a command whose card left while it worked.
func (c *client) unlessRemoved(body words, reply []byte) []byte {
	c.daemon.Inspect(func() {
		if c.handles[body.get(0)].result == wasRemoved {
			body.set(6, 0)
			reply = body.with(wasRemoved)
		}
	})
	return reply
}

// admit waits for the daemon's start, and asks polkit.
func (c *client) admit() bool {
	_, _ = c.requests.Peek(1) // an error shows again in receive
	var readyAt time.Time
	var denied bool
	c.daemon.Inspect(func() {
		readyAt, denied = c.daemon.readyAt, c.daemon.denies
		if denied {
			c.daemon.logLines += 2
		}
	})
	return sleep(time.Until(readyAt), c.stopped) && !denied
}

func (c *client) receive() (call Call, body words, apdu []byte, ok bool) {
	read := func(n uint32) words {
		b := make(words, n)
		_, err := io.ReadFull(c.requests, b)
		ok = err == nil
		return b
	}
	header := read(8)
	call = Call(header.get(1))
	if size, known := bodySizes[call]; !ok || !known || size != header.get(0) {
		return 0, nil, nil, false
	}
	body = read(header.get(0))
	if ok && call == Transmit {
		if body.get(3) > bufferSize {
			return 0, nil, nil, false
		}
		apdu = read(body.get(3))
	}
	return call, body, apdu, ok
}

// sleep reports whether d passed before the daemon stopped. A client that hangs
// up while its card works still holds the card.
func sleep(d time.Duration, stopped <-chan struct{}) bool {
	if d <= 0 {
		return true
	}
	select {
	case <-time.After(d):
		return true
	case <-stopped:
		return false
	}
}

// answer reports whether the connection goes on.
func (c *client) answer(reply []byte, mishap Mishap) bool {
	switch mishap {
	case NoMishap:
		_, err := c.conn.Write(reply)
		return err == nil
	case CutReply:
		_, _ = c.conn.Write(reply[:len(reply)-1])
	case Hang:
		_, _ = io.Copy(io.Discard, c.conn)
	}
	return false
}

func (c *client) leave() {
	c.daemon.Inspect(func() {
		for _, h := range c.handles {
			h.abandon()
		}
		delete(c.daemon.clients, c)
	})
	_ = c.conn.Close() // it may be closed already
}

// run returns the reply and how long it takes, or nil to hang up.
func (c *client) run(call Call, body words, apdu []byte) ([]byte, time.Duration) {
	d := c.daemon
	switch {
	case call == Version:
		return body.with(c.greet(body)), 0
	case !c.greeted:
		return nil, 0
	case call == Readers:
		return d.table(d.opts.TableSize), 0
	case call >= TableSize && d.opts.Minor < 6:
		return nil, 0
	case call == TableSize:
		return binary.NativeEndian.AppendUint32(nil, uint32(len(d.readers)+1)), 0
	case call == WholeTable:
		return d.table(len(d.readers) + 1), 0 // with an unused entry
	case call == Establish:
		d.lastID++
		c.context = d.lastID
		body.set(1, c.context)
		return body.with(success), 0
	case call == Connect:
		return body.with(c.connect(body)), 0
	}
	h := c.handles[body.get(0)]
	switch {
	case h == nil:
		return nil, 0
	case call == Reconnect:
		result := h.reconnect(body.get(1), body.get(2), body.get(3))
		body.set(4, h.reader.protocol)
		return body.with(result), 0
	case call == Disconnect:
		h.disconnect(body.get(1))
		delete(c.handles, body.get(0))
		return body.with(success), 0
	case call == Begin:
		return body.with(h.begin()), 0
	case call == End:
		return body.with(h.end(body.get(1))), 0
	case call == Status:
		return body.with(h.status()), 0
	}
	response, took, result := h.transmit(body.get(1), apdu)
	if uint32(len(response)) > body.get(6) {
		response, result = nil, insufficientBuffer
	}
	body.set(6, uint32(len(response)))
	return append(body.with(result), response...), took
}

func (c *client) greet(body words) uint32 {
	opts, offered := c.daemon.opts, body.get(1)
	if offered != opts.Minor {
		c.daemon.logLines += 3
	}
	olderButKnown := opts.AcceptsOlder && offered >= 4 && offered < opts.Minor
	c.greeted = body.get(0) == 4 && (offered == opts.Minor || olderButKnown)
	body.set(0, 4)
	body.set(1, opts.Minor)
	if !c.greeted {
		return serviceStopped
	}
	return success
}

func (d *Daemon) table(entries int) []byte {
	table := make([]byte, entries*entrySize)
	for i, r := range d.readers[:min(entries, len(d.readers))] {
		r.describe(table[i*entrySize:])
	}
	return table
}

func (c *client) connect(body words) uint32 {
	if c.context == 0 || body.get(0) != c.context {
		return invalidHandle
	}
	r, rest := c.daemon.find(readerOf(body)), body[4+nameSize:]
	if r == nil {
		return unknownReader
	}
	h, result := r.connect(rest.get(0), rest.get(1))
	if result == success {
		c.daemon.lastID++
		c.handles[c.daemon.lastID] = h
		rest.set(2, c.daemon.lastID)
		rest.set(3, r.protocol)
	}
	return result
}

// readerOf returns the name in a Connect request.
func readerOf(body words) string { return string(bytes.TrimRight(body[4:4+nameSize], "\x00")) }
