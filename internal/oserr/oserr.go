// Package oserr recognises the system's errors on every system.
package oserr

import (
	"errors"
	"slices"
	"syscall"
)

// Is reports whether err is the Unix error, or what this system has in its place.
// Go defines names such as [syscall.ECONNRESET] on Windows too, but no call there
// returns them, so [errors.Is] alone compiles and never matches.
func Is(err error, unixError syscall.Errno) bool {
	errno, ok := errors.AsType[syscall.Errno](err)
	return ok && (errno == unixError || slices.Contains(equivalents[unixError], errno))
}
