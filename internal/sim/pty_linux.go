package sim

import (
	"errors"
	"fmt"
	"os"
	"sync"

	"github.com/creack/pty"
	"go.bug.st/serial"
	"golang.org/x/sys/unix"
	"golang.org/x/term"
)

// PTY offers a line's reader on a pseudo-terminal, for any program to open.
type PTY struct {
	master  *os.File
	slave   *os.File // held open, so that the master outlives each host
	slaveFD int
	port    *Port
	symlink string
	done    sync.WaitGroup
}

// ServePTY takes the host's end of line. If symlink is not empty, it becomes a
// symbolic link to the device, in place of one that an earlier run left.
func ServePTY(line *Line, symlink string) (*PTY, error) {
	master, slave, err := OpenPTY()
	if err != nil {
		return nil, err
	}
	p := &PTY{master: master, slave: slave, slaveFD: int(slave.Fd()), symlink: symlink}
	p.port, err = line.Open()
	if err == nil {
		err = p.port.use(func() { p.port.behindPTY, p.port.rts = true, Unknown })
	}
	if err == nil && symlink != "" {
		err = replaceSymlink(slave.Name(), symlink)
	}
	if err != nil {
		return nil, errors.Join(err, p.Close())
	}
	p.done.Go(p.toReader)
	p.done.Go(p.toHost)
	return p, nil
}

// OpenPTY returns a raw pseudo-terminal. Its master has deadlines, and Close
// interrupts a blocked read of it.
func OpenPTY() (master, slave *os.File, err error) {
	blocking, slave, err := pty.Open()
	if err != nil {
		return nil, nil, fmt.Errorf("opening a pseudo-terminal: %w", err)
	}
	defer blocking.Close()
	fd := -1
	_, err = term.MakeRaw(int(slave.Fd()))
	if err == nil {
		fd, err = unix.FcntlInt(blocking.Fd(), unix.F_DUPFD_CLOEXEC, 0)
	}
	if err == nil {
		err = unix.SetNonblock(fd, true)
	}
	if err != nil {
		_, _ = unix.Close(fd), slave.Close()
		return nil, nil, fmt.Errorf("setting up a pseudo-terminal: %w", err)
	}
	return os.NewFile(uintptr(fd), blocking.Name()), slave, nil
}

func replaceSymlink(device, symlink string) error {
	if info, err := os.Lstat(symlink); err == nil {
		if info.Mode()&os.ModeSymlink == 0 {
			return fmt.Errorf("%s exists and is not a symbolic link", symlink)
		}
		if err := os.Remove(symlink); err != nil {
			return err
		}
	}
	return os.Symlink(device, symlink)
}

// Device returns the path of the pseudo-terminal.
func (p *PTY) Device() string { return p.slave.Name() }

// Close makes the device vanish, and removes the link if it still points to it.
func (p *PTY) Close() error {
	if target, err := os.Readlink(p.symlink); err == nil && target == p.Device() {
		_ = os.Remove(p.symlink)
	}
	if p.port != nil {
		_ = p.port.Close()
	}
	err := p.master.Close()
	p.done.Wait()
	return errors.Join(err, p.slave.Close())
}

func (p *PTY) toReader() {
	buf := make([]byte, 1024)
	for {
		n, err := p.master.Read(buf)
		if err != nil {
			return
		}
		if mode, ok := p.hostMode(); ok {
			_ = p.port.SetMode(&mode) // if it is closed, Write says so
		}
		if _, err := p.port.Write(buf[:n]); err != nil {
			return
		}
	}
}

func (p *PTY) toHost() {
	buf := make([]byte, 1024)
	for {
		// A parity error cannot cross a pseudo-terminal, only its 00.
		n, err := p.port.Read(buf)
		if errors.Is(err, errGone) {
			return
		}
		if _, err := p.master.Write(buf[:n]); err != nil {
			return
		}
	}
}

// hostMode reads the host's settings. The kernel strips PARENB from a
// pseudo-terminal, so two stop bits stand for "with parity": every simulated
// reader uses either 8N1, or parity with two stop bits.
func (p *PTY) hostMode() (mode serial.Mode, ok bool) {
	raw, err := p.master.SyscallConn()
	if err != nil {
		return mode, false
	}
	var t *unix.Termios
	controlErr := raw.Control(func(fd uintptr) {
		t, err = unix.IoctlGetTermios(int(fd), unix.TCGETS2)
		// The slave that is held open would keep a killed host's TIOCEXCL
		// alive, and lock the next host out.
		_ = unix.IoctlSetInt(p.slaveFD, unix.TIOCNXCL, 0)
	})
	if controlErr != nil || err != nil || t.Ospeed == 0 {
		return mode, false
	}
	mode.BaudRate = int(t.Ospeed)
	if t.Cflag&unix.CSTOPB != 0 {
		mode.StopBits, mode.Parity = serial.TwoStopBits, serial.EvenParity
	}
	if t.Cflag&unix.PARODD != 0 {
		mode.Parity = serial.OddParity
	}
	return mode, true
}
