package pcsc

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/engine"
	"scardgw/internal/reader/pcsc/library"
	"scardgw/internal/reader/pcsc/service"
	"scardgw/internal/reader/pcsc/socket"
	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/testutil/hextest"
	"scardgw/internal/testutil/sim/pcscd"
	"scardgw/scard"
)

const (
	verifyPIN = "00200000 04 31323334"
	askPIN    = "00200000"
	count     = "80300000 04"
)

var (
	t0Card = card.Config{ATR: card.PlainT0ATR()}
	t1Card = card.Config{ATR: card.ZebraATR()}
)

// backEnd is one way to a simulated daemon's readers.
type backEnd struct {
	name  string
	reach func(*pcscd.Daemon) service.System
}

func throughLibrary(l *pcscd.Library) *library.Library {
	return &library.Library{Load: func() (library.API, error) { return l, nil }}
}

var (
	onLinux   = backEnd{"pcscd", func(d *pcscd.Daemon) service.System { return &socket.Daemon{Dial: d.Dial} }}
	onWindows = backEnd{"Windows", func(d *pcscd.Daemon) service.System { return throughLibrary(d.Library(pcscd.Windows)) }}
	onMacOS   = backEnd{"macOS", func(d *pcscd.Daemon) service.System {
		l := throughLibrary(d.Library(pcscd.MacOS))
		l.DistrustsDirect = true
		return l
	}}
	backEnds = []backEnd{onLinux, onWindows, onMacOS}
)

// desk is a simulated daemon with a card, and the gateway's connection to it.
type desk struct {
	*pcscd.Daemon
	user
	backEnd backEnd
	card    sim.Card
}

// user is one program that uses the daemon.
type user struct {
	t      *testing.T
	reader engine.Reader
}

// atDesk runs f with a processor card, on each back end.
func atDesk(t *testing.T, cfg card.Config, f func(*testing.T, *desk)) {
	atDeskWith(t, pcscd.Options{}, func() sim.Card { return card.New(cfg) }, f)
}

func atDeskWith(t *testing.T, opts pcscd.Options, newCard func() sim.Card, f func(*testing.T, *desk)) {
	for _, b := range backEnds {
		t.Run(b.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { f(t, newDesk(t, b, opts, newCard())) })
		})
	}
}

func newDesk(t *testing.T, b backEnd, opts pcscd.Options, c sim.Card) *desk {
	d := &desk{Daemon: pcscd.New(opts), backEnd: b, card: c}
	t.Cleanup(d.Close)
	d.Insert(0, c)
	d.user = open(t, d.options())
	return d
}

func (d *desk) options() Options { return anyReader(d.backEnd.reach(d.Daemon)) }

func anyReader(system service.System) Options { return named(system, "") }

func named(system service.System, part string) Options {
	return Options{System: system, Choice: new(Desk).Add("till", part)}
}

func open(t *testing.T, opts Options) user {
	r, err := Open(t.Context(), opts)
	require.NoError(t, err)
	t.Cleanup(func() { _ = r.Close() })
	return user{t, r}
}

func (d *desk) another() user { return open(d.t, d.options()) }

// fail applies a mishap to every call of one kind.
func (d *desk) fail(call pcscd.Call, f pcscd.Mishap) {
	d.SetMishaps(func(c pcscd.Call) pcscd.Mishap {
		if c == call {
			return f
		}
		return pcscd.NoMishap
	})
}

// knowsPIN asks the processor card itself.
func (d *desk) knowsPIN() (knows bool) {
	synctest.Wait()
	d.Inspect(func() {
		response, _ := d.card.(*card.Processor).Exchange(hextest.Bytes(askPIN + "00")) // a card that is off knows nothing
		knows = bytes.Equal(response, []byte{0x90, 0x00})
	})
	return knows
}

func (p user) tryReset() (string, error) {
	giveUp := time.Now().Add(3800 * time.Millisecond)
	atr, err := p.reader.Reset(p.t.Context(), giveUp)
	assert.False(p.t, time.Now().After(giveUp))
	return fmt.Sprintf("%X", atr), err
}

func (p user) try(apdu string) (string, error) {
	ctx, cancel := context.WithTimeout(p.t.Context(), time.Minute)
	defer cancel()
	response, err := p.reader.Transmit(ctx, hextest.Bytes(apdu))
	return fmt.Sprintf("%X", response), err
}

func (p user) must(s string, err error) string {
	p.t.Helper()
	require.NoError(p.t, err)
	return s
}

func (p user) reset() string           { p.t.Helper(); return p.must(p.tryReset()) }
func (p user) send(apdu string) string { p.t.Helper(); return p.must(p.try(apdu)) }

func (p user) status() engine.Presence {
	presence, err := p.reader.Status(p.t.Context())
	require.NoError(p.t, err)
	return presence
}

func errorOf[T any](_ T, err error) error { return err }

// serve starts an engine, and returns a client of it.
func serve(t *testing.T, opts Options) customer {
	e := engine.New(engine.Config{Open: func(ctx context.Context) (engine.Reader, error) { return Open(ctx, opts) }})
	t.Cleanup(func() { _ = e.Close() })
	client := e.Connect(engine.Peer{})
	t.Cleanup(client.Close)
	return customer{t, client.Do}
}

// customer is a client of the gateway. Replies are hex, or "NAK" and a code.
type customer struct {
	t  *testing.T
	do func(context.Context, scard.Command) ([]byte, error)
}

func (c customer) ask(cmd scard.Command) string {
	reply, err := c.do(c.t.Context(), cmd)
	if nak, ok := errors.AsType[*scard.Error](err); ok {
		return fmt.Sprintf("NAK %02X", byte(nak.Code))
	}
	require.NoError(c.t, err)
	return fmt.Sprintf("%X", reply)
}

func (c customer) atr() string { return c.ask(scard.Command{Op: scard.OpATR}) }
func (c customer) release()    { c.ask(scard.Command{Op: scard.OpClose}) }

func (c customer) send(apdu string) string {
	return c.ask(scard.Command{Op: scard.OpData, APDU: hextest.Bytes(apdu)})
}
