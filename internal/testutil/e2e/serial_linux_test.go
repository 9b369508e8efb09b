package e2e

import (
	"bytes"
	"io"
	"os"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/sim/chipdrive"
	"scardgw/internal/testutil/program"
)

// cable is a plain pseudo-terminal in front of a simulated reader, as socat makes.
type cable struct {
	near, far *os.File // the gateway opens near
	reader    *os.File
}

// newCable passes what the reader sends through alter, if that is not nil.
func newCable(t *testing.T, alter func(c *cable, input []byte) []byte) *cable {
	_, device := ownReader(t, chipdrive.Config{}, sim.Options{}, card.New(card.Config{ATR: card.PlainT0ATR()}))
	reader, err := os.OpenFile(device, os.O_RDWR|unix.O_NOCTTY, 0)
	require.NoError(t, err)
	far, near, err := sim.OpenPTY()
	require.NoError(t, err)
	require.NoError(t, near.Chmod(0o666))
	t.Cleanup(func() { _, _, _ = reader.Close(), far.Close(), near.Close() })
	c := &cable{near, far, reader}
	go relay(reader, far, func(output []byte) []byte {
		var settings unix.Termios
		changeSettings(far, func(s *unix.Termios) { settings = *s })
		changeSettings(reader, func(s *unix.Termios) { s.Cflag, s.Ispeed, s.Ospeed = settings.Cflag, settings.Ispeed, settings.Ospeed })
		return output
	})
	go relay(far, reader, func(input []byte) []byte {
		if alter == nil {
			return input
		}
		return alter(c, input)
	})
	return c
}

func relay(to io.Writer, from io.Reader, alter func([]byte) []byte) {
	buf := make([]byte, 1024)
	for {
		n, err := from.Read(buf)
		if err != nil {
			return
		}
		_, _ = to.Write(alter(buf[:n])) // it fails once the test has ended
	}
}

// changeSettings writes a terminal's settings back only if they have changed.
func changeSettings(terminal *os.File, change func(*unix.Termios)) {
	raw, err := terminal.SyscallConn()
	if err != nil {
		return
	}
	_ = raw.Control(func(fd uintptr) {
		settings, _ := unix.IoctlGetTermios(int(fd), unix.TCGETS2)
		old := *settings
		change(settings)
		if *settings != old {
			_ = unix.IoctlSetTermios(int(fd), unix.TCSETS2, settings)
		}
	})
}

// The test does the marking that the kernel would do for a PL2303, because a
// pseudo-terminal has no parity. Neither of them counts errors.
func TestADamagedT0ByteOnAPL2303(t *testing.T) {
	t.Parallel()
	var wantsMarks bool
	var isDamaging atomic.Bool
	c := newCable(t, func(c *cable, input []byte) []byte {
		changeSettings(c.far, func(s *unix.Termios) {
			wantsMarks = wantsMarks || s.Iflag&unix.PARMRK != 0
			s.Iflag &^= unix.PARMRK
		})
		damaged := []byte{0x00}
		if wantsMarks {
			input, damaged = bytes.ReplaceAll(input, []byte{0xFF}, []byte{0xFF, 0xFF}), []byte{0xFF, 0x00, 0x92}
		}
		if isDamaging.Load() && bytes.Contains(input, []byte{0x92}) {
			isDamaging.Store(false)
			return bytes.Replace(input, []byte{0x92}, damaged, 1)
		}
		return input
	})
	conn := dial(t, serve(t, "--reader", "towitoko:"+c.near.Name()).Addr)
	converse(t, conn, serialLine, serialReply)
	isDamaging.Store(true)
	converse(t, conn, serialLine, "1522")
	converse(t, conn, atrLine+serialLine, "06043B021450"+serialReply)
}

func TestAKilledGatewayThatIsNotRootGetsItsPseudoTerminalBack(t *testing.T) {
	t.Parallel()
	c, gateway := newCable(t, nil), program.Build(t).Unprivileged(t)
	for range 2 {
		g := gateway.Serve(t, "--reader", "towitoko:"+c.near.Name())
		require.Equal(t, serialReply, netcat(t, g.Addr, serialLine))
		out, _ := gateway.Run(t, append(doctorArgs, "towitoko:"+c.near.Name())...)
		require.Contains(t, out, "another program has the port")
		g.Stop(syscall.SIGKILL)
	}

	require.NoError(t, unix.IoctlSetInt(int(c.near.Fd()), unix.TIOCEXCL, 0), "as another program may leave it")
	out, _ := gateway.Run(t, append(doctorArgs, "towitoko:"+c.near.Name())...)
	require.Contains(t, out, "exclusive flag")
	require.NotContains(t, out, "another program has the port")
}
