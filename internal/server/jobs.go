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
	prefixPatience  = 2 * time.Second        // part of "! U1 S-CARD"
)

// maxBlanks is how much white space waits for the first print data.
const maxBlanks = 4 << 10

// lateReply is when a client that uses the card has stopped waiting for the
// printer, and would take the printer's bytes for the card's next reply.
const lateReply = 4500 * time.Millisecond

var (
	errDamaged = errors.New("the job came with a parity, framing or overrun error")
	errCutOff  = errors.New("the job came on a connection that was being reset")
)

// jobs is a client's use of the printer, or of the lack of one.
type jobs struct {
	client   *client
	sender   *printer.Sender // nil without a printer
	progress stream.Progress
	hasGrown bool // something was queued since the last look for room
	// isOverLimit says that the last look found none.
	isOverLimit bool

	// Blank lines among S-CARD lines are no reason to call on the printer, so
	// they wait until the client has sent it something else.
	blanks     []byte
	isPrinting bool
	usesCard   atomic.Bool

	linesBefore atomic.Uint64             // the last bytes for the printer
	lastTraffic atomic.Pointer[time.Time] // to or from the printer

	// A serial line has no reset. The rest of a lost job is discarded, and the
	// next ESC h tells of it.
	isSerial  bool
	isDamaged bool // the input at hand came with a line error
	hasLost   atomic.Bool
}

// newJobs must be called in the order in which clients connect.
func (s *Server) newJobs(name, address string) *jobs {
	j := &jobs{}
	if s.intake != nil {
		j.sender = s.intake.NewSender(name, address, j)
	}
	return j
}

func (j *jobs) data(token stream.Token) {
	b := token.Bytes
	if !j.isPrinting {
		if len(bytes.Trim(b, " \t\r\n\uFEFF")) == 0 && len(j.blanks)+len(b) <= maxBlanks {
			j.blanks = append(j.blanks, b...)
			return
		}
		j.startPrinting()
	}
	if token.Progress == stream.Done && bytes.HasSuffix(b, []byte{'\r'}) {
		token.Progress = stream.Text // no other job may come before its LF
	}
	j.forward(b, token.Progress)
}

// startPrinting passes on the blank lines that came before the first print data.
func (j *jobs) startPrinting() {
	j.isPrinting = true
	if j.sender == nil {
		j.client.log.Warn("input dropped", "cause", `it is not a "! U1 S-CARD" line, and no printer is configured; see --printer`)
	}
	if len(j.blanks) > 0 {
		j.forward(j.blanks, stream.Text)
	}
	j.blanks = nil
}

func (j *jobs) forward(b []byte, progress stream.Progress) {
	j.progress = progress
	switch {
	case j.sender == nil:
		j.client.server.cfg.Metrics.Dropped(len(b))
		return
	case j.client.mustReset.Load() && len(b) > 0:
		j.sender.Fail(errCutOff)
	case j.isDamaged && len(b) > 0:
		j.sender.Fail(errDamaged)
	}
	j.noteQueued()
	j.sender.Write(b, progress)
}

func (j *jobs) noteQueued() {
	j.hasGrown = true
	j.linesBefore.Store(j.client.lines.received.Load())
	j.lastTraffic.Store(new(time.Now()))
}

// hasRoom reports whether reading may go on, waiting up to limit for that. A
// client that has added nothing to the printer's queue is never held up.
func (j *jobs) hasRoom(limit time.Duration) bool {
	if j.hasGrown || j.isOverLimit {
		j.hasGrown, j.isOverLimit = false, !j.sender.AwaitRoom(limit)
	}
	return !j.isOverLimit
}

// resume lets a serial client's next bytes start a new job, after a lost one.
func (j *jobs) resume() {
	if j.isSerial && j.sender != nil {
		j.sender.Resume()
	}
}

// holdsBlanks reports whether blank lines wait that can only be a paper feed.
func (j *jobs) holdsBlanks() bool { return j.sender != nil && len(j.blanks) > 0 && !j.usesCard.Load() }

// patience returns how long a silence may last before release is due, or zero.
func (j *jobs) patience() time.Duration {
	switch {
	case j.sender != nil && j.client.scanner.Holding():
		return prefixPatience
	case j.holdsBlanks():
		return openingPatience
	}
	return 0
}

// release passes on whatever was held back in case it was the gateway's.
func (j *jobs) release() {
	j.client.scanner.Release()
	if j.holdsBlanks() {
		j.startPrinting()
	}
}

// cutShort loses the job that is coming, whose rest will not be read.
func (j *jobs) cutShort(cause error) {
	if j.sender != nil && (j.progress == stream.Open || j.isOverLimit) {
		j.sender.Fail(cause)
	}
}

func (j *jobs) close(stay printer.Stay) {
	if j.sender != nil {
		j.sender.Close(stay)
	}
}

// Reply implements [printer.Client].
func (j *jobs) Reply(b []byte) {
	if j.usesCard.Load() && time.Since(*j.lastTraffic.Load()) > lateReply {
		j.client.log.Warn("late reply of the printer dropped", "bytes", len(b))
		return
	}
	j.lastTraffic.Store(new(time.Now()))
	j.client.sendPrinterReply(b, j.linesBefore.Load())
}

// JobLost implements [printer.Client].
func (j *jobs) JobLost() {
	if j.isSerial {
		j.hasLost.Store(true)
	} else {
		j.client.cutOff()
	}
}
