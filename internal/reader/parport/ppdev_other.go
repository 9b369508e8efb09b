//go:build !linux

package parport

import "errors"

// CheckSystem fails, as only Linux has ppdev.
func CheckSystem() error { return errors.New("the parport driver needs Linux") }

// OpenPort fails as [CheckSystem] does.
func OpenPort(string) (Port, error) { return nil, CheckSystem() }
