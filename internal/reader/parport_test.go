package reader_test

import (
	"context"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/config"
	"scardgw/engine"
	"scardgw/internal/memcard"
	"scardgw/internal/reader"
	"scardgw/internal/reader/parport"
	simport "scardgw/internal/sim/parport"
)

func init() {
	attach := func(cfg simport.Config, busy bool) func(*testing.T) hardware {
		return func(*testing.T) hardware {
			h := &parportHardware{Reader: simport.New(cfg), sharesInterrupt: cfg.CardClosesSwitch}
			if busy {
				h.disturb(1)
			}
			return h
		}
	}
	cfg := config.Reader{Driver: "parport"}
	kinds = append(kinds,
		kind{name: "parallel port", cfg: cfg, attach: attach(simport.Config{}, false), takesMemory: true},
		kind{name: "parallel port, busy system", cfg: cfg, attach: attach(simport.Config{Interrupt: true}, true), takesMemory: true},
		kind{
			name: "parallel port, other switch, shared interrupt", cfg: config.Reader{Driver: "parport", CardSwitch: config.SwitchCloses},
			attach: attach(simport.Config{Interrupt: true, CardClosesSwitch: true}, false), takesMemory: true,
		},
	)
}

type parportHardware struct {
	*simport.Reader
	rng             *rand.Rand // nil on a quiet system
	sharesInterrupt bool
}

func (h *parportHardware) Interrupts() (int, error) {
	if h.sharesInterrupt {
		h.ForeignInterrupt()
	}
	return h.Reader.Interrupts()
}

func (h *parportHardware) prepare(cfg config.Reader) (reader.Open, error) {
	named, err := memcard.ParseType(string(cfg.CardType), parport.Areas...)
	return func(context.Context) (engine.Reader, error) {
		return parport.Open(h, parport.Options{CardType: named, CardClosesSwitch: cfg.CardSwitch == config.SwitchCloses, Wait: h.wait})
	}, err
}

// disturb has the system pause the driver for up to 50 ms at random edges.
func (h *parportHardware) disturb(seed uint64) {
	h.Inspect(func() { h.rng = rand.New(rand.NewPCG(seed, 0)) })
}

func (h *parportHardware) wait(d time.Duration) {
	h.Inspect(func() {
		if h.rng != nil && h.rng.IntN(200) == 0 {
			d = time.Duration(h.rng.Int64N(int64(50*time.Millisecond))) + max(d, 0)
		}
	})
	time.Sleep(d)
}

func TestPrepareParport(t *testing.T) {
	for want, cfg := range map[string]config.Reader{
		"needs a device":         {},
		"unknown simulated card": {Argument: "sim:visa"},
		"cannot drive a gpm103":  {Argument: "sim", CardType: "gpm103"},
		"has no such choice":     {Argument: "sim", Slot: 2},
	} {
		cfg.Driver = "parport"
		_, err := new(reader.Pool).Prepare(cfg)
		require.ErrorContains(t, err, want)
	}

	open, err := new(reader.Pool).Prepare(config.Reader{Driver: "parport", Argument: "SIM:Phonecard", CardType: "phonecard", CardSwitch: config.SwitchCloses})
	require.NoError(t, err)
	slot, err := open(t.Context())
	require.NoError(t, err)
	defer slot.Close()
	header, err := slot.Reset(t.Context(), time.Time{})
	require.NoError(t, err)
	require.Equal(t, []byte{0x2F, 0xF4, 0xFF, 0x53}, header)
}
