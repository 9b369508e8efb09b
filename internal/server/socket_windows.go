package server

import (
	"unsafe"

	"golang.org/x/sys/windows"
)

// isReadable reports whether a socket has bytes or an error.
func isReadable(fd uintptr) bool {
	const fionread = 0x4004667F
	var unread, size uint32
	err := windows.WSAIoctl(windows.Handle(fd), fionread, nil, 0, (*byte)(unsafe.Pointer(&unread)), uint32(unsafe.Sizeof(unread)), &size, nil, 0)
	return err != nil || unread > 0
}
