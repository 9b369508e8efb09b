package pcsc

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/engine"
	"scardgw/internal/fault"
	"scardgw/internal/reader/pcsc/service"
	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/testutil/hextest"
	"scardgw/internal/testutil/sim/pcscd"
)

// browser is another program, with a shared handle on a T=1 card.
type browser struct {
	*pcscd.Library
	card uintptr
}

func newBrowser(t *testing.T, d *pcscd.Daemon) browser {
	l := d.Library(pcscd.MacOS) // whose transactions may be idle
	context, _ := l.EstablishContext()
	card, result := l.Connect(context, "Simulated Reader 00 00", uint32(service.Shared), uint32(service.T1))
	if service.Code(result) == service.Unresponsive { // as once after a card was switched off
		card, result = l.Connect(context, "Simulated Reader 00 00", uint32(service.Shared), uint32(service.T1))
	}
	require.Zero(t, result)
	return browser{l, card}
}

// send overlooks resets, as OpenSC does. It returns the response, or the error.
func (b browser) send(apdu string) string {
	b.Reconnect(b.card, uint32(service.Shared), uint32(service.T1), uint32(service.LeaveCard))
	response, result := b.Transmit(b.card, uint32(service.T1), hextest.Bytes(apdu))
	if result != 0 {
		return service.Code(result).Error()
	}
	return fmt.Sprintf("%X", response)
}

func TestIdleBrowserIsKeptOutOfASession(t *testing.T) {
	for name, end := range map[string]func(*desk){
		"PowerOff": func(d *desk) { assert.NoError(d.t, d.reader.PowerOff(d.t.Context())) },
		"Close":    func(d *desk) { assert.NoError(d.t, d.reader.Close()) },
	} {
		t.Run(name, func(t *testing.T) {
			atDesk(t, t1Card, func(t *testing.T, d *desk) {
				b := newBrowser(t, d.Daemon)
				require.Equal(t, "9000", b.send(verifyPIN))
				for range 2 {
					d.reset()
					assert.Equal(t, "63C3", d.send(askPIN))
					assert.Equal(t, "9000", d.send(verifyPIN))
					assert.Equal(t, service.SharingViolation.Error(), b.send(count))
				}
				d.SetMishaps(func(call pcscd.Call) pcscd.Mishap {
					if call == pcscd.Disconnect { // which unlocks first
						response, _ := d.card.(*card.Processor).Exchange(hextest.Bytes(askPIN))
						assert.NotEqual(t, []byte{0x90, 0x00}, response)
					}
					return pcscd.NoMishap
				})
				end(d)
				assert.Equal(t, "63C3", b.send(askPIN))
			})
		})
	}
}

func TestTransactionIsTakenAgainOnTheNextCard(t *testing.T) {
	atDesk(t, t1Card, func(t *testing.T, d *desk) {
		newBrowser(t, d.Daemon)
		d.reset()
		d.Insert(0, card.New(t1Card))
		b := newBrowser(t, d.Daemon)
		assert.Equal(t, "63C3", b.send(askPIN))
		assert.ErrorIs(t, errorOf(d.try(verifyPIN)), fault.ErrNotSent)
		d.reset()
		assert.Equal(t, service.SharingViolation.Error(), b.send(count))
	})
}

// overtaken lets another program connect just before the first transaction.
type overtaken struct {
	service.Conn
	overtake func()
}

func (c overtaken) Begin(ctx context.Context) error {
	c.overtake()
	return c.Conn.Begin(ctx)
}

func TestBrowserThatConnectsWhileTheCardIsTaken(t *testing.T) {
	atDesk(t, t1Card, func(t *testing.T, d *desk) {
		b := sync.OnceValue(func() browser { return newBrowser(t, d.Daemon) })
		h := d.reader.(*reader).hold
		h.conn = overtaken{h.conn, func() { b() }}
		d.reset()
		assert.Equal(t, "9000", d.send(verifyPIN))
		assert.Equal(t, service.SharingViolation.Error(), b().send(count))
	})
}

func TestAnotherProgramsTransactionIsLeftAlone(t *testing.T) {
	atDesk(t, t1Card, func(t *testing.T, d *desk) {
		b := newBrowser(t, d.Daemon)
		require.Zero(t, b.BeginTransaction(b.card))
		require.Equal(t, "9000", b.send(verifyPIN))
		require.Zero(t, b.BeginTransaction(b.card)) // its Reconnect ended the first
		d.status()
		clients := d.Clients()
		for range 8 {
			assert.ErrorIs(t, errorOf(d.tryReset()), fault.ErrReaderBusy)
			assert.Equal(t, engine.SameCard, d.status())
		}
		assert.Equal(t, clients, d.Clients(), "one call waits, however often clients try")

		require.Zero(t, b.EndTransaction(b.card, uint32(service.LeaveCard)))
		time.Sleep(time.Second)
		assert.True(t, d.knowsPIN(), "a reset that was given up on is not made late")
		d.reset()
		assert.Equal(t, "63C3", d.send(askPIN))
	})
}

// followed lets another program act just after the gateway has got a handle.
type followed struct {
	service.Conn
	follow func()
}

func (c followed) Connect(ctx context.Context, reader string, share service.Share, accepted service.Protocols) error {
	defer c.follow()
	return c.Conn.Connect(ctx, reader, share, accepted)
}

func TestTransactionThatStartsWhileTheCardIsTakenKeepsItsPower(t *testing.T) {
	for _, b := range []backEnd{onLinux, onWindows} { // macOS has no transaction on a direct handle
		synctest.Test(t, func(t *testing.T) {
			d := newDesk(t, b, pcscd.Options{}, card.New(t1Card))
			h := d.reader.(*reader).hold
			h.conn = followed{h.conn, sync.OnceFunc(func() {
				other := newBrowser(t, d.Daemon)
				assert.Equal(t, "9000", other.send(verifyPIN))
				assert.Zero(t, other.BeginTransaction(other.card))
			})}
			assert.ErrorIs(t, errorOf(d.tryReset()), fault.ErrReaderBusy, b.name)
			assert.True(t, d.knowsPIN(), b.name)
		})
	}
}

func TestSlowPowerUps(t *testing.T) {
	slowly := func(powerUp time.Duration, cfg card.Config, f func(*testing.T, *desk)) {
		atDeskWith(t, pcscd.Options{PowerUpTime: powerUp}, func() sim.Card { return card.New(cfg) }, f)
	}
	for powerUp, limit := range map[time.Duration]time.Duration{2 * time.Second: 3800 * time.Millisecond, 450 * time.Millisecond: 800 * time.Millisecond} {
		slowly(powerUp, t0Card, func(t *testing.T, d *desk) {
			if d.backEnd.name == onMacOS.name {
				_, err := d.reader.Reset(t.Context(), time.Now().Add(limit))
				assert.ErrorIs(t, err, fault.ErrNoATR, "there a card is powered twice")
				return
			}
			for session := 1; session <= 3; session++ {
				require.NoError(t, errorOf(d.reader.Reset(t.Context(), time.Now().Add(limit))))
				require.NoError(t, d.reader.PowerOff(t.Context()))
				d.Inspect(func() { assert.Equal(t, session, d.card.(*card.Processor).Resets()) })
			}
		})
	}
	slowly(5*time.Second, card.Config{}, func(t *testing.T, d *desk) {
		for range 3 {
			err := errorOf(d.tryReset())
			assert.ErrorIs(t, err, fault.ErrNoATR)
			assert.NotErrorIs(t, err, fault.ErrUnreachable)
			assert.NoError(t, d.reader.PowerOff(t.Context()))
			assert.NotEqual(t, engine.NoCard, d.status())
		}
	})
	slowly(4*time.Second, t1Card, func(t *testing.T, d *desk) {
		assert.ErrorIs(t, errorOf(d.tryReset()), fault.ErrNoATR)
		time.Sleep(10 * time.Second)
		assert.Equal(t, "63C3", newBrowser(t, d.Daemon).send(askPIN), "a late ATR starts no session")
	})
}

func TestCardThatIsLeftMuteIsPoweredAfresh(t *testing.T) {
	atDesk(t, t1Card, func(t *testing.T, d *desk) {
		d.Insert(0, card.New(card.Config{ATR: hextest.Bytes("3B 90 11 80 01 00"), PPS: card.PPSIgnore}))
		other := d.Library(pcscd.MacOS)
		context, _ := other.EstablishContext()
		_, result := other.Connect(context, "Simulated Reader 00 00", uint32(service.Shared), uint32(service.T1))
		require.EqualValues(t, service.Unresponsive, result, "its PPS fails")
		d.reset()
		assert.Equal(t, "63C3", d.send(askPIN))
	})
}
