package link

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"scardgw/internal/interrupt"
)

// Facts of Linux's usblp driver.
const (
	usbMajor       = 180
	usbMinors      = 16   // printers have the first ones, unless the kernel hands them out freely
	usbTransfer    = 8192 // the most bytes in one transfer
	lpGetStatus    = 0x060B
	statusPaperOut = 0x20
)

const (
	// emptyPause follows an empty packet, which some printers send whenever they are read.
	emptyPause = 20 * time.Millisecond
	// faultPause follows a failed read. The kernel logs each, and the printer may still print.
	faultPause = 500 * time.Millisecond
	// statusWait is how long the printer gets to give its status. The driver allows it 5 s.
	statusWait = 100 * time.Millisecond
)

var errUnplugged = errors.New("the USB printer was unplugged or switched off")

// IsUSBPrinter reports whether path leads to a device of the usblp driver.
func IsUSBPrinter(path string) bool {
	var info unix.Stat_t
	if unix.Stat(path, &info) != nil || info.Mode&unix.S_IFMT != unix.S_IFCHR {
		return false
	}
	number := uint64(info.Rdev) //nolint:unconvert // its type depends on the processor
	if unix.Major(number) != usbMajor {
		return false
	}
	// Other drivers share the major number, and must not be sent a label.
	sysfs := fmt.Sprintf("/sys/dev/char/%d:%d/device", usbMajor, unix.Minor(number))
	if _, err := os.Stat(sysfs); err != nil {
		return unix.Minor(number) < usbMinors
	}
	_, err := os.Stat(sysfs + "/ieee1284_id")
	return err == nil
}

// usbLine has a blocking descriptor, since only a blocking write learns how its
// transfer ended. Reads wait in Go's poller all the same.
type usbLine struct {
	file *os.File
	raw  syscall.RawConn
}

type usbPrinter struct {
	*wire
	usb          usbLine
	isAsking     atomic.Bool
	isOutOfPaper atomic.Bool
}

func openUSB(path string) (Conn, error) {
	file, err := os.OpenFile(path, os.O_RDWR|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, fmt.Errorf("opening %s: %w", path, explainUSB(errors.Unwrap(err)))
	}
	l := usbLine{file: file}
	traits, err := l.prepare()
	if err != nil {
		l.close()
		return nil, fmt.Errorf("opening %s: %w", path, explainUSB(err))
	}
	return &usbPrinter{wire: newWire(l, usbTransfer, traits), usb: l}, nil
}

func (l *usbLine) prepare() (traits Traits, err error) {
	if l.raw, err = l.file.SyscallConn(); err != nil {
		return traits, err
	}
	traits.IsWire = true
	err = l.control(func(fd int) error {
		_, err := unix.Read(fd, make([]byte, 1))
		traits.IsOneWay = errors.Is(err, unix.EINVAL)
		return unix.SetNonblock(fd, false)
	})
	if err != nil {
		return traits, err
	}
	return traits, dropStaleInput(l)
}

func explainUSB(err error) error {
	switch {
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%w (USB printers belong to the group lp)", err)
	case errors.Is(err, unix.EBUSY):
		return fmt.Errorf("another program has the USB printer: %w", err)
	case errors.Is(err, unix.ENODEV):
		return errUnplugged
	case errors.Is(err, unix.EIO):
		return fmt.Errorf("the USB printer was unplugged, switched off, or refused the data: %w", err)
	}
	return err
}

func (l usbLine) control(f func(fd int) error) (err error) {
	if closed := l.raw.Control(func(fd uintptr) { err = f(int(fd)) }); closed != nil {
		return closed
	}
	return err
}

// send never repeats a write that was interrupted, as os.File would: its
// transfer may be under way.
func (l usbLine) send(ctx context.Context, b []byte) error {
	return explainUSB(l.control(func(fd int) error {
		return interrupt.Call(ctx, func() error {
			n, err := unix.Write(fd, b)
			switch {
			case errors.Is(err, unix.EINTR):
				return resumeTransfer(ctx, fd)
			case err == nil && n < len(b):
				return io.ErrShortWrite
			}
			return err
		})
	}))
}

// resumeTransfer waits on after the process was paused. If no transfer is in
// flight by then, it may have ended or never have begun.
func resumeTransfer(ctx context.Context, fd int) error {
	if events, err := pollNow(fd, unix.POLLOUT); events != 0 || err != nil {
		return errors.New("the gateway was paused during a transfer to the USB printer")
	}
	for ctx.Err() == nil {
		_, err := unix.Write(fd, nil)
		if err == nil {
			// An empty write hides an unplug.
			_, err = unix.IoctlGetUint32(fd, lpGetStatus)
		}
		if !errors.Is(err, unix.EINTR) {
			return err
		}
	}
	return ctx.Err()
}

func pollNow(fd int, wanted int16) (events int16, err error) {
	set := []unix.PollFd{{Fd: int32(fd), Events: wanted}}
	_, err = unix.Poll(set, 0)
	return set[0].Revents, err
}

func (l usbLine) receive(b []byte, timeout time.Duration) (n int, err error) {
	if err := l.file.SetReadDeadline(time.Now().Add(timeout)); err != nil {
		return 0, err
	}
	waitErr := l.raw.Read(func(fd uintptr) bool {
		n, err = readIfReady(int(fd), b)
		return !errors.Is(err, unix.EAGAIN)
	})
	switch {
	case waitErr != nil:
		return ignoreTimeout(0, waitErr)
	case n > 0:
		return n, nil
	case err == nil:
		time.Sleep(emptyPause)
	case errors.Is(err, unix.EIO):
		time.Sleep(faultPause)
	case !errors.Is(err, unix.EINTR):
		return 0, explainUSB(err)
	}
	return 0, nil
}

// readIfReady is a non-blocking read. It also tells when a one-way printer has gone.
func readIfReady(fd int, b []byte) (int, error) {
	events, err := pollNow(fd, unix.POLLIN)
	switch {
	case err != nil:
		return 0, err
	case events&(unix.POLLHUP|unix.POLLERR) != 0:
		return 0, unix.ENODEV
	case events&unix.POLLIN == 0:
		return 0, unix.EAGAIN
	}
	return unix.Read(fd, b)
}

// close cancels the transfer in flight. A request for the status can delay that.
func (l usbLine) close() { waitAtMost(time.Second, func() { _ = l.file.Close() }) }

// IsOutOfPaper gives the last answer of a printer that is slow to give a new one.
func (p *usbPrinter) IsOutOfPaper() bool {
	if p.isAsking.CompareAndSwap(false, true) {
		waitAtMost(statusWait, func() {
			defer p.isAsking.Store(false)
			var status uint32
			err := p.usb.control(func(fd int) (err error) {
				status, err = unix.IoctlGetUint32(fd, lpGetStatus)
				return err
			})
			p.isOutOfPaper.Store(err == nil && status&statusPaperOut != 0)
		})
	}
	return p.isOutOfPaper.Load()
}

func waitAtMost(limit time.Duration, f func()) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		f()
	}()
	select {
	case <-done:
	case <-time.After(limit):
	}
}
