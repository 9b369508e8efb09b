package server

import (
	"bytes"
	"errors"
	"sync/atomic"
	"time"

	"scardgw/internal/printer"
	"scardgw/internal/stream"
)

// How long input is held back in a silence, because it may not be the printer's.
const (
	openingPatience = 500 * time.Millisecond // the first words, or blank lines
	prefixPatience  = 2 * time.Second        // the start of a card line or a question
)

// maxBlanks is how much white space waits to see what follows it.
const maxBlanks = 4 << 10

var (
	errDamaged = errors.New("the job came with a parity, framing or overrun error")
	errReset   = errors.New("its client reset the connection in the middle of it")
	errCutOff  = errors.New("the job came on a connection that was being reset")
)

// lastSent is what a client has sent last, apart from blank lines.
type lastSent uint8

const (
	nothingYet lastSent = iota
	aCardLine
	printerBytes
)

// printing is a client's use of the printer, or of the lack of one. The reading
// goroutine owns it, but for the atomic fields.
type printing struct {
	client *client
	sender *printer.Sender // nil without a printer
	place  *place          // nil unless its jobs must follow those of older connections

	progress   stream.Progress
	hasPrinted bool
	needsRoom  bool // something was queued since room was last found
	isDamaged  bool // the input at hand came with a line error

	// Blank lines among card lines are no paper feed, so they wait for what follows.
	last   lastSent
	blanks []byte

	linesBefore atomic.Uint64 // the last bytes for the printer
	hasLostAJob atomic.Bool   // which the next ESC h must tell
}

func (p *printing) noteCardLine() {
	p.last = aCardLine
	p.blanks = nil
}

func (p *printing) data(token stream.Token) {
	b := token.Bytes
	switch {
	case len(b) == 0:
	case p.last != printerBytes && len(bytes.Trim(b, " \t\r\n\uFEFF")) == 0 && len(p.blanks)+len(b) <= maxBlanks:
		p.blanks = append(p.blanks, b...)
		return
	default:
		p.forwardBlanks()
	}
	if token.Progress == stream.Done && bytes.HasSuffix(b, []byte{'\r'}) {
		token.Progress = stream.Text // no other job may come before its LF
	}
	p.forward(b, token.Progress)
}

func (p *printing) forwardBlanks() {
	p.last = printerBytes
	if len(p.blanks) > 0 {
		p.forward(p.blanks, max(p.progress, stream.Text))
		p.blanks = nil
	}
}

func (p *printing) forward(b []byte, progress stream.Progress) {
	p.progress = progress
	if len(b) > 0 {
		p.beforeJobBytes()
	}
	if p.sender == nil {
		p.client.server.cfg.Metrics.Dropped(len(b))
		return
	}
	p.sender.Write(b, progress)
}

// beforeJobBytes readies the queue for bytes of a job, or has it discard them.
func (p *printing) beforeJobBytes() {
	if !p.hasPrinted {
		p.hasPrinted = true
		p.place.awaitOlder()
		if p.sender == nil {
			p.client.log.Warn("input dropped", "cause", `it is not a "! U1 S-CARD" line, and no printer is configured; see --printer`)
		}
	}
	switch {
	case p.sender == nil:
	case p.client.isCutOff():
		p.sender.Fail(errCutOff)
	case p.isDamaged:
		p.sender.Fail(errDamaged)
	default:
		p.noteQueued()
	}
}

func (p *printing) noteQueued() {
	p.needsRoom = true
	p.linesBefore.Store(p.client.lines.received.Load())
}

// hasRoom reports whether reading may go on, waiting up to limit for that. A
// client that has added nothing to the printer's queue is never held up.
func (p *printing) hasRoom(limit time.Duration) bool {
	if p.needsRoom {
		p.needsRoom = !p.sender.AwaitRoom(limit)
	}
	return !p.needsRoom
}

// resume lets a serial client's next bytes start a new job, after a lost one.
func (p *printing) resume() {
	if p.sender != nil {
		p.sender.Resume()
	}
}

// holdsAFeed reports whether blank lines wait that can only be a paper feed.
func (p *printing) holdsAFeed() bool {
	return p.sender != nil && p.last == nothingYet && len(p.blanks) > 0
}

// patience returns how long a silence may last before release is due, or zero.
func (p *printing) patience() time.Duration {
	switch {
	case p.sender != nil && p.client.scanner.Holding():
		return prefixPatience
	case p.holdsAFeed():
		return openingPatience
	}
	return 0
}

// release passes on whatever was held back in case it was the gateway's.
func (p *printing) release() {
	p.client.scanner.Release()
	if p.holdsAFeed() {
		p.forwardBlanks()
	}
}

// cutShort loses the label, file or image that is coming, whose rest will not be read.
func (p *printing) cutShort(cause error) {
	if p.sender != nil && p.progress == stream.Open {
		p.sender.Fail(cause)
	}
}

// endInput frees the printer for others, however long the client's card lines take.
func (p *printing) endInput() {
	if p.sender == nil {
		return
	}
	if p.progress == stream.Open && p.client.hasLeft() {
		p.sender.Fail(errReset)
	}
	p.sender.EndInput()
	p.place.leave()
}

// leavePrinter ends the client's jobs, and waits for what the printer has to say.
func (c *client) leavePrinter(wait printer.Wait) {
	if c.printing.sender != nil {
		c.printing.sender.Close(wait)
	}
	c.flush()
}

// Reply implements [printer.Client].
func (p *printing) Reply(b []byte) { p.client.sendAnswer(b, p.linesBefore.Load()) }

// Flush implements [printer.Client].
func (p *printing) Flush() {
	if p.client.replies.areFull() {
		p.client.flush()
	}
}

// JobLost implements [printer.Client].
func (p *printing) JobLost() { p.client.transport.reportLostJob() }
