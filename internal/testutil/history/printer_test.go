package history

import (
	"context"
	"net"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"time"
)

type printerState uint8

const (
	ready       printerState = iota
	stalled                  // it accepts connections, and reads nothing
	refusing                 // it has restarted, and its port is closed
	unreachable              // it has restarted, and nothing answers
)

// printerStatus is the printer's own answer to ESC h.
const printerStatus = "\x00"

// device is a printer, which serves one connection at a time.
type device struct {
	*world
	changed sync.Cond // with mu
	mu      sync.Mutex
	state   printerState
	calls   []call // that it has not finished with, oldest first
	isDone  bool
}

type call struct {
	*socket
	printout *printout
}

func (d *device) dial(ctx context.Context) (net.Conn, error) {
	d.mu.Lock()
	state := d.state
	if state == unreachable {
		d.mu.Unlock()
		<-ctx.Done()
		return nil, ctx.Err()
	}
	defer d.mu.Unlock()
	if state == refusing {
		return nil, syscall.ECONNREFUSED
	}
	near, far := connect("127.0.0.1", d.plan.printerBuffer)
	p := &printout{opened: d.now(), broken: never}
	far.onData = func(b []byte) { p.text = append(p.text, b...) }
	d.history.printouts = append(d.history.printouts, p)
	d.calls = append(d.calls, call{far, p})
	d.changed.Broadcast()
	return near, nil
}

func (d *device) suffer(outages []outage) {
	for _, o := range outages {
		if !d.sleep(o.pause) {
			return
		}
		began := d.now()
		d.become(o.state)
		time.Sleep(o.lasts)
		d.become(ready)
		d.history.outages = append(d.history.outages, downtime{period{began, d.now()}, o.state != stalled})
	}
}

func (d *device) become(state printerState) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.state = state
	d.changed.Broadcast()
	if state != refusing && state != unreachable {
		return
	}
	for _, c := range d.calls {
		d.noteBreak(c)
		c.abort()
	}
}

func (d *device) noteBreak(c call) {
	c.update(func() {
		if !c.isClosed && !c.peer.isClosed {
			c.printout.broken, c.printout.dropped = d.now(), len(c.unread)
		}
	})
}

func (d *device) finish() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.isDone = true
	d.changed.Broadcast()
}

// current waits until the printer can work on a connection.
func (d *device) current() (c call, ok bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for !d.isDone && (d.state == stalled || len(d.calls) == 0) {
		d.changed.Wait()
	}
	if d.isDone {
		return call{}, false
	}
	return d.calls[0], true
}

func (d *device) run() {
	for c, ok := d.current(); ok; c, ok = d.current() {
		d.serve(c)
		_ = c.Close()
		d.mu.Lock()
		d.calls = d.calls[1:]
		d.mu.Unlock()
	}
}

var printerCommand = regexp.MustCompile(`\x1bh|getvar "\w+"\r\n|\{"\w+":null\}|PRINT\r\n|\^XZ`)

// serve answers each query with the name of its variable.
func (d *device) serve(c call) {
	const longestCommand = 32
	buf := make([]byte, min(d.plan.printerBuffer, 4<<10))
	for text := ""; ; text = text[max(0, len(text)-longestCommand):] {
		n, err := c.Read(buf)
		if _, ok := d.current(); err != nil || !ok {
			return
		}
		text += strings.ReplaceAll(string(buf[:n]), blankPixels, "")
		for at := printerCommand.FindStringIndex(text); at != nil; at = printerCommand.FindStringIndex(text) {
			command := text[at[0]:at[1]]
			text = text[at[1]:]
			if answer := answerTo(command); answer != "" {
				_, _ = c.Write([]byte(answer)) // a failure shows in the next read
			} else if d.plan.printerCloses && text == "" && d.hasReadAll(c) {
				d.noteBreak(c)
				return
			}
		}
	}
}

func (d *device) hasReadAll(c call) (all bool) {
	c.update(func() { all = len(c.unread) == 0 })
	return all
}

func answerTo(command string) string {
	switch command[0] {
	case escH[0]:
		return printerStatus
	case 'g':
		return strings.TrimSpace(strings.TrimPrefix(command, "getvar"))
	case '{':
		return strings.Replace(command, "null", "1", 1)
	}
	return ""
}
