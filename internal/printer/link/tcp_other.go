//go:build !linux && !darwin

package link

import "net"

const finSize = 0

// unacknowledged cannot see the system's queue here, so only a reset from the
// printer shows that it did not take the end of a job.
func unacknowledged(net.Conn) (int, error) { return 0, nil }
