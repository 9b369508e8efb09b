// Package trace logs the steps of one command. It is the only place that may
// put card data into a log, so every layer reports its bytes through it.
package trace

import (
	"context"
	"fmt"
	"log/slog"
	"time"
)

// Options say how much of a command is logged.
type Options struct {
	// Force logs the steps whatever the logger's level.
	Force bool
	// ShowData adds data fields to the steps.
	ShowData bool
}

type tracer struct {
	log      *slog.Logger
	start    time.Time
	steps    bool
	showData bool
}

type key struct{}

// With returns a context that traces one command to log. The context is for
// one goroutine at a time.
func With(ctx context.Context, log *slog.Logger, opts Options) context.Context {
	return context.WithValue(ctx, key{}, &tracer{
		log:      log,
		start:    time.Now(),
		steps:    opts.Force || log.Enabled(ctx, slog.LevelDebug),
		showData: opts.ShowData,
	})
}

func from(ctx context.Context) *tracer {
	t, _ := ctx.Value(key{}).(*tracer)
	return t
}

// On reports whether steps are logged, for callers whose attributes are costly.
func On(ctx context.Context) bool {
	t := from(ctx)
	return t != nil && t.steps
}

// Step logs one step. The attributes must hold no card data.
func Step(ctx context.Context, msg string, attrs ...slog.Attr) {
	if !On(ctx) {
		return
	}
	t := from(ctx)
	now := time.Now()
	record := slog.NewRecord(now, slog.LevelDebug, msg, 0)
	record.AddAttrs(attrs...)
	record.AddAttrs(slog.Duration("elapsed", now.Sub(t.start)))
	// Straight to the handler: a forced trace ignores the level.
	_ = t.log.Handler().Handle(ctx, record)
}

// Bytes logs a message on a wire: its header in full, and of its data only the
// length, unless the operator asked for data. A checksum over data gives part
// of that data away, so it belongs in data too.
func Bytes(ctx context.Context, msg string, header, data []byte) {
	if !On(ctx) {
		return
	}
	attrs := make([]slog.Attr, 0, 3)
	if len(header) > 0 {
		attrs = append(attrs, Hex("header", header))
	}
	attrs = append(attrs, slog.Int("length", len(data)))
	if len(data) > 0 && from(ctx).showData {
		attrs = append(attrs, Hex("data", data))
	}
	Step(ctx, msg, attrs...)
}

// Conceal hides data for the rest of the command, even from an operator who
// asked for it. Call it before a PIN or a code crosses any wire.
func Conceal(ctx context.Context) {
	if t := from(ctx); t != nil {
		t.showData = false
	}
}

// Warn logs something that an operator should see though the command goes on.
func Warn(ctx context.Context, msg string, attrs ...slog.Attr) {
	if t := from(ctx); t != nil {
		t.log.LogAttrs(ctx, slog.LevelWarn, msg, attrs...)
	}
}

// Hex is an attribute for bytes that are no secret, such as an ATR.
func Hex(name string, b []byte) slog.Attr {
	return slog.String(name, fmt.Sprintf("%X", b))
}
