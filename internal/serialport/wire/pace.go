package wire

import (
	"context"
	"time"
)

// timerError is how late Go's timers can be on an idle system.
const timerError = 1500 * time.Microsecond

// WritePaced sends p byte by byte, each one once the line has been idle for gap.
// Every byte is due at an absolute time, counted from the one before it. So a
// late byte never brings the next one closer, and no wait adds to another.
func (l *Line) WritePaced(ctx context.Context, p []byte, gap time.Duration) error {
	for i := range p {
		due := l.writeEnds.Add(gap)
		if err := Sleep(ctx, time.Until(due.Add(-timerError))); err != nil {
			return err
		}
		approach(due)
		time.Sleep(time.Until(due))
		if err := l.Write(p[i : i+1]); err != nil {
			return err
		}
	}
	return nil
}
