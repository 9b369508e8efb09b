//go:build interop

package pcsc

import (
	"bytes"
	"context"
	"fmt"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/engine"
	"scardgw/internal/fault"
	"scardgw/internal/sim/card"
	"scardgw/internal/testutil/pcscd"
	"scardgw/scard"
)

const viccATR = "3B951381018073FF01000B"

// t0Reader adds P3 to a bare header as a T=0 reader does, and counts how often
// the card is reset or switched off.
type t0Reader struct {
	card   *card.Processor
	resets atomic.Int32
}

func (r *t0Reader) PowerOff() {
	r.resets.Add(1)
	r.card.PowerOff()
}

func (r *t0Reader) Reset() []byte {
	r.resets.Add(1)
	return r.card.Reset()
}

func (r *t0Reader) Exchange(command []byte) ([]byte, error) {
	if len(command) == 4 {
		command = append(command, 0)
	}
	return r.card.Exchange(command)
}

// awaitReset takes the card once the gateway has let go of it.
func (p program) awaitReset() {
	pcscd.Await(p.t, "<nil>", func() string { return fmt.Sprint(errorOf(p.tryReset())) })
}

func startGateway(t *testing.T, gateway string) customer {
	pcscd.Background(t, exec.Command(gateway, "serve", "--reader", "pcsc:", "--listen", "127.0.0.1:9100"))
	var client *scard.Client
	pcscd.Await(t, "<nil>", func() string {
		var err error
		client, err = scard.Dial(t.Context(), "127.0.0.1:9100", nil)
		return fmt.Sprint(err)
	})
	t.Cleanup(func() { _ = client.Close() })
	return customer{t, func(ctx context.Context, cmd scard.Command) ([]byte, error) {
		switch cmd.Op {
		case scard.OpATR:
			return client.ATR(ctx)
		case scard.OpClose:
			return nil, client.Release(ctx)
		}
		return client.Transmit(ctx, cmd.APDU)
	}}
}

func TestInteropWithVicc(t *testing.T) {
	gateway, inside := pcscd.Isolate(t)
	if !inside {
		return
	}
	c := startGateway(t, gateway)
	assert.Equal(t, "NAK 23", c.atr(), "before pcscd runs")
	stopDaemon := pcscd.Start(t, pcscd.Options{})
	pcscd.Await(t, "NAK 10", c.atr)
	pull := pcscd.InsertVicc(t)
	pcscd.Await(t, viccATR, c.atr)

	assert.Equal(t, "9000", c.send("00A4000C023F00"))
	assert.Regexp(t, "^[0-9A-F]{16}9000$", c.send("0084000008"))
	assert.Equal(t, "6300", c.send("002000000439393939"))
	assert.Equal(t, "9000", c.send("002000000431323334"))
	assert.Equal(t, "9000", c.send("00E000000D620B8201018302010180020400"))
	assert.Equal(t, "9000", c.send("00A4000C020101"))
	file := c.send("00B000000003E8")
	for range 3 {
		require.Regexp(t, "61..$", file)
		file = file[:len(file)-4] + c.send("00C00000"+file[len(file)-2:])
	}
	assert.Len(t, file, 2*1002)
	assert.True(t, strings.HasSuffix(file, "9000"))

	other := open(t, Options{System: NewSystem(), Name: "virtual pcd 00 00"})
	assert.ErrorIs(t, errorOf(other.tryReset()), fault.ErrReaderBusy)
	c.release()
	other.awaitReset()
	assert.Equal(t, "NAK 20", c.atr())
	require.NoError(t, other.reader.Close())
	assert.Equal(t, viccATR, c.atr())

	// The session that a removal ends learns of it when a card is back.
	other = open(t, Options{System: NewSystem()})
	pull()
	pcscd.Await(t, fmt.Sprint(engine.NoCard), func() string { return fmt.Sprint(other.status()) })
	assert.Equal(t, "NAK 10", c.send("0084000008"))
	pull = pcscd.InsertVicc(t)
	pcscd.Await(t, fmt.Sprint(engine.NewCard), func() string { return fmt.Sprint(other.status()) })
	assert.Equal(t, "NAK 21", c.send("0084000008"))
	assert.Equal(t, "9000", c.send("00A4000C023F00"))

	stopDaemon()
	pull()
	assert.Equal(t, "NAK 23", c.send("0084000008"))
	pcscd.Start(t, pcscd.Options{})
	pcscd.InsertVicc(t)
	pcscd.Await(t, "NAK 21", func() string { return c.send("00A4000C023F00") })
	assert.Equal(t, "9000", c.send("00A4000C023F00"))
}

func TestInteropWithT0Card(t *testing.T) {
	gateway, inside := pcscd.Isolate(t)
	if !inside {
		return
	}
	var pulls atomic.Int32
	pcscd.Start(t, pcscd.Options{})
	slot := &t0Reader{card: card.New(card.Config{ATR: card.PlainT0ATR(), Mishap: func(apdu []byte) card.Mishap {
		if bytes.HasPrefix(apdu, []byte{0x80, 0x30}) {
			pulls.Add(1)
			return card.PulledAfter
		}
		return card.NoMishap
	}})}
	pcscd.Insert(t, slot)
	c := startGateway(t, gateway)
	pcscd.Await(t, "3B021450", c.atr)

	assert.Equal(t, "6C08", c.send("80100000 00"))
	assert.Equal(t, "C91C92AA6619A0009000", c.send("80100000 08"))
	assert.Equal(t, "6102", c.send("80EE0000 02 ABCD 00"))
	assert.Equal(t, "ABCD9000", c.send("00C00000 02"))
	assert.Equal(t, "NAK 16", c.send("00A40000 05 3F00"))
	assert.Equal(t, "9000", c.send(verifyPIN))
	assert.Equal(t, "9000", c.send("00D60000 00012C"+strings.Repeat("5A", 300)))
	assert.Equal(t, "5A2C9000", c.send("00B0012B 02"))

	assert.Equal(t, "9000", c.send(askPIN))
	c.atr()
	assert.Equal(t, "63C3", c.send(askPIN), "after CT_ATR")
	c.send(verifyPIN)
	before := slot.resets.Load()
	c.release()
	pcscd.Await(t, "true", func() string { return fmt.Sprint(slot.resets.Load() > before) })

	// A program that dies with a verified PIN leaves the reset to pcscd.
	dying := open(t, Options{System: NewSystem()})
	dying.awaitReset()
	assert.Equal(t, "9000", dying.send(verifyPIN))
	before = slot.resets.Load()
	dying.reader.(*reader).conn.Close()
	pcscd.Await(t, "true", func() string { return fmt.Sprint(slot.resets.Load() > before) })

	assert.Equal(t, "NAK 22", c.send(count))
	pcscd.Await(t, "NAK 10", c.atr)
	assert.EqualValues(t, 1, pulls.Load())
}
