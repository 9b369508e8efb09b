package bridge

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const (
	probe  = "CLOSE ATR CLOSE"
	verify = "002000000431323334"
)

func withRig(t *testing.T, name string, test func(*testing.T, *rig)) {
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) { test(t, newRig(t, DefaultProbeInterval)) })
	})
}

func TestSession(t *testing.T) {
	withRig(t, "holds the card only while it is on", func(t *testing.T, r *rig) {
		atr, _ := r.awaitCard()
		assert.Equal(t, testATR, atr)
		assert.Equal(t, probe, r.received())

		r.slot.tell("01")
		assert.Equal(t, "9000", r.slot.ask(verify))
		assert.Equal(t, testATR, r.slot.poll(time.Minute))
		assert.Equal(t, "CLOSE ATR "+verify, r.received(), "no poll resets a card that is on")

		r.slot.tell("02")
		r.slot.tell("00")
		assert.Equal(t, "ATR CLOSE", r.received())
		r.with(func() {
			assert.Zero(t, r.connections)
			assert.NotContains(t, r.log.String(), "31323334")
		})
	})
	withRig(t, "answers what is no APDU", func(t *testing.T, r *rig) {
		r.powerOn()
		r.with(func() { r.answers = []string{"NAK16"} })
		for _, apdu := range []string{"03", "00A4", "00D600000501"} {
			assert.Equal(t, "6700", r.slot.ask(apdu))
		}
		assert.Equal(t, "9000", r.slot.ask(verify))
		assert.Equal(t, "00D600000501 "+verify, r.received())
	})
	withRig(t, "ends when it is stopped", func(t *testing.T, r *rig) {
		r.powerOn()
		r.stop()
		assert.Equal(t, "CLOSE", r.received())
		assert.Equal(t, removed, r.slot.ask("04"))
	})
	withRig(t, "ends when pcscd does", func(t *testing.T, r *rig) {
		r.powerOn()
		require.NoError(t, r.slot.conn.Close())
		assert.Equal(t, "CLOSE", r.received())
		atr, _ := r.awaitCard()
		assert.Equal(t, testATR, atr)
	})
}

func TestAFailedCommandLooksLikeARemoval(t *testing.T) {
	for _, failure := range []string{"NAK21", "NAK22", "NAK10", "NAK20", "NAK23", "NAK7F", "drop", "silence"} {
		withRig(t, failure, func(t *testing.T, r *rig) {
			r.powerOn()
			r.with(func() { r.answers = []string{failure} })
			require.Equal(t, removed, r.slot.ask(verify))
			_, away := r.awaitCard()
			assert.Equal(t, time.Second, away, "pcscd must see the slot empty")

			// A pcscd that has missed the removal goes on without powering the card.
			assert.Equal(t, removed, r.slot.ask(verify))
			assert.Equal(t, 1, strings.Count(r.received(), verify))
		})
	}
}

func TestPresence(t *testing.T) {
	for name, c := range map[string]struct{ answer, want string }{
		"still in": {testATR, testATR}, "in use by another client": {"NAK20", testATR},
		"pulled": {"NAK10", removed}, "swapped": {"3B00", removed}, "gateway gone": {"drop", removed},
	} {
		withRig(t, name, func(t *testing.T, r *rig) {
			r.awaitCard()
			r.with(func() { r.atr = c.answer })
			assert.Equal(t, c.want, r.slot.poll(3*time.Second))
			assert.Equal(t, 2, strings.Count(r.received(), "ATR"))
		})
	}
	for _, answer := range []string{"3B00", "NAK20", "NAK10"} {
		withRig(t, "a reset gets "+answer, func(t *testing.T, r *rig) {
			r.powerOn()
			r.with(func() { r.atr = answer })
			r.slot.tell("02")
			assert.Equal(t, removed, r.slot.ask("04"))
		})
	}
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, 0)
		r.awaitCard()
		assert.Equal(t, testATR, r.slot.poll(time.Hour))
		assert.Equal(t, probe, r.received(), "probing is off")
	})
}

func TestWaiting(t *testing.T) {
	for name, c := range map[string]struct {
		hinder func(r *rig)
		logged string
	}{
		"for the gateway": {func(r *rig) { r.isGatewayUp = false }, "cannot connect"},
		"for a card":      {func(r *rig) { r.atr = "NAK10" }, "no card is in the reader"},
		"for an ATR":      {func(r *rig) { r.atr = "" }, "an ATR cannot have 0 bytes"},
		"for vpcd":        {func(r *rig) { r.isVPCDUp = false }, "is pcscd running"},
	} {
		withRig(t, name, func(t *testing.T, r *rig) {
			r.awaitCard()
			r.with(func() { c.hinder(r) })
			require.NoError(t, r.slot.conn.Close())
			time.Sleep(time.Hour)
			r.with(func() {
				assert.Empty(t, r.inserts)
				assert.Equal(t, 1, strings.Count(r.log.String(), c.logged), "a long wait takes one line")
				assert.True(t, r.isVPCDUp || len(r.lines) == 6, "the card is left alone while vpcd is missing")
				r.isGatewayUp, r.isVPCDUp, r.atr = true, true, testATR
			})
			atr, waited := r.awaitCard()
			assert.Equal(t, testATR, atr)
			assert.LessOrEqual(t, waited, time.Second)
		})
	}
}

func TestAMemoryCardGetsAnATR(t *testing.T) {
	for header, want := range map[string]string{"A2131091": "3B04A2131091", "3BF4E856": "3B043BF4E856", "3B04A2131091": "3B04A2131091"} {
		withRig(t, header, func(t *testing.T, r *rig) {
			r.awaitCard()
			r.with(func() { r.atr = header })
			r.slot.poll(time.Minute)
			atr, _ := r.awaitCard()
			assert.Equal(t, want, atr)
		})
	}
}

func TestLongResponses(t *testing.T) {
	data := func(n int) string { return strings.Repeat("AA", n) }
	full := data(255)
	for name, c := range map[string]struct {
		apdu    string
		answers []string
		fetches string
		want    string
	}{
		"256 bytes":           {"81B0000000", []string{full + "6101", "BB9000"}, " 01C00000", full + "BB9000"},
		"three frames":        {"00B00000000200", []string{full + "6100", full + "6102", "BBCC6110"}, " 00C00000 00C00000", data(510) + "BBCC6110"},
		"more than Le":        {"00B00000FF", []string{full + "6101", "BB9000"}, " 00C00000", full + "BB9000"},
		"no Le":               {"00A40000", []string{full + "6101", "BB6120"}, " 00C00000", full + "BB6120"},
		"the card's own 61xx": {"00B0000000", []string{"AA6110"}, "", "AA6110"},
		"after a full frame":  {"00B0000000", []string{full + "6110", "6110"}, " 00C00000", full + "6110"},
		"a refused fetch":     {"80B0000000", []string{full + "6110", "6E00"}, " 00C00000", full + "6110"},
		"a failed fetch":      {"00B0000000", []string{full + "6101", "NAK21"}, " 00C00000", removed},
		"more than a frame holds": {"00B00000000000", strings.Fields(strings.Repeat(full+"6100 ", 256)),
			strings.Repeat(" 00C00000", 255), data(65280) + "6100"},
	} {
		withRig(t, name, func(t *testing.T, r *rig) {
			r.powerOn()
			r.with(func() { r.answers = c.answers })
			assert.Equal(t, c.want, r.slot.ask(c.apdu))
			assert.Equal(t, c.apdu+c.fetches, strings.TrimSuffix(r.received(), " CLOSE"))
		})
	}
}
