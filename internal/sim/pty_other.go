//go:build !linux

package sim

import "errors"

// PTY exists only on Linux, where the host's line settings can be read.
type PTY struct{}

// ServePTY fails on this system.
func ServePTY(*Line, string) (*PTY, error) {
	return nil, errors.New("the simulator needs Linux to offer a pseudo-terminal; use 'serve --reader sim' here")
}

// Device returns nothing.
func (*PTY) Device() string { return "" }

// Close does nothing.
func (*PTY) Close() error { return nil }
