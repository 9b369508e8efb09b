//go:build !linux

package link

import "errors"

// IsUSBPrinter is false, as this system reaches USB printers through its queues.
func IsUSBPrinter(string) bool { return false }

func openUSB(string) (Conn, error) { return nil, errors.ErrUnsupported }

// USBPrinters returns none, for the same reason.
func USBPrinters() []USBPrinter { return nil }
