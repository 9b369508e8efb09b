package parport

import "errors"

// Why a port cannot be opened, besides the system's own errors.
var (
	ErrClaimed    = errors.New("another driver or program has the port")
	ErrNotParport = errors.New("not a parallel port")
)
