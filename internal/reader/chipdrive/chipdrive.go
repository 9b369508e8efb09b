// Package chipdrive is a Towitoko reader as a device whose slots can be shared.
package chipdrive

import (
	"context"

	"scardgw/engine"
	"scardgw/internal/serialport/wire"
	"scardgw/towitoko"
)

// Options are the operator's choices.
type Options = engine.ChipdriveOptions

// Reader is an open device.
type Reader struct {
	*towitoko.Reader
	opts Options
}

// Open finds the reader on port. If it fails, the port stays open.
func Open(ctx context.Context, port wire.Port, opts Options) (*Reader, error) {
	reader, err := towitoko.Open(ctx, port, opts.Allow...)
	if err != nil {
		return nil, err
	}
	return &Reader{reader, opts}, nil
}

// Slot returns a slot, counted from 0.
func (r *Reader) Slot(index int) (engine.Slot, error) {
	return engine.AdaptChipdrive(r.Reader, index, r.opts)
}
