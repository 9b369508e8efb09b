package serialport

import (
	"context"
	"errors"

	"golang.org/x/sys/unix"

	"scardgw/internal/interrupt"
)

// drain uses tcdrain, which also asks the adapter's chip. TIOCOUTQ leaves out the
// chip's buffer, where a whole label can wait for CTS.
func (p *Port) drain(ctx context.Context) error {
	if p.device.isPseudo {
		return nil // what it has taken is at the other end
	}
	return control(p.device.file, func(fd uintptr) error {
		return interrupt.Call(ctx, func() error {
			var err error = unix.EINTR
			for errors.Is(err, unix.EINTR) && ctx.Err() == nil {
				err = unix.IoctlSetInt(int(fd), unix.TCSBRK, 1)
			}
			if err != nil {
				return err
			}
			// An unplug empties the queue too, even before the port hangs up. Raising
			// DTR, which is high, takes an answer from the adapter.
			return ignoreMissingLines(unix.IoctlSetPointerInt(int(fd), unix.TIOCMBIS, unix.TIOCM_DTR))
		})
	})
}

// abort interrupts the last close. USB adapters ignore a flush, and the system
// would go on offering their bytes for half a minute.
func (d *device) abort() error {
	if d.isPseudo {
		return d.close() // a flush would take back bytes that count as sent
	}
	var last int
	err := control(d.file, func(fd uintptr) (err error) {
		last, err = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0)
		return err
	})
	if err != nil {
		return d.close()
	}
	err = d.close()
	_ = unix.IoctlSetInt(last, unix.TCFLSH, unix.TCOFLUSH)
	ended, cancel := context.WithCancel(context.Background())
	cancel()
	return errors.Join(err, interrupt.Call(ended, func() error { return unix.Close(last) }))
}
