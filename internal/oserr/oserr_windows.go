package oserr

import (
	"syscall"

	"golang.org/x/sys/windows"
)

var equivalents = map[syscall.Errno][]syscall.Errno{
	// Windows denies access to a port that another program has bound exclusively,
	// or that Hyper-V has reserved. It has no ports that need privileges.
	syscall.EADDRINUSE:   {windows.WSAEADDRINUSE, windows.WSAEACCES},
	syscall.ECONNREFUSED: {windows.WSAECONNREFUSED, windows.ERROR_CONNECTION_REFUSED},
	syscall.ECONNRESET:   {windows.WSAECONNRESET, windows.WSAECONNABORTED, windows.ERROR_NETNAME_DELETED},
	syscall.EPIPE:        {windows.ERROR_BROKEN_PIPE, windows.ERROR_NO_DATA, windows.WSAESHUTDOWN},
}
