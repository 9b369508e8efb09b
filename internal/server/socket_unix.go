//go:build unix

package server

import (
	"errors"

	"golang.org/x/sys/unix"
)

// isReadable reports whether a socket has bytes, an end of input or an error.
func isReadable(fd uintptr) bool {
	for {
		n, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0)
		if !errors.Is(err, unix.EINTR) {
			return n != 0
		}
	}
}
