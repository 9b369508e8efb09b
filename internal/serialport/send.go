package serialport

import (
	"context"
	"errors"
	"os"
)

// Send writes b, and waits until the driver says that all of it has left the
// port. Flow control can hold it back until ctx ends. After an error, any part
// of b may have been sent.
func (p *Port) Send(ctx context.Context, b []byte) error {
	for len(b) > 0 {
		if err := ctx.Err(); err != nil {
			return err
		}
		n, err := p.Write(b)
		if err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
			return err
		}
		b = b[n:]
	}
	return p.drain(ctx)
}

// Abort is Close, but drops the bytes that have not been sent.
func (p *Port) Abort() error { return p.closeBy((*device).abort) }
