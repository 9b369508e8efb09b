package history

import (
	"io"
	"time"
)

// client is an app's end of one connection.
type client struct {
	*socket
	world  *world
	record *conn
	out    halfCloser // the socket, or TLS over it
	// Guarded by the socket's lock.
	current int // the first item that has not all arrived
	due     int // replies
}

type halfCloser interface {
	io.Writer
	CloseWrite() error
}

func (w *world) playApp(number int, a app) {
	for i, v := range a.visits {
		if !w.sleep(v.pause) {
			return
		}
		record := &conn{app: number, visit: i, address: a.address, reader: a.reader, path: a.path}
		if record.isSerial() {
			w.newClient(record, w.serialEnd).converseOnLine(v)
			continue
		}
		near, _ := connect(a.address, a.path, 16<<10)
		c := w.newClient(record, near)
		c.dial()
		if !w.plan.usesTLS || c.startTLS() {
			c.leave(c.converse(v))
		}
		_ = c.Close()
		c.update(func() { record.left = w.now() })
	}
}

func (w *world) newClient(record *conn, near *socket) *client {
	c := &client{socket: near, world: w, record: record, out: near}
	record.opened = w.now()
	record.fin, record.reset, record.left, record.closed, record.cutOff = never, never, never, never, never
	noteEnd := func(fin, reset *time.Duration) func(bool) {
		return func(isReset bool) {
			if isReset {
				*reset = w.now()
			} else {
				*fin = w.now()
			}
		}
	}
	c.update(func() {
		far := near.peer
		far.onPeerEnd, far.onEnd = noteEnd(&record.fin, &record.reset), noteEnd(&record.closed, &record.cutOff)
		far.onWrite = c.noteReply
		far.onData = func(b []byte) { c.noteArrival(len(b)) }
	})
	w.mu.Lock()
	defer w.mu.Unlock()
	w.history.conns = append(w.history.conns, record)
	return c
}

// dial takes a round trip, and the listener has the connection half of one later.
func (c *client) dial() {
	time.Sleep(2 * c.delay)
	c.update(func() {
		c.travel(0, func() {
			c.record.opened = c.world.now()
			c.world.listeners[c.record.reader].backlog <- c.peer
		})
	})
}

func (c *client) noteReply(b []byte) {
	c.record.writes = append(c.record.writes, message{c.world.now(), string(b)})
}

func (c *client) noteArrival(n int) {
	r, now := c.record, c.world.now()
	if now-r.lastInput >= quietTime {
		r.silences = append(r.silences, period{r.lastInput, now})
	}
	r.lastInput = now
	for n > 0 {
		s := r.sent[c.current]
		part := min(n, len(s.text)-s.arrived)
		n -= part
		s.arrived += part
		s.began = min(s.began, now)
		// A line ends at the CR of its CRLF, except in PJL.
		if s.arrived == len(s.text) || (s.text[s.arrived-1:] == "\r\n" && s.kind != kindEcho) {
			s.came = min(s.came, now)
		}
		if s.arrived == len(s.text) {
			s.ended = now
			c.current++
		}
	}
}

// converse makes a visit's writes, and returns how it ends.
func (c *client) converse(v visit) ending {
	for _, w := range v.writes {
		time.Sleep(w.pause)
		if !c.send(w) {
			return resets
		}
		if w.patience > 0 && !c.awaitReplies(w.patience) && v.onTimeout != carriesOn {
			return v.onTimeout
		}
	}
	return v.ending
}

// converseOnLine never hangs up, and returns once the line has carried everything.
func (c *client) converseOnLine(v visit) {
	c.converse(v)
	n, _ := c.Undelivered()
	time.Sleep(time.Duration(n) * c.byteTime)
}

func (c *client) leave(how ending) {
	switch how {
	case resets:
		c.update(func() { c.record.meantReset = true })
		c.abort()
	case halfCloses:
		_ = c.out.CloseWrite()
		_ = c.SetReadDeadline(time.Now().Add(time.Minute))
		_, _ = io.Copy(io.Discard, c.socket)
	}
}

// parts returns what each call of Write gets, and the pause between two.
func (w write) parts() (parts []string, pause time.Duration) {
	if w.gap > 0 {
		for _, it := range w.items {
			parts = append(parts, it.text)
		}
		return parts, w.gap
	}
	text := w.text()
	if w.cutAt == 0 {
		return []string{text}, 0
	}
	return []string{text[:w.cutAt], text[w.cutAt:]}, w.cutFor
}

func (c *client) send(w write) bool {
	parts, pause := w.parts()
	c.update(func() {
		for _, it := range w.items {
			s := &sent{item: it, began: never, came: never, ended: never, batch: it.id}
			if pause <= ms {
				s.batch = w.items[0].id
			}
			c.record.sent = append(c.record.sent, s)
			if it.getsFrame() || it.hasAnswer() {
				c.due++
			}
		}
	})
	for i, part := range parts {
		if i > 0 {
			time.Sleep(pause)
		}
		if _, err := io.WriteString(c.out, part); err != nil {
			return false
		}
	}
	return true
}

func (c *client) awaitReplies(patience time.Duration) bool {
	_ = c.SetReadDeadline(time.Now().Add(patience))
	for buf := make([]byte, 512); ; {
		var hasAll bool
		c.update(func() {
			if len(c.unread) == 0 && len(c.peer.unsent) == 0 && c.peer.travelling == 0 {
				frames, answers, _ := splitReplies(c.record.writes)
				hasAll = len(frames)+len(answers) >= c.due
			}
		})
		if hasAll {
			return true
		}
		if _, err := c.Read(buf); err != nil {
			return false
		}
	}
}
