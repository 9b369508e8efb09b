//go:build !darwin && !windows && !(linux && pcsclib)

package pcsc

import (
	"scardgw/internal/reader/pcsc/service"
	"scardgw/internal/reader/pcsc/socket"
)

// NewSystem returns the way to this system's smart card service.
func NewSystem() service.System { return new(socket.Daemon) }
