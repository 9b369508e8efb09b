package reader_test

import (
	"context"
	"math/rand/v2"
	"testing"

	"scardgw/config"
	"scardgw/engine"
	"scardgw/internal/reader"
	"scardgw/internal/reader/pcsc"
	"scardgw/internal/reader/pcsc/socket"
	"scardgw/internal/sim/pcscd"
)

func init() {
	kinds = append(kinds, kind{name: "PC/SC", attach: attachDaemon, takesProcessor: true, answersAtOnce: true})
}

// daemon is a simulated pcscd with one reader.
type daemon struct{ *pcscd.Daemon }

func attachDaemon(t *testing.T) hardware {
	d := pcscd.New(pcscd.Options{})
	t.Cleanup(d.Close)
	return daemon{d}
}

func (d daemon) Unplug() { d.Daemon.Unplug(0) }
func (d daemon) Plug()   { d.Daemon.Plug(0) }

func (d daemon) prepare(config.Reader) (reader.Open, error) {
	opts := pcsc.Options{System: &socket.Daemon{Dial: d.Dial}}
	return func(ctx context.Context) (engine.Reader, error) { return pcsc.Open(ctx, opts) }, nil
}

func (d daemon) disturb(seed uint64) {
	rng := rand.New(rand.NewPCG(seed, 0))
	d.SetFaults(func(pcscd.Call) pcscd.Fault {
		if rng.IntN(100) > 0 {
			return pcscd.NoFault
		}
		return []pcscd.Fault{pcscd.DropBefore, pcscd.DropAfter, pcscd.CutReply, pcscd.Hang}[rng.IntN(4)]
	})
}
