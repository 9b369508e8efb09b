//go:build linux || darwin

package link

import (
	"errors"
	"net"
	"syscall"

	"golang.org/x/sys/unix"
)

// unacknowledged counts the written bytes that the other end has not confirmed.
func unacknowledged(conn net.Conn) (int, error) {
	socket, ok := conn.(syscall.Conn)
	if !ok {
		return 0, nil
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return 0, err
	}
	var queued, pending int
	ctlErr := raw.Control(func(fd uintptr) {
		queued, err = sendQueue(int(fd))
		if err == nil {
			pending, err = unix.GetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_ERROR)
		}
	})
	if pending != 0 {
		err = unix.Errno(pending)
	}
	return queued, errors.Join(ctlErr, err)
}
