package history

import (
	"io"
	"time"
)

// client is an app's end of one connection.
type client struct {
	*socket
	record *conn
	// Guarded by the socket's lock.
	ends             []int // where each sent item ends in the client's bytes
	arrived, current int   // how many bytes, and how many whole items, the gateway has
	due              int   // replies
}

func (w *world) playApp(number int, a app) {
	for i, v := range a.visits {
		if !w.sleep(v.pause) {
			return
		}
		c := w.dial(&conn{app: number, visit: i, address: a.address}, v.roundTrip)
		switch c.converse(v) {
		case resets:
			c.abort()
		case halfCloses:
			_ = c.CloseWrite()
			_ = c.SetReadDeadline(time.Now().Add(time.Minute))
			_, _ = io.Copy(io.Discard, c)
		}
		_ = c.Close()
		c.update(func() { c.record.left = w.now() })
	}
}

func (w *world) dial(record *conn, roundTrip time.Duration) *client {
	near, far := connect(record.address, 16<<10)
	c := &client{socket: near, record: record}
	record.opened, record.fin, record.reset, record.closed, record.cutOff = w.now(), never, never, never, never
	noteEnd := func(fin, reset *time.Duration) func(bool) {
		return func(isReset bool) {
			if isReset {
				*reset = w.now()
			} else {
				*fin = w.now()
			}
		}
	}
	near.onEnd, far.onEnd = noteEnd(&record.fin, &record.reset), noteEnd(&record.closed, &record.cutOff)
	far.roundTrip = roundTrip
	far.onWrite = func(b []byte) { record.writes = append(record.writes, message{w.now(), string(b)}) }
	far.onData = func(b []byte) { c.noteArrival(len(b), w.now()) }
	w.mu.Lock()
	defer w.mu.Unlock()
	w.history.conns = append(w.history.conns, record)
	w.listener.backlog <- far
	return c
}

func (c *client) noteArrival(n int, now time.Duration) {
	c.arrived += n
	for ; c.current < len(c.ends); c.current++ {
		s, end := c.record.sent[c.current], c.ends[c.current]
		if c.arrived > end-len(s.text) {
			s.began = min(s.began, now)
		}
		// A line ends at the CR of its CRLF.
		if c.arrived >= end || c.arrived == end-1 && s.text[len(s.text)-2:] == "\r\n" {
			s.came = min(s.came, now)
		}
		if c.arrived < end {
			return
		}
	}
}

// converse makes a visit's writes, and returns how it ends.
func (c *client) converse(v visit) ending {
	for _, w := range v.writes {
		time.Sleep(w.pause)
		if !c.send(w) || w.patience > 0 && !c.awaitReplies(w.patience) {
			return v.onTimeout
		}
	}
	return v.ending
}

func (c *client) send(w write) bool {
	c.update(func() {
		end := c.arrived
		for _, it := range w.items {
			end += len(it.text)
			c.ends, c.record.sent = append(c.ends, end), append(c.record.sent, &sent{it, never, never})
			if it.getsFrame() || it.isQuery() {
				c.due++
			}
		}
	})
	text := []byte(w.text())
	if w.cutAt > 0 {
		_, _ = c.Write(text[:w.cutAt]) // a failure shows in the next write too
		time.Sleep(w.cutFor)
	}
	_, err := c.Write(text[w.cutAt:])
	return err == nil
}

func (c *client) awaitReplies(patience time.Duration) bool {
	_ = c.SetReadDeadline(time.Now().Add(patience))
	for buf := make([]byte, 512); ; {
		var hasAll bool
		c.update(func() {
			frames, answers, _ := splitReplies(c.record.writes)
			hasAll = len(c.unread) == 0 && len(frames)+len(answers) >= c.due
		})
		if hasAll {
			return true
		}
		if _, err := c.Read(buf); err != nil {
			return false
		}
	}
}
