package printer

import (
	"errors"
	"io"
	"slices"
	"time"
)

// relay hands the printer's replies to the client.
func (t *turn) relay() {
	buf := make([]byte, 4<<10)
	var err error
	for err == nil {
		var n int
		n, err = t.conn.read(buf)
		if n > 0 {
			t.sender.reply(func() []byte { return t.noteReply(buf[:n]) })
		}
	}
	if errors.Is(err, io.EOF) {
		err = errHungUp
	}
	t.printer.mu.Lock()
	defer t.printer.mu.Unlock()
	t.readErr = err
	t.printer.wake.raise()
}

// noteReply returns what the client gets of bytes from the printer.
func (t *turn) noteReply(b []byte) []byte {
	t.lastActive = time.Now()
	if isOwed := t.printer.noteOwedBytes(); isOwed || t.isMuted {
		return nil
	}
	if s := t.sender; s.awaitsAnswer(t) {
		// The printer has read all that came before the query.
		confirmed, _ := slices.BinarySearch(t.jobEnds, s.queries[0].offset+1)
		t.jobEnds = t.jobEnds[confirmed:]
		s.noteAnswer(t)
		t.printer.wake.raise()
	}
	for _, filter := range t.filters {
		b = filter(b)
	}
	return b
}
