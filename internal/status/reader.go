package status

import (
	"sync"

	"scardgw/engine"
	"scardgw/internal/printer"
	"scardgw/internal/server"
	"scardgw/scard"
)

// historyLen is how many commands the page lists for a reader.
const historyLen = 16

// Reader is what the listener knows of one reader. It is safe for concurrent use.
type Reader struct {
	// Printing, if set before the listener starts, describes the reader's print jobs.
	Printing func() printer.State

	name  string
	state func() engine.State

	mu    sync.Mutex
	tally tally
}

// tally is all that is kept of a reader's commands. Its size is fixed.
type tally struct {
	commands uint64
	naks     [256]uint64
	ring     [historyLen]server.Outcome
}

// NewReader returns a reader with no history. Requests call state, which must
// not block.
func NewReader(name string, state func() engine.State) *Reader {
	return &Reader{name: name, state: state}
}

// Record notes a command. It allocates nothing, and never waits for a request
// to be answered.
func (r *Reader) Record(outcome server.Outcome) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.tally.ring[r.tally.commands%historyLen] = outcome
	r.tally.commands++
	r.tally.naks[outcome.NAK]++
}

func (r *Reader) snapshot() tally {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.tally
}

// history lists the last commands, the latest to finish first.
func (t *tally) history() []server.Outcome {
	outcomes := make([]server.Outcome, min(t.commands, historyLen))
	for i := range outcomes {
		outcomes[i] = t.ring[(t.commands-1-uint64(i))%historyLen]
	}
	return outcomes
}

type nakCount struct {
	Code  scard.Code
	Count uint64
}

// errors lists the codes that have occurred, in ascending order.
func (t *tally) errors() []nakCount {
	var counts []nakCount
	for code, n := range t.naks {
		if code != 0 && n > 0 {
			counts = append(counts, nakCount{scard.Code(code), n})
		}
	}
	return counts
}
