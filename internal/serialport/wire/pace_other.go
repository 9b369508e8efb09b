//go:build !linux

package wire

import "time"

// approach leaves the wait to Go's timers, which are finer here than on Linux.
func approach(time.Time) {}
