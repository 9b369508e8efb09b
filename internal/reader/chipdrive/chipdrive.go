// Package chipdrive joins the Towitoko driver to the engine and to memory cards.
package chipdrive

import (
	"context"

	"scardgw/engine"
	"scardgw/internal/memcard"
	"scardgw/internal/serialport/wire"
	"scardgw/towitoko"
)

// Options are the operator's choices.
type Options struct {
	MaxBaud int
	Allow   []towitoko.Model // beside the micro
}

// Reader is an open device.
type Reader struct {
	*towitoko.Reader
	maxBaud int
}

// Open finds the reader on port. If it fails, the port stays open.
func Open(ctx context.Context, port wire.Port, opts Options) (*Reader, error) {
	reader, err := towitoko.Open(ctx, port, opts.Allow...)
	if err != nil {
		return nil, err
	}
	return &Reader{reader, opts.MaxBaud}, nil
}

// Slot returns a slot, counted from 0.
func (r *Reader) Slot(index int) (engine.Slot, error) {
	slot, err := r.Reader.Slot(index)
	if err != nil {
		return nil, err
	}
	return engine.Adapt(slot, engine.AdaptOptions{MaxBaud: r.maxBaud, Memory: memcard.New(memoryBus{slot})}), nil
}
