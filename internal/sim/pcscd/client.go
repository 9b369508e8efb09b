package pcscd

import (
	"encoding/binary"
	"io"
	"net"
	"time"
)

const (
	tableEntries = 16
	entrySize    = 184
	nameSize     = 128
	bufferSize   = 65548
)

// bodySizes is the only size that the daemon accepts for each request.
var bodySizes = map[Call]uint32{
	Establish: 12, Connect: 152, Reconnect: 24, Disconnect: 12, Transmit: 32, Status: 8, Version: 12, Readers: 0,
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
	daemon *Daemon
	conn   net.Conn
	killed chan struct{}

	// Guarded by daemon.mu.
	greeted bool
	context uint32
	handles map[uint32]*handle
}

func (c *client) serve() {
	defer c.leave()
	for {
		call, body, apdu, ok := c.receive()
		if !ok {
			return
		}
		var fault Fault
		var reply []byte
		var took time.Duration
		c.daemon.Inspect(func() {
			if c.daemon.faults != nil {
				fault = c.daemon.faults(call)
			}
			if fault != DropBefore {
				reply, took = c.run(call, body, apdu)
			}
		})
		if reply == nil || !c.wait(took) || !c.answer(reply, fault) {
			return
		}
	}
}

func (c *client) receive() (call Call, body words, apdu []byte, ok bool) {
	read := func(n uint32) words {
		b := make(words, n)
		_, err := io.ReadFull(c.conn, b)
		ok = err == nil
		return b
	}
	header := read(8)
	call = Call(header.get(1))
	if size, known := bodySizes[call]; !ok || !known || size != header.get(0) {
		return 0, nil, nil, false
	}
	if body = read(header.get(0)); ok && call == Transmit {
		if body.get(3) > bufferSize {
			return 0, nil, nil, false
		}
		apdu = read(body.get(3))
	}
	return call, body, apdu, ok
}

// wait lets a card work. A client that hangs up meanwhile still holds it.
func (c *client) wait(d time.Duration) bool {
	if d == 0 {
		return true
	}
	select {
	case <-time.After(d):
		return true
	case <-c.killed:
		return false
	}
}

// answer reports whether the connection goes on.
func (c *client) answer(reply []byte, fault Fault) bool {
	switch fault {
	case NoFault:
		_, err := c.conn.Write(reply)
		return err == nil
	case CutReply:
		_, _ = c.conn.Write(reply[:len(reply)-1])
	case Hang:
		_, _ = io.Copy(io.Discard, c.conn)
	}
	return false
}

// leave resets a card that the client held exclusively, and leaves a shared
// one as it is.
func (c *client) leave() {
	c.daemon.Inspect(func() {
		for _, h := range c.handles {
			if h.exclusive && h.result == success {
				h.disconnect(resetCard)
			} else {
				h.disconnect(leaveCard)
			}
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
		c.greeted = body.get(0) == 4 && body.get(1) == d.minor
		body.set(0, 4)
		body.set(1, d.minor)
		if !c.greeted {
			return body.with(serviceStopped), 0
		}
		return body.with(success), 0
	case !c.greeted:
		return nil, 0
	case call == Readers:
		table := make([]byte, tableEntries*entrySize)
		for i, r := range d.readers {
			r.describe(table[i*entrySize:])
		}
		return table, 0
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
		result := h.reconnect(body.get(2), body.get(3))
		body.set(4, h.reader.protocol)
		return body.with(result), 0
	case call == Disconnect:
		h.disconnect(body.get(1))
		delete(c.handles, body.get(0))
		return body.with(success), 0
	case call == Status:
		return body.with(h.result), 0
	}
	response, took, result := h.transmit(body.get(1), apdu)
	if uint32(len(response)) > body.get(6) {
		response, result = nil, insufficientBuffer
	}
	body.set(6, uint32(len(response)))
	return append(body.with(result), response...), took
}

func (c *client) connect(body words) uint32 {
	if c.context == 0 || body.get(0) != c.context {
		return invalidHandle
	}
	name, rest := body[4:4+nameSize], body[4+nameSize:]
	for _, r := range c.daemon.readers {
		if r.unplugged || r.paddedName() != [nameSize]byte(name) {
			continue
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
	return unknownReader
}
