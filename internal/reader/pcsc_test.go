package reader_test

import (
	"context"
	"math/rand/v2"
	"testing"

	"scardgw/config"
	"scardgw/engine"
	"scardgw/internal/memcard"
	"scardgw/internal/reader"
	"scardgw/internal/reader/pcsc"
	"scardgw/internal/reader/pcsc/library"
	"scardgw/internal/reader/pcsc/service"
	"scardgw/internal/reader/pcsc/socket"
	"scardgw/internal/sim"
	"scardgw/internal/testutil/sim/pcscd"
	"scardgw/internal/testutil/usbreader"
)

func init() {
	acs := pcscd.Options{
		Readers:  []string{usbreader.ACSName},
		Firmware: func(c sim.Card) pcscd.Emulation { return usbreader.NewACS(c, usbreader.Habits{}) },
	}
	omnikey := pcscd.Options{
		Readers:  []string{usbreader.OmnikeyName},
		Firmware: func(c sim.Card) pcscd.Emulation { return usbreader.NewOmnikey(c, usbreader.Habits{}) },
	}
	for _, k := range []kind{
		{name: "PC/SC, ACS, pcscd", attach: attachDaemon(acs, throughSocket)},
		{name: "PC/SC, Omnikey, pcscd", attach: attachDaemon(omnikey, throughSocket)},
		{name: "PC/SC, Omnikey, Windows", attach: attachDaemon(omnikey, throughLibrary(pcscd.Windows))},
		{name: "PC/SC, ACS, macOS", attach: attachDaemon(acs, throughLibrary(pcscd.MacOS))},
	} {
		k.takesProcessor, k.takesMemory, k.memoryATRPrefix = true, true, "3B04"
		kinds = append(kinds, k)
	}
}

func throughSocket(d *pcscd.Daemon) service.System { return &socket.Daemon{Dial: d.Dial} }

func throughLibrary(system pcscd.System) func(*pcscd.Daemon) service.System {
	return func(d *pcscd.Daemon) service.System {
		l := d.Library(system)
		return &library.Library{Load: func() (library.API, error) { return l, nil }, DistrustsDirect: system == pcscd.MacOS}
	}
}

// daemon is a simulated PC/SC service with one reader.
type daemon struct {
	*pcscd.Daemon
	reach func(*pcscd.Daemon) service.System
}

func attachDaemon(opts pcscd.Options, reach func(*pcscd.Daemon) service.System) func(*testing.T) hardware {
	return func(t *testing.T) hardware {
		d := pcscd.New(opts)
		t.Cleanup(d.Close)
		return daemon{d, reach}
	}
}

func (d daemon) Unplug() { d.Daemon.Unplug(0) }
func (d daemon) Plug()   { d.Daemon.Plug(0) }

func (d daemon) prepare(cfg config.Reader) (reader.Open, error) {
	opts := pcsc.Options{System: d.reach(d.Daemon), Choice: new(pcsc.Desk).Add(cfg.Name, ""), CardType: memcard.Type(cfg.CardType)}
	return func(ctx context.Context) (engine.Reader, error) { return pcsc.Open(ctx, opts) }, nil
}

func (d daemon) disturb(seed uint64) {
	rng := rand.New(rand.NewPCG(seed, 0))
	d.SetMishaps(func(pcscd.Call) pcscd.Mishap {
		if rng.IntN(100) > 0 {
			return pcscd.NoMishap
		}
		return []pcscd.Mishap{pcscd.DropBefore, pcscd.DropAfter, pcscd.CutReply, pcscd.Hang}[rng.IntN(4)]
	})
}
