//go:build !windows

package oserr

import "syscall"

var equivalents map[syscall.Errno][]syscall.Errno
