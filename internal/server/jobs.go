package server

import (
	"bytes"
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

// The replies to ESC h.
const (
	statusReady    = 0x00
	statusBusy     = 0x01
	statusPaperOut = 0x02
)

// statusPatience is how long ESC h waits for the jobs of others. Zebra's SDK
// sends it on connecting, even if it only wants the card, and waits 5 s.
const statusPatience = 3 * time.Second

// jobs is a client's use of the printer, or of the lack of one.
type jobs struct {
	client   *client
	sender   *printer.Sender // nil without a printer
	progress stream.Progress

	// Blank lines among S-CARD lines are no reason to call on the printer, so
	// they wait until the client has sent it something else.
	blanks   []byte
	printing bool
	usesCard bool

	// A serial line has no reset. The rest of a failed job is discarded, and
	// the next ESC h tells of it.
	serial     bool
	damaged    bool // the input at hand came with a line error
	discarding bool
	lost       atomic.Bool

	skipped bool // print data came too late to be passed on
}

func (j *jobs) data(token stream.Token) {
	b := token.Bytes
	if !j.printing {
		if len(bytes.Trim(b, " \t\r\n\uFEFF")) == 0 && len(j.blanks)+len(b) <= maxBlanks {
			j.blanks = append(j.blanks, b...)
			return
		}
		j.start()
	}
	j.forward(b, token.Progress)
}

// start passes on the blank lines that came before the first print data.
func (j *jobs) start() {
	j.printing = true
	if j.sender == nil {
		j.client.log.Warn("input dropped", "cause", `it is not a "! U1 S-CARD" line, and no printer is configured; see --printer`)
	}
	if len(j.blanks) > 0 {
		j.forward(j.blanks, stream.Text)
	}
	j.blanks = nil
}

func (j *jobs) forward(b []byte, progress stream.Progress) {
	if j.sender == nil {
		j.client.server.cfg.Metrics.Dropped(len(b))
		return
	}
	if j.damaged {
		j.discarding = true
		j.lost.Store(true)
	} else if j.progress == stream.Done {
		j.resume()
	}
	if j.progress = progress; j.discarding {
		b = nil
	}
	if !j.sender.Write(b, progress) {
		j.discarding = true
	}
}

// resume lets a serial client's next job try the printer again.
func (j *jobs) resume() {
	if j.serial && j.sender != nil {
		j.discarding = false
		j.sender.Resume()
	}
}

// status answers ESC h, or has the printer answer it.
func (j *jobs) status(token stream.Token) {
	if j.sender == nil {
		j.client.send([]byte{statusReady})
		return
	}
	if !j.lost.Swap(false) {
		j.resume()
		if !j.sender.Reserve(statusPatience) {
			j.client.send([]byte{statusBusy})
			return
		}
		if j.data(token); !j.serial || !j.discarding {
			return
		}
		j.lost.Store(false)
	}
	j.client.send([]byte{statusPaperOut})
	j.resume()
}

// skip notes a token that is not acted on.
func (j *jobs) skip(token stream.Token) {
	j.skipped = j.skipped || token.Kind == stream.Data && len(bytes.TrimSpace(token.Bytes)) > 0
}

// cutShort reports whether the printer has missed part of a job.
func (j *jobs) cutShort() bool {
	return j.sender != nil && (j.skipped || j.progress == stream.Open)
}

// holdsBlanks reports whether blank lines wait that can only be a paper feed.
func (j *jobs) holdsBlanks() bool { return j.sender != nil && len(j.blanks) > 0 && !j.usesCard }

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
	if j.client.scanner.Release(); j.holdsBlanks() && j.client.active() {
		j.start()
	}
}

// Reply implements [printer.Client].
func (j *jobs) Reply(b []byte) { j.client.send(b) }

// Forwarded implements [printer.Client].
func (j *jobs) Forwarded(n int) { j.client.server.cfg.Metrics.Forwarded(n) }

// Failed implements [printer.Client].
func (j *jobs) Failed(err error) {
	j.client.server.cfg.Metrics.PrinterFailed()
	j.client.log.Error("print job failed", "cause", err)
	if j.serial {
		j.lost.Store(true)
	} else {
		j.client.doom()
	}
}
