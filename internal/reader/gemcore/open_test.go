package gemcore

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"go.bug.st/serial"

	"scardgw/engine"
	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	simulated "scardgw/internal/sim/gemcore"
	"scardgw/internal/testutil/hextest"
)

func TestLineSpeedFollowsMaxBaudAndReturnsOnClose(t *testing.T) {
	for limit, want := range map[int]int{0: 9600, 1200: 9600, 19199: 9600, 19200: 19200, 38400: 38400, 115200: 38400} {
		withRig(t, Options{MaxBaud: limit}, func(r *rig) {
			require.Equal(r, want, r.device.Baud())
			require.Contains(r, r.reader.String(), fmt.Sprintf("at %d bps", want))
			require.Equal(r, engine.NoCard, r.presence())
			require.NoError(r, r.reader.Close())
			require.Equal(r, 9600, r.device.Baud())
		})
	}
}

func TestOpenFindsAnAbandonedReader(t *testing.T) {
	left := map[string][]byte{
		"within a block": hextest.Bytes("42 00 F0 15 00"),
		"within a frame": []byte("60F015"),
		"one bit on":     hextest.Bytes("42 00 01 17 54"),
	}
	for code := byte(1); code <= 7; code++ {
		left[fmt.Sprint(153600>>code)] = []byte{0x42, 0x00, 0x02, 0x0A, code, 0x4A ^ code}
	}
	for name, lastWords := range left {
		for _, transport := range []Transport{GBP, TLP224} {
			t.Run(name+"/"+transport.String(), func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					r := newRig(t, lifelike)
					port, err := r.line.Open()
					require.NoError(t, err)
					_, err = port.Write(lastWords)
					require.NoError(t, errors.Join(err, port.Close()))

					require.NoError(t, r.open(Options{Transport: transport}))
					require.Equal(t, 9600, r.device.Baud())
					r.start(t1ATR, card.Config{})
					r.expect(countAPDU, "00 00 00 01 90 00")
				})
			})
		}
	}
}

func TestOpenClearsADelayAtAnyRate(t *testing.T) {
	for code := byte(1); code <= 7; code++ {
		for _, transport := range []Transport{GBP, TLP224} {
			synctest.Test(t, func(t *testing.T) {
				device := simulated.New(simulated.Config{Delay: maxDelay})
				r := &rig{T: t, device: device, line: sim.NewLine(device, lifelike)}
				port, err := r.line.Open()
				require.NoError(t, err)
				_, err = port.Write([]byte{0x42, 0x00, 0x02, 0x0A, code, 0x4A ^ code})
				require.NoError(t, errors.Join(err, port.Close()))
				time.Sleep(time.Second)

				require.NoError(t, r.open(Options{Transport: transport}), "%d bps by %s", device.Baud(), transport)
				require.Less(t, timed(func() { r.presence() }), maxDelay/2)
			})
		}
	}
}

func TestOpenOnASilentPort(t *testing.T) {
	for _, transport := range []Transport{GBP, TLP224} {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t, lifelike)
			r.silence()
			var err error
			took := timed(func() { err = r.open(Options{Transport: transport}) })
			require.Equal(t, []error{engine.ErrUnreachable}, causes(err))
			require.ErrorContains(t, err, "no answer at any line speed")
			require.InDelta(t, 2, took.Seconds(), 0.4)

			for after := time.Duration(0); after < took; after += 50 * time.Millisecond {
				r.silence()
				powered := time.Now().Add(after)
				time.AfterFunc(after, func() { r.line.SetMishaps(nil) })
				if err := r.open(Options{Transport: transport}); err != nil {
					require.NoError(t, r.open(Options{Transport: transport}))
				}
				require.Less(t, time.Since(powered), 1200*time.Millisecond, "a second, and two commands")
				require.NoError(t, r.reader.Close())
			}
		})
	}
}

func TestOpenOnOtherDevices(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for _, respond := range []func([]byte) []byte{
			bytes.Clone, // a modem's echo
			func([]byte) []byte { return bytes.Repeat([]byte("$GPGGA"), 1000) },
		} {
			for _, transport := range []Transport{GBP, TLP224} {
				var err error
				took := timed(func() { _, err = Open(t.Context(), &stubPort{respond: respond}, Options{Transport: transport}) })
				require.ErrorIs(t, err, engine.ErrUnreachable)
				require.LessOrEqual(t, took, 2500*time.Millisecond)
			}
		}
		const start = "42 C0 00 82 > 24 E0 00 C4\n 42 00 06 23 01 00 4C 01 00 2B > 24 00 01 04 21\n 42 40 05 22 05 3F E0 10 EF > "
		_, err := Open(t.Context(), &stubPort{respond: script(t, start+"24 40 01 04 61")}, Options{})
		require.ErrorIs(t, err, engine.ErrWrongReader)

		reader, err := Open(t.Context(), &stubPort{respond: script(t, start+"24 40 05 00 41 1B 42 00 79")}, Options{})
		require.NoError(t, err)
		require.Contains(t, reader.String(), "firmware A B,", "no control characters")
	})
}

func TestOpenRefusesBadArguments(t *testing.T) {
	withOpen(t, Options{}, func(r *rig) {
		for _, index := range []int{-1, 2} {
			_, err := r.reader.Slot(index)
			require.Error(r, err)
		}
		_, err := Open(r.Context(), &stubPort{}, Options{Voltage: 3})
		require.ErrorContains(r, err, "voltage")
		cancelled, cancel := context.WithCancel(r.Context())
		cancel()
		_, err = Open(cancelled, &stubPort{}, Options{})
		require.ErrorIs(r, err, context.Canceled)
	})
}

// slowPort has no rate above 19200.
type slowPort struct{ *sim.Port }

func (p slowPort) SetMode(mode *serial.Mode) error {
	if mode.BaudRate > 19200 {
		return errors.New("invalid speed")
	}
	return p.Port.SetMode(mode)
}

func TestLineSpeedFallsBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, lifelike)
		port, err := r.line.Open()
		require.NoError(t, err)
		reader, err := Open(t.Context(), slowPort{port}, Options{MaxBaud: 38400})
		require.NoError(t, err)
		require.Equal(t, 19200, r.device.Baud())
		require.NoError(t, reader.Close())

		r.line.SetMishaps(func(_ sim.Direction, message []byte) sim.Mishap {
			if message[3] == 0x0A { // this reader never follows
				return sim.Mishap{Kind: sim.Lose}
			}
			return sim.Mishap{}
		})
		require.NoError(t, r.open(Options{MaxBaud: 38400}))
		require.Contains(t, r.reader.String(), "at 9600 bps")
		require.Equal(t, engine.NoCard, r.presence())
	})
}
