package bridge

import (
	"net"

	"golang.org/x/sys/unix"
)

// acknowledgeAtOnce turns delayed acknowledgements off. Linux turns them on again
// by itself, so it must be called before each read. A failure only costs time.
func acknowledgeAtOnce(conn net.Conn) {
	tcp, ok := conn.(*net.TCPConn)
	if !ok {
		return
	}
	if raw, err := tcp.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_QUICKACK, 1) })
	}
}
