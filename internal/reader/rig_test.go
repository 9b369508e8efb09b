package reader_test

import (
	"context"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"scardgw/config"
	"scardgw/engine"
	"scardgw/internal/reader"
	"scardgw/internal/serialport/wire"
	"scardgw/internal/sim"
	"scardgw/scard"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// kind is a driver with its settings, and the device that it is tried on.
type kind struct {
	name   string
	cfg    config.Reader
	attach func(*testing.T) hardware

	takesProcessor bool // processor cards
	takesMemory    bool // SLE44xx cards
	twoSlots       bool
	lacksLongData  bool // it carries at most 248 bytes to the card and 252 from it
	reachesOnePage bool // of a memory card, so not an SLE4428's counter
	checksLcInT1   bool // its firmware refuses a wrong Lc under T=1 too
	hasNoT0Check   bool // neither parity nor a checksum shows a damaged T=0 byte
	isOnRealTime   bool // a program that others wrote is in the way, so its tests are kept short

	memoryATRPrefix string // what the reader puts before a memory card's header
}

// kinds is what the conformance suite runs on. Each driver appends to it from a
// file of its own, with one kind for each reading of its hardware.
var kinds []kind

// hardware is what a test can do with a simulated reader.
type hardware interface {
	Insert(slot int, card sim.Card)
	Inspect(func())
	Unplug()
	Plug()
	// prepare returns the way to open the driver on this device.
	prepare(config.Reader) (reader.Open, error)
	// disturb makes the connection to the device unreliable from now on.
	disturb(seed uint64)
}

// serialHardware is a reader on a serial line.
type serialHardware struct {
	*sim.Line
	pool reader.Pool
}

// onSerial attaches a device through a USB adapter.
func onSerial(device func() sim.Reader) func(*testing.T) hardware {
	return onLine(device, sim.Options{Paced: true, Burst: sim.USBBurst})
}

func onLine(device func() sim.Reader, opts sim.Options) func(*testing.T) hardware {
	return func(*testing.T) hardware {
		line := sim.NewLine(device(), opts)
		return &serialHardware{line, reader.Pool{OpenPort: func(string) (wire.Port, error) { return line.Open() }}}
	}
}

func (h *serialHardware) prepare(cfg config.Reader) (reader.Open, error) {
	cfg.Argument = "line"
	return h.pool.Prepare(cfg)
}

func (h *serialHardware) disturb(seed uint64) {
	h.SetMishaps(sim.RandomMishaps(seed, 0.03, sim.Corrupt, sim.Lose, sim.Truncate))
}

type rig struct {
	hardware
	kind
	t *testing.T
}

// forEach runs a test for each kind of reader that suits it, on virtual time if it can.
func forEach(t *testing.T, suits func(kind) bool, test func(*testing.T, *rig)) {
	for _, k := range kinds {
		if suits(k) {
			t.Run(k.name, func(t *testing.T) {
				run := func(t *testing.T) { test(t, &rig{k.attach(t), k, t}) }
				if k.isOnRealTime {
					run(t)
					return
				}
				synctest.Test(t, run)
			})
		}
	}
}

func all(kind) bool              { return true }
func takesProcessor(k kind) bool { return k.takesProcessor }
func takesMemory(k kind) bool    { return k.takesMemory }
func twoSlots(k kind) bool       { return k.twoSlots }

// client sends S-CARD lines to a slot.
type client struct {
	*engine.Client
	engine *engine.Engine
}

// serve starts an engine on a slot, counted from 1, and connects to it.
func (r *rig) serve(slot int) client {
	cfg := r.cfg
	cfg.Slot = slot
	open, err := r.prepare(cfg)
	require.NoError(r.t, err)
	e := engine.New(engine.Config{Open: open})
	r.t.Cleanup(func() { _ = e.Close() })
	return client{e.Connect(engine.Peer{}), e}
}

// line returns the reply frame to "! U1 S-CARD " and rest, in hex.
func (c client) line(rest string) string {
	cmd, err := scard.Parse([]byte("! U1 S-CARD " + rest))
	var payload []byte
	if err == nil {
		payload, err = c.Do(context.Background(), cmd)
	}
	return fmt.Sprintf("%X", scard.AppendReply(nil, cmd, payload, err))
}

func (c client) data(apdu string) string {
	return c.line(fmt.Sprintf("CT_DATA %d %s", len(apdu), apdu))
}

// inTime is line for a reply that Zebra's SDK must not have to wait for.
func (c client) inTime(t *testing.T, rest string) string {
	start := time.Now()
	reply := c.line(rest)
	require.Less(t, time.Since(start), 4*time.Second, reply)
	return reply
}

// swap changes a card as fast as a hand can.
func (r *rig) swap(slot int, card sim.Card) {
	r.Insert(slot, nil)
	time.Sleep(210 * time.Millisecond)
	r.Insert(slot, card)
}
