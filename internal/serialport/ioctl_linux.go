package serialport

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

type ioctlFunc func(request uintptr, argument unsafe.Pointer) error

func (d *device) ioctl(request uintptr, argument unsafe.Pointer) error {
	return control(d.file, func(fd uintptr) error {
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, fd, request, uintptr(argument)); errno != 0 {
			return errno
		}
		return nil
	})
}

func (d *device) changeSettings(change func(*unix.Termios)) error {
	var settings unix.Termios
	if err := d.ioctl(unix.TCGETS, unsafe.Pointer(&settings)); err != nil {
		return err
	}
	change(&settings)
	return d.ioctl(unix.TCSETS, unsafe.Pointer(&settings))
}

// countLineErrors fails where the driver keeps no count, as pl2303 and ch341.
func countLineErrors(ioctl ioctlFunc) (sum int32, ok bool) {
	// The kernel's struct serial_icounter_struct.
	var counts struct {
		_                      [6]int32
		frame, overrun, parity int32
		_                      [11]int32
	}
	err := ioctl(unix.TIOCGICOUNT, unsafe.Pointer(&counts))
	return counts.frame + counts.overrun + counts.parity, err == nil
}

// askForLowLatency has an FTDI adapter pass bytes on after 1 ms, not 16. Any user
// may ask. Other drivers ignore or refuse the request, which does no harm.
func askForLowLatency(ioctl ioctlFunc) {
	const asyncLowLatency = 1 << 13
	// The kernel's struct serial_struct, with room for it on every processor.
	var info struct {
		_     [4]int32
		flags int32
		_     [27]int32
	}
	err := ioctl(unix.TIOCGSERIAL, unsafe.Pointer(&info))
	if err == nil && info.flags&asyncLowLatency == 0 {
		info.flags |= asyncLowLatency
		_ = ioctl(unix.TIOCSSERIAL, unsafe.Pointer(&info))
	}
}
