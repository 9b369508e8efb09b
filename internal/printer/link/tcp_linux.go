package link

import "golang.org/x/sys/unix"

// finSize is what the end of the stream adds to the send queue.
const finSize = 1

func sendQueue(fd int) (int, error) { return unix.IoctlGetInt(fd, unix.SIOCOUTQ) }
