package pcsc

import (
	"context"
	"log/slog"
	"slices"
	"strings"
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
	"scardgw/internal/trace"
)

func TestT0(t *testing.T) {
	atDesk(t, t0Card, func(t *testing.T, d *desk) {
		assert.Equal(t, "3B021450", d.reset())
		assert.Equal(t, "63C3", d.send(askPIN))
		assert.Equal(t, "6C08", d.send("80100000 00"))
		assert.Equal(t, "6102", d.send("80EE0000 02 ABCD 00"))
		assert.Equal(t, "ABCD9000", d.send("00C00000 02"))
		assert.ErrorIs(t, errorOf(d.try("00A40000 05 3F00")), fault.ErrBadAPDU)
		long := strings.Repeat("A5", 600)
		assert.Equal(t, long+"9000", d.send("80EE0000 000258"+long+"0000"))
	})
}

func TestT1(t *testing.T) {
	atDesk(t, t1Card, func(t *testing.T, d *desk) {
		assert.Equal(t, "3BE300FF918171264400545454", d.reset())
		assert.Equal(t, "ABCD9000", d.send("80EE0000 02 ABCD 00"))
		assert.Equal(t, "6700", d.send("00A40000 05 3F00"), "under T=1 the card judges Lc")
		assert.ErrorIs(t, errorOf(d.try(strings.Repeat("00", 65549))), fault.ErrBadAPDU)
		longest := strings.Repeat("A5", 65535)
		assert.Equal(t, longest+"9000", d.send("80EE0000 00FFFF"+longest+"0000"))
	})
}

func TestFirstProtocolOfTheColdATRIsUsed(t *testing.T) {
	atDesk(t, card.Config{ATR: hextest.Bytes("3B 90 11 80 01 00")}, func(t *testing.T, d *desk) {
		d.reset()
		assert.Equal(t, "6101", d.send("80EE0000 01 AB 00"))
	})
	atDesk(t, card.Config{ATR: card.PlainT0ATR(), WarmATR: card.ZebraATR()}, func(t *testing.T, d *desk) {
		d.reset()
		d.fail(pcscd.Disconnect, pcscd.DropBefore) // which leaves the card after a warm reset
		require.NoError(t, d.reader.Close())
		d.SetMishaps(nil)
		synctest.Wait()
		assert.Equal(t, "3B021450", d.another().reset())
	})
}

func TestContactlessCardGetsCommandsAsTheyWereSent(t *testing.T) {
	for _, refusesT0 := range []bool{false, true} {
		echo := card.Config{ATR: hextest.Bytes("3B8180018080"), App: func(apdu []byte) []byte { return slices.Concat(apdu, []byte{0x91, 0x00}) }}
		atDeskWith(t, pcscd.Options{RefusesT0: refusesT0}, func() sim.Card { return card.New(echo) }, func(t *testing.T, d *desk) {
			assert.Equal(t, "3B8180018080", d.reset())
			for _, apdu := range []string{"905A00000301020300", "00D6000000012C" + strings.Repeat("5A", 300)} {
				assert.Equal(t, apdu+"9100", d.send(apdu))
			}
		})
	}
}

func TestOtherProtocolIsUsedIfTheFirstIsRefused(t *testing.T) {
	atDesk(t, card.Config{ATR: hextest.Bytes("3B 80 80 01 01"), PPS: card.PPSIgnore}, func(t *testing.T, d *desk) {
		d.reset()
		assert.Equal(t, "6101", d.send("80EE0000 01 AB 00"), "a contact card with a contactless card's ATR")
	})
	both := func() sim.Card { return card.New(card.Config{ATR: hextest.Bytes("3B 90 11 80 01 00")}) }
	atDeskWith(t, pcscd.Options{RefusesT0: true}, both, func(t *testing.T, d *desk) {
		d.reset()
		assert.Equal(t, "AB9000", d.send("80EE0000 01 AB 00"))
	})
}

func TestCardsThatCannotBeUsed(t *testing.T) {
	for atr, want := range map[string]error{"": fault.ErrNoATR, "3B F0 11": fault.ErrNoATR, "3B 80 0E 8E": fault.ErrUnsupported} {
		atDesk(t, card.Config{ATR: hextest.Bytes(atr)}, func(t *testing.T, d *desk) {
			assert.ErrorIs(t, errorOf(d.tryReset()), want)
			assert.ErrorIs(t, errorOf(d.another().tryReset()), want, "the card is free again")
			assert.ErrorIs(t, errorOf(d.try(count)), fault.ErrNotSent)
		})
	}
}

func TestExclusiveOnlyDuringASession(t *testing.T) {
	atDesk(t, t1Card, func(t *testing.T, d *desk) {
		other := d.another()
		other.reset()
		err := errorOf(d.tryReset())
		assert.ErrorIs(t, err, fault.ErrReaderBusy)
		assert.ErrorContains(t, err, "another program")
		assert.NotContains(t, err.Error(), "slot")
		assert.Equal(t, engine.NewCard, d.status())
		assert.NoError(t, d.reader.PowerOff(t.Context()))
		assert.Equal(t, "9000", other.send(verifyPIN), "its session goes on")

		time.AfterFunc(300*time.Millisecond, func() { assert.NoError(t, other.reader.PowerOff(t.Context())) })
		d.reset()
		assert.Equal(t, "63C3", d.send(askPIN))
	})
}

func TestPINDoesNotSurvive(t *testing.T) {
	for name, end := range map[string]func(*desk){
		"Reset":    func(d *desk) { d.reset() },
		"PowerOff": func(d *desk) { assert.NoError(d.t, d.reader.PowerOff(d.t.Context())) },
		"Close":    func(d *desk) { assert.NoError(d.t, d.reader.Close()) },
		"a dropped connection": func(d *desk) {
			d.fail(pcscd.Disconnect, pcscd.DropBefore)
			assert.ErrorIs(d.t, d.reader.PowerOff(d.t.Context()), fault.ErrUnreachable)
			assert.NoError(d.t, d.reader.Close())
		},
	} {
		t.Run(name, func(t *testing.T) {
			atDesk(t, t0Card, func(t *testing.T, d *desk) {
				d.reset()
				d.send(verifyPIN)
				require.True(t, d.knowsPIN())
				end(d)
				assert.False(t, d.knowsPIN())
			})
		})
	}
}

func TestPINThatAnotherProgramLeftIsCleared(t *testing.T) {
	atDesk(t, t1Card, func(t *testing.T, d *desk) {
		other := d.Library(pcscd.MacOS)
		context, _ := other.EstablishContext()
		handle, _ := other.Connect(context, "Simulated Reader 00 00", 2, 2)
		other.Transmit(handle, 2, hextest.Bytes(verifyPIN))
		require.Zero(t, other.Disconnect(handle, 0))
		require.True(t, d.knowsPIN())
		d.reset()
		assert.False(t, d.knowsPIN())
	})
}

func TestPresence(t *testing.T) {
	atDesk(t, t1Card, func(t *testing.T, d *desk) {
		assert.Equal(t, engine.NewCard, d.status())
		assert.Equal(t, engine.SameCard, d.status())
		d.Insert(0, d.card)
		if d.backEnd.name != onMacOS.name { // it counts no insertions
			assert.Equal(t, engine.NewCard, d.status(), "a swap between two polls")
		}

		d.reset()
		assert.Equal(t, engine.SameCard, d.status())
		d.Insert(0, card.New(t0Card))
		err := errorOf(d.try(count))
		assert.ErrorIs(t, err, fault.ErrNotSent)
		assert.NotErrorIs(t, err, fault.ErrNoCard)
		assert.Equal(t, engine.NewCard, d.status())
		assert.Equal(t, "3B021450", d.reset())

		d.Insert(0, nil)
		err = errorOf(d.try(count))
		assert.ErrorIs(t, err, fault.ErrNotSent)
		assert.ErrorIs(t, err, fault.ErrNoCard)
		assert.Equal(t, engine.NoCard, d.status())
		assert.ErrorIs(t, errorOf(d.tryReset()), fault.ErrNoCard, "with the old handle")
		assert.ErrorIs(t, errorOf(d.tryReset()), fault.ErrNoCard, "without one")
		assert.NoError(t, d.reader.PowerOff(t.Context()))
	})
}

func TestEmptyReplyIsNoSuccess(t *testing.T) {
	atDesk(t, card.Config{ATR: card.ZebraATR(), Mishap: func([]byte) card.Mishap { return card.PulledAfter }}, func(t *testing.T, d *desk) {
		d.reset()
		err := errorOf(d.try(count))
		assert.ErrorContains(t, err, "no status word")
		assert.NotErrorIs(t, err, fault.ErrNotSent)
	})
}

func TestLostDaemonOrReader(t *testing.T) {
	for name, lose := range map[string]func(*desk){
		"restart": func(d *desk) { d.Restart() },
		"replug":  func(d *desk) { d.Unplug(0); d.Plug(0) },
	} {
		t.Run(name, func(t *testing.T) {
			atDesk(t, t1Card, func(t *testing.T, d *desk) {
				d.Restart() // so that the event counter is the same before and after
				p := d.another()
				p.reset()
				p.send(verifyPIN)
				lose(d)
				assert.ErrorIs(t, errorOf(p.reader.Status(t.Context())), fault.ErrUnreachable)
				assert.ErrorIs(t, errorOf(p.try(count)), fault.ErrNotSent)
				assert.NoError(t, p.reader.Close())

				p = d.another()
				p.reset()
				assert.Equal(t, "63C3", p.send(askPIN))
				d.Unplug(0)
				assert.ErrorIs(t, errorOf(p.reader.Status(t.Context())), fault.ErrUnreachable)
			})
		})
	}
}

func TestSilentDaemon(t *testing.T) {
	atDesk(t, t1Card, func(t *testing.T, d *desk) {
		d.fail(pcscd.Reconnect, pcscd.Hang)
		p := d.another()
		assert.ErrorIs(t, errorOf(p.tryReset()), fault.ErrNoATR, "so far, it may be a slow card")
		time.Sleep(service.PowerWait)
		assert.ErrorIs(t, errorOf(p.reader.Status(t.Context())), fault.ErrUnreachable)

		d.fail(pcscd.Readers, pcscd.Hang)
		start := time.Now()
		assert.ErrorIs(t, errorOf(d.reader.Status(t.Context())), fault.ErrUnreachable)
		assert.Less(t, time.Since(start), 2*time.Second)
		assert.ErrorIs(t, errorOf(Open(t.Context(), d.options())), fault.ErrUnreachable)
	})
}

func TestLateReplyNeverAnswersALaterCall(t *testing.T) {
	atDesk(t, card.Config{ATR: card.ZebraATR(), Think: 61 * time.Second}, func(t *testing.T, d *desk) {
		d.reset()
		err := errorOf(d.try(verifyPIN))
		assert.ErrorIs(t, err, context.DeadlineExceeded)
		assert.NotErrorIs(t, err, fault.ErrNotSent)

		time.Sleep(2 * time.Second)
		assert.False(t, d.knowsPIN())
		d.SetMishaps(func(pcscd.Call) pcscd.Mishap {
			t.Error("the connection was used again")
			return pcscd.NoMishap
		})
		assert.ErrorIs(t, errorOf(d.try(count)), fault.ErrUnreachable)
		assert.ErrorIs(t, errorOf(d.tryReset()), fault.ErrUnreachable)
		assert.ErrorIs(t, errorOf(d.reader.Status(t.Context())), fault.ErrUnreachable)
	})
}

func TestTraceShowsHeadersAndNoData(t *testing.T) {
	atDesk(t, t1Card, func(t *testing.T, d *desk) {
		var log strings.Builder
		d.reset()
		forced := trace.With(t.Context(), slog.New(slog.NewTextHandler(&log, nil)), trace.Options{Force: true})
		require.NoError(t, errorOf(d.reader.Transmit(forced, hextest.Bytes("80EE0000 03 C0FFEE 00"))))
		assert.Regexp(t, `to PC/SC.* header=80EE0000 length=5 .*\n.*from PC/SC.* length=5 `, log.String())
		assert.NotContains(t, log.String(), "C0FFEE")
	})
}

func TestCardThatIsSwappedDuringItsResetGetsNoCommand(t *testing.T) {
	for _, call := range []pcscd.Call{pcscd.Connect, pcscd.Reconnect} {
		atDesk(t, t1Card, func(t *testing.T, d *desk) {
			if d.backEnd.name == onMacOS.name {
				t.Skip("it counts no insertions")
			}
			var swapped, ran bool
			next := card.New(card.Config{ATR: card.ZebraATR(), Ran: func(_, _ []byte) { ran = true }})
			d.SetMishaps(func(c pcscd.Call) pcscd.Mishap {
				if c == call && !swapped {
					swapped = true
					d.InsertNow(0, next)
				}
				return pcscd.NoMishap
			})
			c := serve(t, d.options())
			assert.Equal(t, "NAK 21", c.send(verifyPIN))
			d.Inspect(func() { assert.False(t, ran) })
			assert.Equal(t, "63C3", c.send(askPIN))
		})
	}
}

func TestReleaseOfARemovedCardLeavesTheNextAlone(t *testing.T) {
	atDesk(t, t1Card, func(t *testing.T, d *desk) {
		d.reset()
		next := card.New(t1Card)
		d.Insert(0, next)
		d.card = next
		d.Inspect(func() { // as another program would
			next.Reset()
			require.NoError(t, errorOf(next.Exchange(hextest.Bytes(verifyPIN))))
		})
		require.NoError(t, d.reader.PowerOff(t.Context()))
		callsSwapAReset := d.backEnd.name == onMacOS.name
		assert.Equal(t, !callsSwapAReset, d.knowsPIN())
		d.another().reset()
	})
}
