package logging

import (
	"log/slog"
	"sync"
	"time"
)

// Each kind of line has a ration for each minute. The next line that is logged
// says how many were left out.
const (
	rationPeriod = time.Minute
	lineRation   = 60
	traceRation  = 1000 // for DEBUG-ON, which any client can send
	skippedKey   = "lines_skipped"
)

// kind is what lines have in common that share a ration, so that a flood of one
// hides no other. None of it is a client's text, so there are few kinds.
type kind struct {
	reader  string
	message string // empty for all the steps of traces
	detail  string // the NAK's code, or the refusal's reason
}

func kindOf(reader string, record slog.Record) kind {
	k := kind{reader: reader}
	if record.Level < slog.LevelInfo {
		return k
	}
	k.message = record.Message
	record.Attrs(func(attr slog.Attr) bool {
		if attr.Key == "code" || attr.Key == "reason" {
			k.detail = attr.Value.String()
		}
		return true
	})
	return k
}

type ration struct {
	since         time.Time
	used, skipped int
}

type rations struct {
	mu    sync.Mutex
	kinds map[kind]*ration
}

// take reports whether a line may be logged, and how many like it were not.
func (rs *rations) take(k kind) (isAllowed bool, skipped int) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	r := rs.kinds[k]
	if r == nil {
		r = &ration{}
		rs.kinds[k] = r
	}
	if time.Since(r.since) >= rationPeriod {
		r.since = time.Now()
		r.used = 0
	}
	limit := lineRation
	if k.message == "" {
		limit = traceRation
	}
	if r.used == limit {
		r.skipped++
		return false, 0
	}
	r.used++
	skipped = r.skipped
	r.skipped = 0
	return true, skipped
}

func (rs *rations) takeSkipped() (skipped int) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	for _, r := range rs.kinds {
		skipped += r.skipped
		r.skipped = 0
	}
	return skipped
}
