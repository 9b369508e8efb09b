//go:build !linux

package serialport

import (
	"errors"
	"os"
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

func (p *Port) read(b []byte) (int, error) { return p.readWithin(b, p.readTimeout) }

func (*extra) setFlow(Flow) error { return errors.New("it needs Linux") }
