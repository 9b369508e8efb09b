package gemcore

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/engine"
	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	simulated "scardgw/internal/sim/gemcore"
	"scardgw/internal/testutil/hextest"
)

const (
	t0ATR     = "3B 02 14 50"
	t1ATR     = "3B 80 01 81"
	countAPDU = "80 30 00 00 04"
)

var lifelike = sim.Options{Paced: true, Burst: sim.USBBurst}

// rig is the driver on a simulated reader. It lives in a synctest bubble.
type rig struct {
	*testing.T
	device *simulated.Reader
	line   *sim.Line
	reader *Reader
	slot   engine.Slot
	ran    [][]byte // the APDUs that the cards have run
	sent   [][]byte // the host's messages, once watch has been called
}

func newRig(t *testing.T, line sim.Options) *rig {
	device := simulated.New(simulated.Config{})
	return &rig{T: t, device: device, line: sim.NewLine(device, line)}
}

// withRig runs f on an open reader, once for each transport.
func withRig(t *testing.T, opts Options, f func(r *rig)) {
	for _, opts.Transport = range []Transport{GBP, TLP224} {
		t.Run(opts.Transport.String(), func(t *testing.T) { withOpen(t, opts, f) })
	}
}

func withOpen(t *testing.T, opts Options, f func(r *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, lifelike)
		require.NoError(t, r.open(opts))
		f(r)
	})
}

func (r *rig) open(opts Options) error {
	port, err := r.line.Open()
	require.NoError(r, err)
	r.reader, err = Open(r.Context(), port, opts)
	if err != nil {
		require.NoError(r, port.Close())
		return err
	}
	r.slot, err = r.reader.Slot(0)
	return err
}

func (r *rig) insert(atr string, cfg card.Config) *card.Processor {
	cfg.ATR = hextest.Bytes(atr)
	cfg.Ran = func(apdu, _ []byte) { r.ran = append(r.ran, bytes.Clone(apdu)) }
	c := card.New(cfg)
	r.line.Insert(0, c)
	return c
}

func (r *rig) tryReset() ([]byte, error) {
	return r.slot.Reset(r.Context(), time.Now().Add(3800*time.Millisecond))
}

func (r *rig) reset() string {
	r.Helper()
	atr, err := r.tryReset()
	require.NoError(r, err)
	return spaced(atr)
}

// start inserts a card and resets it.
func (r *rig) start(atr string, cfg card.Config) *card.Processor {
	c := r.insert(atr, cfg)
	r.reset()
	return c
}

func (r *rig) try(apdu string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(r.Context(), time.Minute)
	defer cancel()
	return r.slot.Transmit(ctx, hextest.Bytes(apdu))
}

func (r *rig) expect(apdu, response string) {
	r.Helper()
	got, err := r.try(apdu)
	require.NoError(r, err)
	require.Equal(r, spaced(hextest.Bytes(response)), spaced(got))
}

func (r *rig) presence() engine.Presence {
	r.Helper()
	presence, err := r.slot.Status(r.Context())
	require.NoError(r, err)
	return presence
}

// watch records the host's messages from now on. The line's messages, in both
// directions and counted from 0, meet the given mishaps.
func (r *rig) watch(mishaps map[int]sim.Mishap) {
	n := -1
	r.sent = nil
	r.line.SetMishaps(func(dir sim.Direction, message []byte) sim.Mishap {
		n++
		if dir == sim.ToReader {
			r.sent = append(r.sent, bytes.Clone(message))
		}
		return mishaps[n]
	})
}

func (r *rig) silence() { r.line.SetMishaps(sim.RandomMishaps(0, 1, sim.Lose)) }

// causes lists those of the engine's causes that err wraps.
func causes(err error) (found []error) {
	for _, cause := range []error{
		engine.ErrNoCard, engine.ErrNoATR, engine.ErrUnsupported, engine.ErrWrongReader,
		engine.ErrUnreachable, engine.ErrBadAPDU, engine.ErrNotSent,
	} {
		if errors.Is(err, cause) {
			found = append(found, cause)
		}
	}
	return found
}

func spaced(b []byte) string { return fmt.Sprintf("% X", b) }

// ramp returns n bytes in hex, counting from 0.
func ramp(n int) string {
	var text strings.Builder
	for i := range n {
		fmt.Fprintf(&text, " %02X ", byte(i))
	}
	return text.String()
}

func timed(f func()) time.Duration {
	start := time.Now()
	f()
	return time.Since(start)
}
