package parport

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The requests of linux/ppdev.h, which x/sys lacks. Their direction bits differ
// between processors, so they are taken from requests that it has.
const (
	directionBits = 0xE0000000
	noArgument    = unix.RTC_AIE_ON&directionBits | 'p'<<8
	reads         = unix.RTC_RD_TIME&directionBits | 'p'<<8
	writes        = unix.RTC_SET_TIME&directionBits | 'p'<<8

	ppRStatus  = reads | 1<<16 | 0x81
	ppWControl = writes | 1<<16 | 0x84
	ppClaim    = noArgument | 0x8B
	ppRelease  = noArgument | 0x8C
	ppExcl     = noArgument | 0x8F
	ppClrIRQ   = reads | 4<<16 | 0x93
)

// argument has room for the byte or the int that a request points to.
type argument struct{ value int32 }

func (a *argument) asByte() *byte { return (*byte)(unsafe.Pointer(a)) }

// ppdev is a [Port] behind Linux's driver of that name.
type ppdev struct {
	ioctl func(request uint32, arg *argument) error
	close func() error
	arg   argument
}

// CheckSystem succeeds, as Linux has ppdev.
func CheckSystem() error { return nil }

// OpenPort opens a device such as /dev/parport0, and claims it for this process alone.
func OpenPort(path string) (Port, error) {
	// The path may name a terminal by mistake.
	fd, err := unix.Open(path, unix.O_RDWR|unix.O_CLOEXEC|unix.O_NOCTTY|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	p := &ppdev{
		ioctl: func(request uint32, arg *argument) error {
			if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), uintptr(request), uintptr(unsafe.Pointer(arg))); errno != 0 {
				return errno
			}
			return nil
		},
		close: func() error { return unix.Close(fd) },
	}
	if err := p.claim(); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return p, nil
}

// claim closes the device if it fails. An exclusive claim is refused at once where
// a shared one would wait, and keeps the printer driver's pulses off the card.
func (p *ppdev) claim() error {
	err := p.ioctl(ppExcl, nil)
	if err == nil {
		err = p.ioctl(ppClaim, nil)
	}
	if err == nil {
		return nil
	}
	_ = p.close() // nothing was written
	switch {
	case errors.Is(err, unix.ENOTTY), errors.Is(err, unix.EINVAL):
		return ErrNotParport
	case errors.Is(err, unix.ENXIO), errors.Is(err, unix.EBUSY):
		return ErrClaimed
	}
	return fmt.Errorf("claiming the port: %w", err)
}

func (p *ppdev) call(step string, request uint32) error {
	if err := p.ioctl(request, &p.arg); err != nil {
		return fmt.Errorf("%s: %w", step, err)
	}
	return nil
}

func (p *ppdev) SetControl(value byte) error {
	*p.arg.asByte() = value
	return p.call("writing the port's control register", ppWControl)
}

func (p *ppdev) Status() (byte, error) {
	err := p.call("reading the port's status register", ppRStatus)
	return *p.arg.asByte(), err
}

func (p *ppdev) Interrupts() (int, error) {
	err := p.call("counting the port's interrupts", ppClrIRQ)
	return int(p.arg.value), err
}

func (p *ppdev) Close() error {
	err := p.ioctl(ppRelease, nil)
	return cmp.Or(p.close(), err)
}
