// Package logging makes the gateway's logger. No client can flood it, and it
// never waits for whoever reads it.
package logging

import (
	"context"
	"io"
	"log/slog"
	"os"
	"time"

	"github.com/coreos/go-systemd/v22/journal"
)

// Options say what is logged, and in which form.
type Options struct {
	Level slog.Level
	JSON  bool
}

// New returns a logger that writes each line to w in one call, from a goroutine of
// its own. If w is systemd's journal, lines carry their priority.
func New(w io.Writer, opts Options) *slog.Logger {
	q := &queue{out: w, withPriority: isJournal(w)}
	options := &slog.HandlerOptions{Level: opts.Level}
	q.format = slog.NewTextHandler(q, options)
	if opts.JSON {
		q.format = slog.NewJSONHandler(q, options)
	}
	return slog.New(&handler{Handler: q.format, queue: q, rations: &rations{kinds: map[kind]*ration{}}})
}

// isJournal reports whether w is standard error, and systemd has joined that to its journal.
func isJournal(w io.Writer) bool {
	if w != io.Writer(os.Stderr) {
		return false
	}
	isJoined, _ := journal.StderrIsJournalStream() // a malformed variable names no journal
	return isJoined
}

// Flush says how many lines have been left out, and gives the reader of a logger
// from New a moment to take the rest.
func Flush(log *slog.Logger) {
	h, ok := log.Handler().(*handler)
	if !ok {
		return
	}
	if skipped := h.rations.takeSkipped(); skipped > 0 {
		record := slog.NewRecord(time.Now(), slog.LevelWarn, "repeated lines were left out", 0)
		record.AddAttrs(slog.Int(skippedKey, skipped))
		h.queue.add(h.queue.format, record)
	}
	h.queue.flush()
}

type handler struct {
	slog.Handler // formats a record into the queue
	queue        *queue
	rations      *rations
	reader       string
}

func (h *handler) WithAttrs(attrs []slog.Attr) slog.Handler {
	with := *h
	with.Handler = h.Handler.WithAttrs(attrs)
	for _, attr := range attrs {
		if attr.Key == "reader" {
			with.reader = attr.Value.String()
		}
	}
	return &with
}

func (h *handler) WithGroup(name string) slog.Handler {
	with := *h
	with.Handler = h.Handler.WithGroup(name)
	return &with
}

func (h *handler) Handle(ctx context.Context, record slog.Record) error {
	// An operator who asks for debug lines gets them all.
	if record.Level >= slog.LevelInfo || !h.Enabled(ctx, record.Level) {
		isAllowed, skipped := h.rations.take(kindOf(h.reader, record))
		if !isAllowed {
			return nil
		}
		if skipped > 0 {
			record = record.Clone()
			record.AddAttrs(slog.Int(skippedKey, skipped))
		}
	}
	h.queue.add(h.Handler, record)
	return nil
}
