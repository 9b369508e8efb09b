//go:build !linux

package serialport

import "go.bug.st/serial"

// List returns the system's serial ports. It sends nothing to any of them.
func List() ([]string, error) { return serial.GetPortsList() }
