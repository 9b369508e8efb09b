package wire

import (
	"time"

	"golang.org/x/sys/unix"
)

// wakeUpTime is how late the kernel's timer usually wakes a thread.
const wakeUpTime = 150 * time.Microsecond

// approach waits until due, which is near. Go's timers on Linux count whole
// milliseconds, which is about as long as a byte takes. It returns early on a
// clock that is too coarse for this, or that stands still as a test's does.
func approach(due time.Time) {
	start := time.Now()
	if time.Since(start) == 0 {
		return
	}
	if rest := time.Until(due.Add(-wakeUpTime)); rest > 0 {
		if unix.Nanosleep(new(unix.NsecToTimespec(int64(rest))), nil) != nil {
			return // interrupted by a signal
		}
	}
	for time.Now().Before(due) { // spins for wakeUpTime at most
	}
}
