//go:build unix && !linux

package serialport

import (
	"go.bug.st/serial"
	"golang.org/x/sys/unix"
)

const hasFlowControl = false

type device struct{ libraryPort }

func openDevice(path string, mode serial.Mode) (*device, error) {
	port, err := openLibraryPort(path, mode)
	return &device{port}, err
}

func isPseudoTerminal(string) bool { return false }

func (*device) setFlow(flow Flow) error { return flow.Check() }

func (p *Port) read(b []byte) (int, error) { return p.device.readWithin(b, p.readTimeout) }

func (p *Port) write(b []byte) (n int, err error) {
	err = p.whileOpen(func() error {
		for n < len(b) {
			written, err := p.device.port.Write(b[n:])
			n += written
			if err != nil {
				return err
			}
		}
		return nil
	})
	return n, err
}

func (d *device) hasSentAll() (bool, error) {
	var queued int
	err := control(d.file, func(fd uintptr) (err error) {
		queued, err = unix.IoctlGetInt(int(fd), unix.TIOCOUTQ)
		return err
	})
	return queued == 0, err
}

func (d *device) abort() error {
	_ = d.port.ResetOutputBuffer()
	return d.close()
}
