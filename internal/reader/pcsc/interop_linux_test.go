//go:build interop

package pcsc

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/engine"
	"scardgw/internal/fault"
	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/sim/chip"
	"scardgw/internal/testutil/hextest"
	"scardgw/internal/testutil/pcscd"
	"scardgw/internal/testutil/program"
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
func (p user) awaitReset() {
	pcscd.Await(p.t, "<nil>", func() string { return fmt.Sprint(errorOf(p.tryReset())) })
}

// pullAndWait returns once pcscd has counted the removal. If it first meets the
// empty reader in a client's call, and the next card is in before its own poll,
// it goes on saying that there is no card.
func pullAndWait(t *testing.T, pull func()) {
	conn, err := NewSystem().Open(t.Context())
	require.NoError(t, err)
	defer conn.Close()
	names, err := conn.Readers(t.Context())
	require.NoError(t, err)
	events := func() uint16 {
		state, err := conn.State(t.Context(), names[0])
		require.NoError(t, err)
		return state.Events
	}
	before := events()
	pull()
	pcscd.Await(t, true, func() bool { return events() != before })
}

func startGateway(t *testing.T, gateway program.Program) customer {
	return dial(t, gateway.Serve(t, "--reader", "pcsc:").Addr)
}

func dial(t *testing.T, addr string) customer {
	client, err := scard.Dial(t.Context(), addr, nil)
	require.NoError(t, err)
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

func withVicc(t *testing.T, gateway program.Program) {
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

	other := open(t, named(NewSystem(), "virtual pcd 00 00"))
	assert.ErrorIs(t, errorOf(other.tryReset()), fault.ErrReaderBusy)
	c.release()
	other.awaitReset()
	assert.Equal(t, "NAK 20", c.atr())
	require.NoError(t, other.reader.Close())
	assert.Equal(t, viccATR, c.atr())

	// The session that a removal ends learns of it when a card is back.
	other = open(t, anyReader(NewSystem()))
	pullAndWait(t, pull)
	assert.Equal(t, engine.NoCard, other.status())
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

func withT0Card(t *testing.T, gateway program.Program) {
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

	// A gateway that dies with a verified PIN leaves the reset to pcscd.
	dying := gateway.Serve(t, "--reader", "pcsc:")
	second := dial(t, dying.Addr)
	pcscd.Await(t, "9000", func() string { return second.send(verifyPIN) })
	before = slot.resets.Load()
	dying.Kill()
	pcscd.Await(t, "true", func() string { return fmt.Sprint(slot.resets.Load() > before) })

	assert.Equal(t, "NAK 22", c.send(count))
	pcscd.Await(t, "NAK 10", c.atr)
	assert.EqualValues(t, 1, pulls.Load())
}

// echoCard returns each command as it came.
type echoCard struct{ atr string }

func (echoCard) PowerOff()       {}
func (c echoCard) Reset() []byte { return hextest.Bytes(c.atr) }

func (echoCard) Exchange(command []byte) ([]byte, error) {
	return slices.Concat(command[max(0, len(command)-200):], []byte{0x91, 0x00}), nil
}

func withReaderWithoutT0(t *testing.T, gateway program.Program) {
	dir := t.TempDir()
	driver, vpcd := filepath.Join(dir, "t1only.so"), filepath.Join(dir, "libifdvpcd.so.0")
	require.NoError(t, os.Symlink(pcscd.VpcdDriver, vpcd)) // Debian has no file by the library's own name
	program.Output(t, exec.Command("gcc", "-shared", "-fPIC", "-o", driver, "testdata/t1only.c", "-Wl,--no-as-needed,-rpath,"+dir, vpcd))
	stopDaemon := pcscd.Start(t, pcscd.Options{Name: "Zwölf PICC", Driver: driver})
	c := startGateway(t, gateway)
	const contactless, contactWithT0First = "3B8180018080", "3B9011800100"
	for _, atr := range []string{contactless, contactWithT0First} {
		pull := pcscd.Insert(t, echoCard{atr})
		pcscd.Await(t, atr, c.atr)
		assert.Equal(t, "905A00000301020300"+"9100", c.send("905A00000301020300"))
		assert.Equal(t, strings.Repeat("5A", 200)+"9100", c.send("00D6000000012C"+strings.Repeat("5A", 300)))
		pullAndWait(t, pull)
		pcscd.Await(t, "NAK 10", c.atr)
	}

	report, _ := gateway.Run(t, "doctor", "--reader", "pcsc:zwölf", "--listen", program.AnyPort, "--metrics-listen", "")
	assert.Contains(t, report, `PC/SC readers: "Zwölf PICC 00 00", "Zwölf PICC 00 01"`)
	assert.Contains(t, stopDaemon(), "the driver refuses T=0")
}

func withMemoryCards(t *testing.T, gateway program.Program, m model) {
	pcscd.Start(t, pcscd.Options{Name: m.name})
	server := gateway.Serve(t, "--reader", "pcsc:", "--log-level", "debug", "--log-card-data")
	c := dial(t, server.Addr)
	insert := func(card sim.Card) (pull func()) {
		pcscd.Await(t, "NAK 10", c.atr)
		atr := fmt.Sprintf("%X", m.firmware(card).Reset())
		pull = pcscd.Insert(t, m.firmware(card))
		pcscd.Await(t, atr, c.atr)
		return pull
	}
	// run has the gateway's own client work with the card. That is this machine's
	// program, so that paths mean the same to it.
	run := func(addr string, args ...string) string {
		c.release()
		output, exitCode := program.Build(t).Run(t, append(args, "--addr", addr, "--timeout", program.Patience.String())...)
		require.Zero(t, exitCode, output)
		return output
	}
	dump := func(addr string) []byte {
		path := filepath.Join(t.TempDir(), "card.bin")
		run(addr, "dump", "--out", path)
		memory, err := os.ReadFile(path)
		require.NoError(t, err)
		return memory
	}

	pull := insert(chip.NewSLE4442())
	assert.Equal(t, "3B04A2131091", c.atr())
	assert.Equal(t, "63C2", c.send("0020000003 000000"))
	assert.Regexp(t, "^900[07]$", c.send("FF20000003 123456"))
	assert.Equal(t, "9000", c.send("00D6004004 DEADBEEF"))
	assert.Equal(t, "9000", c.send("0024000006 123456 ABCDEF"))
	assert.Equal(t, "DEADBEEF9000", c.send("FFB0004004"))
	assert.Regexp(t, "(?s)2-wire.*256", run(server.Addr, "atr"))
	want := chip.NewSLE4442().Memory
	copy(want[0x40:], hextest.Bytes("DEADBEEF"))
	assert.Equal(t, want, dump(server.Addr))
	server.Await(1, "data=[0-9A-F]*DEADBEEF")
	assert.NotRegexp(t, "data=[0-9A-F]*(123456|ABCDEF)", server.Log())
	pullAndWait(t, pull)

	pull = insert(chip.NewSLE4428())
	assert.Equal(t, "9000", c.send("0020000002 1234"))
	assert.Equal(t, "9000", c.send("00D6030001 AA"))
	want = slices.Concat(chip.NewSLE4428().Memory[:0x3FD], []byte{0xFF, 0, 0})
	want[0x300] = 0xAA
	assert.Equal(t, want, dump(server.Addr))
	pullAndWait(t, pull)

	pull = insert(chip.NewI2C(chip.Pattern(4096)))
	assert.Equal(t, "9000", c.send("00D60FFF01 AA"))
	assert.Equal(t, append(chip.Pattern(4095), 0xAA), dump(server.Addr))
	pullAndWait(t, pull)

	insert(overwritten())
	assert.Equal(t, "6E00", c.send("00B0000004"))
	server.Await(1, "header 01020304.*--card-type")
	named := gateway.Serve(t, "--reader", "pcsc:", "--card-type", "sle4442")
	assert.Equal(t, overwritten().Memory, dump(named.Addr))
}
