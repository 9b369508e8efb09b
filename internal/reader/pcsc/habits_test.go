package pcsc

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/fault"
	"scardgw/internal/reader/pcsc/library"
	"scardgw/internal/reader/pcsc/service"
	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/testutil/hextest"
	"scardgw/internal/testutil/sim/pcscd"
)

// These tests are about Windows' habits, as package pcscd models them.

func withWindows(t *testing.T, f func(*testing.T, *pcscd.Daemon, *pcscd.Library, Options)) {
	synctest.Test(t, func(t *testing.T) {
		d := pcscd.New(pcscd.Options{})
		t.Cleanup(d.Close)
		d.Insert(0, card.New(t1Card))
		l := d.Library(pcscd.Windows)
		f(t, d, l, anyReader(throughLibrary(l)))
	})
}

func TestServiceThatStopsWithItsLastReader(t *testing.T) {
	withWindows(t, func(t *testing.T, d *pcscd.Daemon, l *pcscd.Library, opts Options) {
		c := serve(t, opts)
		for range 3 {
			require.Equal(t, "9000", c.send(verifyPIN))
			d.Unplug(0)
			assert.Equal(t, "NAK 23", c.send(askPIN))
			assert.ErrorIs(t, errorOf(List(t.Context(), throughLibrary(l))), service.ErrNotRunning)
			time.Sleep(3 * time.Second)
			d.Plug(0)
			time.Sleep(2 * time.Second)
			assert.Equal(t, "NAK 21", c.send(askPIN))
			assert.Equal(t, "63C3", c.send(askPIN))
			assert.Equal(t, 2, l.OpenContexts())
		}
	})
}

func TestFiveSecondRule(t *testing.T) {
	for _, besideBrowser := range []bool{false, true} {
		withWindows(t, func(t *testing.T, d *pcscd.Daemon, _ *pcscd.Library, opts Options) {
			if besideBrowser {
				newBrowser(t, d)
			}
			unpolled := open(t, opts)
			unpolled.reset()
			unpolled.send(verifyPIN)
			time.Sleep(6 * time.Second)
			err := errorOf(unpolled.try(askPIN))
			assert.ErrorIs(t, err, service.CardWasReset, "the model has the rule")
			assert.ErrorIs(t, err, fault.ErrNotSent)
			require.NoError(t, unpolled.reader.Close())

			c := serve(t, opts)
			require.Equal(t, "9000", c.send(verifyPIN))
			time.Sleep(20 * time.Second)
			assert.Equal(t, "9000", c.send(askPIN), "the engine's polls keep the session")
		})
	}
}

func TestSoftwareThatTakesEachNewCard(t *testing.T) {
	for inUse, want := range map[time.Duration]string{2400 * time.Millisecond: "3B021450", 4800 * time.Millisecond: "NAK 20"} {
		atDeskWith(t, pcscd.Options{NewCardInUse: inUse}, func() sim.Card { return card.New(t0Card) }, func(t *testing.T, d *desk) {
			c := serve(t, d.options())
			start := time.Now()
			assert.Equal(t, want, c.atr())
			assert.Less(t, time.Since(start), 3*time.Second)
			assert.Equal(t, "3B021450", c.atr())
		})
	}
}

func TestCardThatOtherSoftwareLeftAtItsSecondProtocol(t *testing.T) {
	withWindows(t, func(t *testing.T, d *pcscd.Daemon, l *pcscd.Library, opts Options) {
		d.Insert(0, card.New(card.Config{ATR: hextest.Bytes("3B 90 11 80 01 00")}))
		context, _ := l.EstablishContext()
		handle, result := l.Connect(context, "Simulated Reader 00 00", 2, 3)
		require.Zero(t, result)
		require.Zero(t, l.Disconnect(handle, 0))

		p := open(t, opts)
		p.reset()
		assert.Equal(t, "63C3", p.send(askPIN))
	})
}

func TestHungServiceTakesFewThreads(t *testing.T) {
	withWindows(t, func(t *testing.T, d *pcscd.Daemon, l *pcscd.Library, opts Options) {
		l.HangTime = 10 * time.Minute
		var calls int
		d.SetMishaps(func(pcscd.Call) pcscd.Mishap {
			calls++
			return pcscd.Hang
		})
		c := serve(t, opts)
		time.Sleep(8 * time.Minute)
		assert.Equal(t, "NAK 23", c.atr())
		d.SetMishaps(nil)
		assert.Equal(t, 16, calls)

		time.Sleep(8 * time.Minute)
		assert.Equal(t, "63C3", c.send(askPIN))
		assert.Equal(t, 2, l.OpenContexts(), "a call that returns late releases its context")
	})
}

// noDirect is a library in which one kind of call fails with a direct handle.
type noDirect struct {
	*pcscd.Library
	call     pcscd.Call
	result   service.Code
	isDirect map[uintptr]bool // has the handles that are open
}

func (l noDirect) Connect(context uintptr, name string, share, protocols uint32) (uintptr, uint32) {
	isDirect := service.Share(share) == service.Direct
	if isDirect && l.call == pcscd.Connect {
		return 0, uint32(l.result)
	}
	handle, result := l.Library.Connect(context, name, share, protocols)
	if result == 0 {
		l.isDirect[handle] = isDirect
	}
	return handle, result
}

func (l noDirect) BeginTransaction(handle uintptr) uint32 {
	if l.isDirect[handle] && l.call == pcscd.Begin {
		return uint32(l.result)
	}
	return l.Library.BeginTransaction(handle)
}

func (l noDirect) Reconnect(handle uintptr, share, protocols, action uint32) (uint32, uint32) {
	if l.isDirect[handle] && l.call == pcscd.Reconnect {
		return 0, uint32(l.result)
	}
	return l.Library.Reconnect(handle, share, protocols, action)
}

func (l noDirect) Disconnect(handle uintptr, action uint32) uint32 {
	if l.isDirect[handle] && l.call == pcscd.Disconnect && service.Action(action) != service.LeaveCard {
		return uint32(l.result)
	}
	delete(l.isDirect, handle)
	return l.Library.Disconnect(handle, action)
}

func TestReaderThatRefusesDirectHandles(t *testing.T) {
	const invalidValue, unsupportedCard, unpoweredCard = 0x80100011, 0x80100065, 0x80100067
	results := []service.Code{service.Unsupported, service.ProtocolMismatch, service.Unresponsive, invalidValue, unsupportedCard, unpoweredCard}
	for _, call := range []pcscd.Call{pcscd.Connect, pcscd.Begin, pcscd.Reconnect, pcscd.Disconnect} {
		for _, result := range results {
			if call == pcscd.Reconnect && result == service.Unresponsive {
				continue // that is a mute card
			}
			t.Run(fmt.Sprintf("call %d gives %X", call, uint32(result)), func(t *testing.T) {
				withWindows(t, func(t *testing.T, _ *pcscd.Daemon, l *pcscd.Library, _ Options) {
					refusing := noDirect{l, call, result, map[uintptr]bool{}}
					p := open(t, anyReader(&library.Library{Load: func() (library.API, error) { return refusing, nil }}))
					for range 2 {
						p.reset()
						assert.Equal(t, "63C3", p.send(askPIN))
						assert.Equal(t, "9000", p.send(verifyPIN))
						require.NoError(t, p.reader.PowerOff(t.Context()))
						assert.Empty(t, refusing.isDirect)
					}
				})
			})
		}
	}
}
