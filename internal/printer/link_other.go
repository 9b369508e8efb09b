//go:build !linux

package printer

// unsent cannot see the system's queue here, so only a reset from the printer
// shows that it did not take the end of a job.
func (tcpLink) unsent() (int, error) { return 0, nil }
