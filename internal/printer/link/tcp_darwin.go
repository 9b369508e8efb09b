package link

import "golang.org/x/sys/unix"

const finSize = 0

func sendQueue(fd int) (int, error) { return unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_NWRITE) }
