package logging

import (
	"context"
	"io"
	"log/slog"
	"sync"
	"time"
)

const (
	maxQueued = 2 << 20 // bytes; later lines are dropped and counted
	flushWait = time.Second
)

// queue holds the lines that out has not taken yet.
type queue struct {
	out          io.Writer
	withPriority bool
	format       slog.Handler // without attributes

	mu      sync.Mutex
	level   slog.Level // of the record that is being formatted
	lines   [][]byte
	size    int
	dropped int
	drained chan struct{} // nil unless a goroutine is writing, which then closes it
}

// add queues a record. The handler must write to q.
func (q *queue) add(format slog.Handler, record slog.Record) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.size >= maxQueued {
		q.dropped++
		return
	}
	q.addLocked(format, record)
	if q.drained == nil {
		q.drained = make(chan struct{})
		go q.drain()
	}
}

func (q *queue) addLocked(format slog.Handler, record slog.Record) {
	q.level = record.Level
	_ = format.Handle(context.Background(), record) // it only calls Write
}

// Write takes one line from a handler, while addLocked holds the lock.
func (q *queue) Write(b []byte) (int, error) {
	var line []byte
	if q.withPriority {
		line = []byte(priority(q.level))
	}
	q.lines, q.size = append(q.lines, append(line, b...)), q.size+len(line)+len(b)
	return len(b), nil
}

func (q *queue) drain() {
	for line := q.next(); line != nil; line = q.next() {
		_, _ = q.out.Write(line) // there is nowhere to report that
	}
}

// next returns the next line, or nil to end the writing goroutine.
func (q *queue) next() []byte {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.dropped > 0 && q.size < maxQueued/2 {
		record := slog.NewRecord(time.Now(), slog.LevelWarn, "the log was not read in time", 0)
		record.AddAttrs(slog.Int(skippedKey, q.dropped))
		q.dropped = 0
		q.addLocked(q.format, record)
	}
	if len(q.lines) == 0 {
		close(q.drained)
		q.lines = nil
		q.drained = nil
		return nil
	}
	line := q.lines[0]
	q.lines[0] = nil
	q.lines = q.lines[1:]
	q.size -= len(line)
	return line
}

func (q *queue) flush() {
	q.mu.Lock()
	drained := q.drained
	q.mu.Unlock()
	if drained == nil {
		return
	}
	select {
	case <-drained:
	case <-time.After(flushWait):
	}
}

// priority is the prefix that gives a line its level in the journal: sd-daemon(3).
func priority(level slog.Level) string {
	switch {
	case level >= slog.LevelError:
		return "<3>"
	case level >= slog.LevelWarn:
		return "<4>"
	case level >= slog.LevelInfo:
		return "<6>"
	}
	return "<7>"
}
