package pcsc

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/fault"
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
