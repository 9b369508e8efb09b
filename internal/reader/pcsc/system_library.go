//go:build darwin || windows || (linux && pcsclib)

package pcsc

import (
	"scardgw/internal/reader/pcsc/library"
	"scardgw/internal/reader/pcsc/service"
)

// NewSystem returns the way to this system's smart card service.
func NewSystem() service.System { return library.Native() }
