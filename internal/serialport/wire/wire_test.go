package wire_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"go.bug.st/serial"

	"scardgw/internal/fault"
	"scardgw/internal/serialport/wire"
	"scardgw/internal/sim"
)

const charTime = 1250 * time.Microsecond

// repeater answers a byte n with n times 100 bytes.
type repeater struct{}

func (repeater) Insert(int, sim.Card, *sim.Output) {}
func (repeater) PowerCycle(*sim.Output)            {}

func (repeater) Receive(b sim.Byte, out *sim.Output) {
	if b.Value > 0 {
		out.Send(b.Framing, make([]byte, 100*int(b.Value))...)
	}
}

func run(t *testing.T, opts sim.Options, test func(*testing.T, *wire.Line, *sim.Line)) {
	synctest.Test(t, func(t *testing.T) {
		device := sim.NewLine(repeater{}, opts)
		port, err := device.Open()
		require.NoError(t, err)
		line := wire.New(port)
		require.NoError(t, line.SetMode(serial.Mode{BaudRate: 9600, Parity: serial.EvenParity, StopBits: serial.TwoStopBits}))
		test(t, line, device)
	})
}

func TestWaitCountsFromTheLastByteSent(t *testing.T) {
	run(t, sim.Options{Paced: true}, func(t *testing.T, line *wire.Line, _ *sim.Line) {
		start := time.Now()
		require.NoError(t, line.Write(make([]byte, 200)))
		n, err := line.Read(t.Context(), make([]byte, 1), time.Second)
		require.NoError(t, err)
		require.Zero(t, n)
		require.Equal(t, 201*charTime+time.Second+wire.Slack, time.Since(start))
	})
}

func TestAStaleByteDoesNotMeanThatAllIsSent(t *testing.T) {
	run(t, sim.Options{Paced: true}, func(t *testing.T, line *wire.Line, _ *sim.Line) {
		start := time.Now()
		require.NoError(t, line.Write(append([]byte{1}, make([]byte, 199)...)))
		_, err := line.Drain(t.Context(), time.Millisecond)
		require.NoError(t, err)
		require.Equal(t, 201*charTime+time.Millisecond+wire.Slack, time.Since(start))
	})
}

func TestSlackBridgesBursts(t *testing.T) {
	for burst, want := range map[time.Duration]time.Duration{0: 101 * charTime, sim.USBBurst: 8 * sim.USBBurst} {
		run(t, sim.Options{Paced: true, Burst: burst}, func(t *testing.T, line *wire.Line, _ *sim.Line) {
			start := time.Now()
			require.NoError(t, line.Write([]byte{1}))
			n, err := line.Read(t.Context(), make([]byte, 100), time.Millisecond)
			require.NoError(t, err)
			require.Equal(t, 100, n)
			require.Equal(t, want, time.Since(start))
		})
	}
}

func TestParityErrorComesWithTheCount(t *testing.T) {
	corrupt := func(dir sim.Direction, _ []byte) sim.Mishap {
		return map[sim.Direction]sim.Mishap{sim.ToHost: {Kind: sim.Corrupt, At: 50}}[dir]
	}
	run(t, sim.Options{Paced: true, Mishaps: corrupt}, func(t *testing.T, line *wire.Line, _ *sim.Line) {
		require.NoError(t, line.Write([]byte{1}))
		n, err := line.Read(t.Context(), make([]byte, 100), time.Second)
		require.ErrorIs(t, err, fault.ErrParity)
		require.Equal(t, 100, n)
	})
}

func TestEveryWaitIsBounded(t *testing.T) {
	run(t, sim.Options{Paced: true}, func(t *testing.T, line *wire.Line, device *sim.Line) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, err := line.Read(ctx, make([]byte, 1), time.Hour)
		require.ErrorIs(t, err, context.DeadlineExceeded)

		require.NoError(t, line.Write([]byte{50}))
		_, err = line.Drain(t.Context(), time.Millisecond)
		require.ErrorContains(t, err, "does not fall silent")

		device.Unplug()
		_, err = line.Drain(t.Context(), 0)
		require.ErrorIs(t, err, fault.ErrUnreachable)
		require.ErrorIs(t, line.Write([]byte{1}), fault.ErrUnreachable)
	})
}

// slowPort notes when each write is done. Its third one is held up.
type slowPort struct {
	wire.Port
	written []time.Time
}

func (p *slowPort) SetMode(*serial.Mode) error { return nil }

func (p *slowPort) Write(b []byte) (int, error) {
	if len(p.written) == 2 {
		time.Sleep(5 * time.Millisecond)
	}
	p.written = append(p.written, time.Now())
	return len(b), nil
}

func TestPacedBytesKeepTheirGapAfterALateOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const gap = 200 * time.Microsecond
		port := &slowPort{}
		line := wire.New(port)
		require.NoError(t, line.SetMode(serial.Mode{BaudRate: 9600, Parity: serial.EvenParity, StopBits: serial.TwoStopBits}))
		require.NoError(t, line.WritePaced(t.Context(), make([]byte, 5), gap))
		for i, late := range []time.Duration{0, 5 * time.Millisecond, 0, 0} {
			require.Equal(t, charTime+gap+late, port.written[i+1].Sub(port.written[i]))
		}
	})
}
