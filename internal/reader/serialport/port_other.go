//go:build !linux

package serialport

import (
	"os"
	"time"
)

// extra holds the lock on the device, where the system needs one.
type extra struct{ lock *os.File }

func openExtra(path string) (*extra, error) {
	lock, err := openLocked(path)
	return &extra{lock}, err
}

func (e *extra) close() { _ = e.lock.Close() }

// Only Linux tells of line errors here.
func (*extra) sawLineError() bool { return false }

func (p *Port) write(b []byte) (n int, err error) {
	err = p.whileOpen(func() error {
		for n < len(b) {
			written, err := p.port.Write(b[n:])
			if n += written; err != nil {
				return err
			}
		}
		return nil
	})
	return n, err
}

// Close releases the device and interrupts a blocked Read. It waits only a
// moment for a blocked Write, and the device is released when that returns.
func (p *Port) Close() error {
	done := make(chan error, 1)
	go func() { done <- p.closeNow() }()
	select {
	case err := <-done:
		return err
	case <-time.After(DefaultWriteTimeout):
		return os.ErrDeadlineExceeded
	}
}
