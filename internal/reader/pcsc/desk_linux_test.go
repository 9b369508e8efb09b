//go:build interop

package pcsc

import (
	"bytes"
	"fmt"
	"os/exec"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/fault"
	"scardgw/internal/reader/pcsc/service"
	"scardgw/internal/sim/card"
	"scardgw/internal/testutil/ccid"
	"scardgw/internal/testutil/hextest"
	"scardgw/internal/testutil/pcscd"
	"scardgw/internal/testutil/program"
)

// These scenes have the real libccid between pcscd and simulated readers.

// fastT1ATR asks for a PPS.
const fastT1ATR = "3BD218008131FE450102C2"

// startTill returns a reader with a card, and a client that has had the card's ATR.
func startTill(t *testing.T, gateway program.Program, c *card.Processor) (pcscd.Twin, program.Gateway, customer) {
	till := pcscd.NewTwin("Till")
	till.Insert(c)
	pcscd.StartTwins(t, till)
	server := gateway.Serve(t, "--reader", "pcsc:")
	client := dial(t, server.Addr)
	pcscd.Await(t, fmt.Sprintf("%X", c.Config().ATR), client.atr)
	return till, server, client
}

func withSeveralReaders(t *testing.T, gateway program.Program) {
	var reachedKey atomic.Bool
	key, contactless, till := pcscd.NewTwin("Yubico YubiKey OTP+FIDO+CCID"), pcscd.NewTwin("Dual PICC"), pcscd.NewTwin("Dual ICC")
	key.Insert(card.New(card.Config{ATR: hextest.Bytes(fastT1ATR), Ran: func(_, _ []byte) { reachedKey.Store(true) }}))
	till.Insert(card.New(t0Card))
	stop := pcscd.StartTwins(t, key, till)
	server := gateway.Serve(t, "--reader", "pcsc:")
	c := dial(t, server.Addr)
	pcscd.Await(t, "3B021450", c.atr)
	server.Await(1, `matches 2 readers.*pcsc:Dual ICC.*pcsc:Yubico`)

	stop()
	stop = pcscd.StartTwins(t, key)
	server.Await(1, `Dual ICC 01 00\\" is unplugged`)
	assert.Equal(t, "NAK 23", c.send(verifyPIN))

	stop()
	pcscd.StartTwins(t, key, contactless, till) // which gives it another number
	pcscd.Await(t, "3B021450", c.atr)
	assert.False(t, reachedKey.Load())
	server.Kill()

	doctor := func(reader string) string {
		report, _ := gateway.Run(t, "doctor", "--reader", reader, "--listen", program.AnyPort, "--metrics-listen", "")
		return report
	}
	assert.Contains(t, doctor("pcsc:"), `next: to serve that slot, give --reader "pcsc:Dual ICC"`)
	assert.Contains(t, doctor("pcsc:ICC"), "ATR 3B 02 14 50")
}

// pivCard is as much of a PIV card as OpenSC needs to keep a handle on it. It is
// the demo card otherwise, and counts the commands that it runs.
func pivCard(ran *atomic.Int32) *card.Processor {
	demo := card.New(t1Card)
	var piv *card.Processor
	piv = card.New(card.Config{ATR: hextest.Bytes(fastT1ATR), App: func(apdu []byte) []byte {
		ran.Add(1)
		for demo.Resets() < piv.Resets() {
			demo.Reset()
		}
		switch {
		case apdu[1] == 0xA4 && bytes.Contains(apdu, hextest.Bytes("A000000308")):
			return hextest.Bytes("6111 4F06000010000100 7907 4F05A000000308 9000")
		case apdu[1] == 0xCB: // it has no data objects
			return hextest.Bytes("6A82")
		}
		response, _ := demo.Exchange(apdu) // it has no mishaps
		return response
	}})
	return piv
}

func withOpenSC(t *testing.T, gateway program.Program) {
	var ran atomic.Int32
	till, server, c := startTill(t, gateway, pivCard(&ran))
	c.release()
	pcscd.Await(t, service.Unused, func() service.Use { return till.State(t).Use })

	// This loads the module as a browser does, looks at the slots, and waits for a key.
	browser := exec.Command("stdbuf", "-oL", "pkcs11-tool", "--test-hotplug")
	keys, err := browser.StdinPipe()
	require.NoError(t, err)
	defer keys.Close()
	program.Start(t, browser).Await(1, "Testing card detection")
	require.Equal(t, service.UsedShared, till.State(t).Use, "OpenSC keeps a handle")

	pcscd.Await(t, "9000", func() string { return c.send(verifyPIN) })
	second := open(t, anyReader(NewSystem()))
	assert.ErrorIs(t, errorOf(second.tryReset()), fault.ErrReaderBusy, "a second gateway")
	assert.Equal(t, "9000", c.send(askPIN))

	for _, end := range []func(){c.release, server.Kill} {
		pcscd.Await(t, fastT1ATR, c.atr)
		before := ran.Load()
		assert.Equal(t, "9000", c.send(verifyPIN))
		other := program.Start(t, exec.Command("opensc-tool", "--card-driver", "default", "--send-apdu", askPIN))
		_, err = keys.Write([]byte("\n"))
		require.NoError(t, err)
		for range 10 { // for as long as both need to try
			time.Sleep(100 * time.Millisecond)
			assert.Equal(t, "9000", c.send(askPIN))
		}
		assert.Equal(t, before+11, ran.Load(), "nobody else got a command in")
		end()
		assert.Equal(t, "0x63, SW2=0xC3", other.Await(1, `SW1=(.*)\)`))
		other.Wait()
	}
}

func withFailingCards(t *testing.T, gateway program.Program) {
	till, _, c := startTill(t, gateway, card.New(card.Config{ATR: hextest.Bytes(fastT1ATR), Mishap: func(apdu []byte) card.Mishap {
		if bytes.Equal(apdu, hextest.Bytes(count)) {
			return card.MuteAfter
		}
		return card.NoMishap
	}}))
	// After the longer silence, pcscd's own poll is the first to meet the card that is off.
	for _, silence := range []time.Duration{0, 0, 600 * time.Millisecond} {
		till.SetHabits(ccid.Habits{MuteTime: silence})
		assert.Equal(t, "NAK 22", c.send(count))
		assert.Equal(t, fastT1ATR, c.atr(), "after a silence of %s", silence)
		assert.Equal(t, "63C3", c.send(askPIN))
	}

	c.release()
	till.SetHabits(ccid.Habits{LosesPPS: func() bool { return true }})
	assert.Equal(t, "NAK 03", c.atr())
	till.SetHabits(ccid.Habits{})
	assert.Equal(t, fastT1ATR, c.atr())
	assert.Equal(t, "63C3", c.send(askPIN))
}

func withSlowPowerUps(t *testing.T, gateway program.Program) {
	slow := card.New(t0Card)
	till, server, c := startTill(t, gateway, slow)
	resets := func() (n int) {
		till.Inspect(func() { n = slow.Resets() })
		return n
	}
	till.SetHabits(ccid.Habits{PowerUpTime: 2 * time.Second})
	before := resets()
	c.release()
	assert.Equal(t, "3B021450", c.atr())
	assert.Equal(t, before+1, resets())

	c.release()
	till.Inspect(func() { slow.SetMuteResets(1000) })
	till.SetHabits(ccid.Habits{PowerUpTime: 1500 * time.Millisecond}) // for each of three voltages
	assert.Equal(t, "NAK 03", c.atr())
	till.Inspect(func() { slow.SetMuteResets(0) })
	till.SetHabits(ccid.Habits{})
	assert.Equal(t, "3B021450", c.atr())
	assert.NotContains(t, server.Log(), "reader lost")
}
