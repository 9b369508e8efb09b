//go:build !linux

package serialport

import (
	"context"
	"time"
)

// drainInterval is how often the driver is asked. The systems' own waits cannot
// be interrupted.
const drainInterval = 2 * time.Millisecond

func (p *Port) drain(ctx context.Context) error {
	for {
		var isEmpty bool
		err := p.whileOpen(func() (err error) {
			isEmpty, err = p.device.hasSentAll()
			return err
		})
		if isEmpty || err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(drainInterval):
		}
	}
}
