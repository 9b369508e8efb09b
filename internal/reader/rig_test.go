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
	"scardgw/internal/reader/pcsc"
	"scardgw/internal/serialport/wire"
	"scardgw/internal/sim"
	"scardgw/internal/sim/chipdrive"
	"scardgw/internal/sim/gemcore"
	"scardgw/internal/sim/pcscd"
	"scardgw/internal/sim/tda8006"
	"scardgw/scard"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// kind is a driver with its settings, and the device that it is tried on.
type kind struct {
	name     string
	cfg      config.Reader
	device   func() sim.Reader // nil for pcscd
	memory   bool              // it takes SLE44xx cards
	twoSlots bool
}

func towitoko(model byte) func() sim.Reader {
	return func() sim.Reader { return chipdrive.New(chipdrive.Config{Model: model}) }
}

func newGemCore() sim.Reader { return gemcore.New() }
func newTDA8006() sim.Reader { return tda8006.New() }

var kinds = []kind{
	{"micro", config.Reader{Driver: "towitoko"}, towitoko(chipdrive.Micro), true, false},
	{"micro, fast", config.Reader{Driver: "towitoko", MaxBaud: 115200}, towitoko(chipdrive.Micro), true, false},
	{"extern", config.Reader{Driver: "towitoko", AllowModels: []string{"extern"}}, towitoko(chipdrive.Extern), true, false},
	{"intern", config.Reader{Driver: "towitoko", AllowModels: []string{"intern"}}, towitoko(chipdrive.Intern), true, false},
	{"twin", config.Reader{Driver: "towitoko", AllowModels: []string{"twin"}}, towitoko(chipdrive.Twin), true, true},
	{"GemCore", config.Reader{Driver: "gemcore"}, newGemCore, true, true},
	{"GemCore, fast", config.Reader{Driver: "gemcore", MaxBaud: 115200}, newGemCore, true, true},
	{"GemCore, TLP224", config.Reader{Driver: "gemcore", Transport: config.TransportTLP224}, newGemCore, true, true},
	{"TDA8006", config.Reader{Driver: "tda8006"}, newTDA8006, false, true},
	{"TDA8006, fast", config.Reader{Driver: "tda8006", MaxBaud: 115200}, newTDA8006, false, true},
	{name: "PC/SC"},
}

// hardware is what a test can do to a simulated reader.
type hardware interface {
	Insert(slot int, card sim.Card)
	Inspect(func())
	Unplug()
	Plug()
}

type daemon struct{ *pcscd.Daemon }

func (d daemon) Unplug() { d.Daemon.Unplug(0) }
func (d daemon) Plug()   { d.Daemon.Plug(0) }

type rig struct {
	hardware
	kind
	t    *testing.T
	pool reader.Pool
}

// forEach runs a test on virtual time for each kind of reader that suits it.
func forEach(t *testing.T, suits func(kind) bool, test func(*testing.T, *rig)) {
	for _, k := range kinds {
		if suits(k) {
			t.Run(k.name, func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) { test(t, newRig(t, k)) })
			})
		}
	}
}

func all(kind) bool { return true }

func newRig(t *testing.T, k kind) *rig {
	r := &rig{kind: k, t: t}
	if k.device == nil {
		d := pcscd.New(pcscd.Options{})
		t.Cleanup(d.Close)
		r.hardware = daemon{d}
		return r
	}
	line := sim.NewLine(k.device(), sim.Options{Paced: true, Burst: sim.USBBurst})
	r.hardware, r.pool.OpenPort = line, func(string) (wire.Port, error) { return line.Open() }
	return r
}

// client sends S-CARD lines to a slot.
type client struct {
	*engine.Client
	engine *engine.Engine
}

// serve starts an engine on a slot, counted from 1, and connects to it.
func (r *rig) serve(slot int) client {
	var open reader.Open
	if d, ok := r.hardware.(daemon); ok {
		open = func(ctx context.Context) (engine.Reader, error) { return pcsc.Open(ctx, pcsc.Options{Dial: d.Dial}) }
	} else {
		cfg := r.cfg
		cfg.Argument, cfg.Slot = "line", slot
		var err error
		open, err = r.pool.Prepare(cfg)
		require.NoError(r.t, err)
	}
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
