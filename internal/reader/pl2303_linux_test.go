package reader_test

import (
	"bytes"
	"errors"
	"os"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"
	"go.bug.st/serial"
	"golang.org/x/sys/unix"

	"scardgw/config"
	"scardgw/internal/fault"
	"scardgw/internal/reader"
	"scardgw/internal/serialport"
	"scardgw/internal/serialport/wire"
	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/sim/chipdrive"
	"scardgw/internal/testutil/hextest"
)

// markedPort sends a simulated port's input through a real one, in the form in which
// Linux queues it for a PL2303. Only the marks tell the driver of damage.
type markedPort struct {
	*sim.Port
	far  *os.File
	real *serialport.Port
}

func (p markedPort) Read(b []byte) (int, error) {
	n, err := p.Port.Read(b)
	queued := bytes.ReplaceAll(b[:n], []byte{0xFF}, []byte{0xFF, 0xFF})
	switch {
	case errors.Is(err, fault.ErrParity):
		queued = bytes.Repeat([]byte{0xFF, 0x00, 0x55}, n)
	case err != nil:
		return 0, err
	}
	_, err = p.far.Write(queued)
	for got := 0; got < n && (err == nil || errors.Is(err, fault.ErrParity)); {
		more, readErr := p.real.Read(b[got:])
		got, err = got+more, errors.Join(err, readErr)
	}
	return n, err
}

// openUnmarked returns a port on a pseudo-terminal that passes marks on as they
// are written to its far end.
func openUnmarked(t *testing.T) (far *os.File, port *serialport.Port) {
	far, near, err := sim.OpenPTY()
	require.NoError(t, err)
	port, err = serialport.Open(near.Name(), serial.Mode{BaudRate: 9600})
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, errors.Join(port.Close(), near.Close(), far.Close())) })
	settings, err := unix.IoctlGetTermios(int(near.Fd()), unix.TCGETS)
	require.NoError(t, err)
	require.NotZero(t, settings.Iflag&unix.PARMRK)
	settings.Iflag &^= unix.PARMRK
	require.NoError(t, unix.IoctlSetTermios(int(near.Fd()), unix.TCSETS, settings))
	return far, port
}

func TestByteThatLinuxMarksAsDamagedIsNoReply(t *testing.T) {
	const read, data = "00B0000008", "11FF00FFFF667788" // true FFs look most like marks
	far, port := openUnmarked(t)
	synctest.Test(t, func(t *testing.T) {
		line := sim.NewLine(chipdrive.New(chipdrive.Config{}), sim.Options{Paced: true, Burst: sim.USBBurst / 4, DamagesPacket: true})
		pool := &serialHardware{line, reader.Pool{OpenPort: func(string) (wire.Port, error) {
			simulated, err := line.Open()
			return markedPort{simulated, far, port}, err
		}}}
		r := &rig{pool, kind{cfg: config.Reader{Driver: "towitoko"}}, t}
		response := hextest.Bytes(data + "9000")
		r.Insert(0, card.New(card.Config{ATR: hextest.Bytes(t0ATR), App: func([]byte) []byte { return response }}))
		c := r.serve(1)
		for at := range 1 + len(response) { // the procedure byte, too
			require.Equal(t, "0608"+data+"9000", c.data(read))
			line.SetMishaps(func(_ sim.Direction, message []byte) sim.Mishap {
				if !bytes.HasSuffix(message, response) {
					return sim.Mishap{}
				}
				return sim.Mishap{Kind: sim.Corrupt, At: at}
			})
			require.Equal(t, "1522", c.data(read), "byte %d", at)
			line.SetMishaps(nil)
		}
	})
}
