package history

import (
	"context"
	"fmt"
	"net"
	"regexp"
	"slices"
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
	unreachable              // it is switched off, and nothing answers
)

// habit is when a printer closes a connection.
type habit string

const (
	hangsUpLast     habit = "hangs up after its client"
	hangsUpAfterJob habit = "hangs up after each label"
	neverHangsUp    habit = "never hangs up"
)

type printerModel struct {
	path   path
	buffer int
	habit  habit
	// answerTimes are how long it takes over its questions, in turn. Without any it
	// answers none.
	answerTimes []time.Duration
}

func (m printerModel) isWire() bool { return m.path.byteTime > 0 }

func (m printerModel) String() string {
	return fmt.Sprintf("the printer (%s) buffers %d bytes, answers after %v, and %s", m.path, m.buffer, m.answerTimes, m.habit)
}

// The printer's own answers to the questions that hold no number.
var fixedAnswers = map[kind]string{
	kindEscH: "\x00", kindEOT: "\x12", kindName: `"` + applName + `"`,
	kindHS: "\x02030,0,0,1245,000,0,0,0,000,0,0,0\x03\r\n\x02000,0,0,0,0,2,4,0,00000000,1,000\x03\r\n\x021234,0\x03\r\n",
}

// device is a printer, which serves one connection at a time. On a wire, either
// way of being off is an adapter that is pulled out.
type device struct {
	printerModel
	world *world
	asked int

	changed sync.Cond // with mu
	mu      sync.Mutex
	state   printerState
	calls   []call // since it was last off, oldest first
	served  int    // how many of them it has finished with
	isDone  bool
}

type call struct {
	*socket
	printout *printout
	ended    chan struct{} // when the printer goes off
}

func newDevice(w *world) *device {
	d := &device{printerModel: w.plan.printer, world: w}
	d.changed.L = &d.mu
	return d
}

func (d *device) dial(ctx context.Context) (net.Conn, error) {
	time.Sleep(2 * d.path.delay)
	d.mu.Lock()
	state := d.state
	if state == unreachable && !d.isWire() {
		d.mu.Unlock()
		<-ctx.Done()
		return nil, ctx.Err()
	}
	defer d.mu.Unlock()
	if state == refusing || state == unreachable {
		return nil, syscall.ECONNREFUSED
	}
	near, far := connect("127.0.0.1", d.path, ttyQueue)
	far.capacity = d.buffer
	near.sendBuffer = max(ttyQueue, d.buffer)
	if d.isWire() {
		near.sendBuffer = ttyQueue
	}
	d.calls = append(d.calls, call{far, d.watch(near), make(chan struct{})})
	d.changed.Broadcast()
	return near, nil
}

// watch keeps a record of the gateway's end.
func (d *device) watch(near *socket) *printout {
	w := d.world
	p := &printout{opened: w.now(), dropped: never, broken: never, hungUp: never, ended: never, closed: never}
	near.onTaken = func(b []byte) {
		p.text = append(p.text, b...)
		p.taken.add(w.now(), len(b))
	}
	near.onACK = func(n int) { p.acked.add(w.now(), n) }
	near.onEnd = func(bool) { p.ended = min(p.ended, w.now()) }
	near.onClose = func() { p.closed = min(p.closed, w.now()) }
	near.onPeerEnd = func(isReset bool) {
		if isReset {
			p.broken = w.now()
		} else {
			p.hungUp = w.now()
		}
	}
	near.peer.onData = func(b []byte) { p.received += len(b) }
	w.history.printouts = append(w.history.printouts, p)
	return p
}

func (d *device) suffer(outages []outage) {
	for _, o := range outages {
		if !d.world.sleep(o.pause) {
			return
		}
		began := d.world.now()
		dropped := d.become(o.state)
		time.Sleep(o.lasts)
		d.become(ready)
		for _, c := range dropped {
			c.update(c.sendReset) // in answer to the next packet
		}
		h := d.world.history
		h.outages = append(h.outages, downtime{period{began, d.world.now()}, o.state != stalled})
	}
}

// become returns the calls that the new state ends.
func (d *device) become(state printerState) (dropped []call) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.state = state
	d.changed.Broadcast()
	if state != refusing && state != unreachable {
		return nil
	}
	dropped, d.calls, d.served = d.calls, nil, 0
	for _, c := range dropped {
		close(c.ended)
		c.update(func() {
			c.noteDrop(d.world.now())
			if state == unreachable && !d.isWire() {
				c.switchOff()
			} else {
				c.sendReset()
			}
		})
		_ = c.Close()
	}
	return dropped
}

func (c call) noteDrop(now time.Duration) {
	if !c.isClosed && !c.peer.isClosed {
		c.printout.dropped = now
	}
}

func (c call) hasEnded() bool {
	select {
	case <-c.ended:
		return true
	default:
		return false
	}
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
	for !d.isDone && (d.state == stalled || d.served == len(d.calls)) {
		d.changed.Wait()
	}
	if d.isDone {
		return call{}, false
	}
	return d.calls[d.served], true
}

// run has serve read each connection to its end.
func (d *device) run(serve func(call)) {
	for c, ok := d.current(); ok; c, ok = d.current() {
		serve(c)
		if d.habit != neverHangsUp {
			_ = c.Close()
		}
		d.mu.Lock()
		if !c.hasEnded() {
			d.served++
		}
		d.mu.Unlock()
	}
}

var printerCommand = regexp.MustCompile(`\x1bh|~HS|\x10\x04\x01|getvar "\w+"\r\n|@PJL ECHO \w+\r\n|\{"\w+":(null|"40")\}|PRINT\r\n|\^XZ`)

func (d *device) serve(c call) {
	const longestCommand = 32
	buf := make([]byte, min(d.buffer, 4<<10))
	for text := ""; ; text = text[max(0, len(text)-longestCommand):] {
		if c.AwaitInput() != nil {
			return
		}
		if _, ok := d.current(); !ok {
			return
		}
		n, err := c.Read(buf)
		if err != nil {
			return
		}
		text += string(slices.DeleteFunc(buf[:n], func(b byte) bool { return b == blankPixels[0] }))
		for at := printerCommand.FindStringIndex(text); at != nil; at = printerCommand.FindStringIndex(text) {
			command := text[at[0]:at[1]]
			text = text[at[1]:]
			if answer := answerTo(command); answer != "" {
				d.answer(c, answer)
			} else if d.habit == hangsUpAfterJob && text == "" && !c.HasInput() {
				c.update(func() { c.noteDrop(d.world.now()) })
				return
			}
		}
	}
}

func (d *device) answer(c call, answer string) {
	if len(d.answerTimes) == 0 {
		return
	}
	d.asked++
	select {
	case <-c.ended:
		return
	case <-time.After(d.answerTimes[d.asked%len(d.answerTimes)]):
	}
	to := c
	d.mu.Lock()
	if d.isWire() && !c.hasEnded() {
		to = d.calls[len(d.calls)-1] // it cannot tell that the port was opened anew
	}
	d.mu.Unlock()
	if _, err := to.Write([]byte(answer)); err == nil {
		to.update(func() {
			at := d.world.now() + d.path.delay + time.Duration(to.undelivered())*d.path.byteTime
			c.printout.answers = append(c.printout.answers, at)
		})
	}
}

// answerTo puts a question's number into its answer, where it has one.
func answerTo(command string) string {
	for k, text := range fixedTexts {
		if command == text {
			return fixedAnswers[k]
		}
	}
	switch {
	case strings.Contains(command, "getvar"):
		_, name, _ := strings.Cut(command, "getvar")
		return strings.TrimSpace(name)
	case command[0] == '{':
		return strings.Replace(strings.TrimPrefix(command, "{}"), "null", "1", 1)
	case command[0] == '@':
		return command + "\f"
	}
	return ""
}
