package printer

import (
	"errors"

	"golang.org/x/sys/unix"
)

// unsent counts the bytes that the printer has not acknowledged. It is only
// asked after endJob, whose FIN counts as one.
func (l tcpLink) unsent() (int, error) {
	raw, err := l.conn.SyscallConn()
	if err != nil {
		return 0, err
	}
	var queued, pending int
	ctlErr := raw.Control(func(fd uintptr) {
		if queued, err = unix.IoctlGetInt(int(fd), unix.SIOCOUTQ); err == nil {
			pending, err = unix.GetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_ERROR)
		}
	})
	if pending != 0 {
		err = unix.Errno(pending)
	}
	return max(0, queued-1), errors.Join(ctlErr, err)
}
