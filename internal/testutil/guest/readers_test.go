//go:build kernel && linux

package guest

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/sim/chipdrive"
	"scardgw/internal/testutil/ccid"
	"scardgw/internal/testutil/program"
)

const pcscdSocket = "/run/pcscd/pcscd.comm"

// countLine adds one to the card's counter. The others are replies to it.
const (
	countLine   = "! U1 S-CARD CT_DATA 10 8030000004\r\n"
	sessionLost = "\x15\x21"
	readerDown  = "\x15\x23"
)

func counted(n byte) string { return string([]byte{0x06, 4, 0, 0, 0, n, 0x90, 0x00}) }

// reader is a card reader that is plugged in. It starts with a new card.
type reader struct {
	*plugged
	atr    []byte // of its cards
	insert func() // puts in a new card
	remove func()
}

func atrReply(atr []byte) string { return string(append([]byte{0x06, byte(len(atr))}, atr...)) }

func (m *machine) plugChipdrive(t *testing.T) reader {
	line := sim.NewLine(chipdrive.New(chipdrive.Config{}), sim.Options{})
	insert := func() { line.Insert(0, card.New(card.Config{ATR: card.ZebraATR()})) }
	insert()
	port, err := line.Open()
	require.NoError(t, err)
	t.Cleanup(line.Unplug)
	adapter := &ftdi{serial: "READER", peer: port}
	p := m.plug(t, adapter)
	go func() {
		buf := make([]byte, 512)
		for {
			n, err := port.Read(buf)
			if n == 0 && err != nil {
				return
			}
			p.do(func() { adapter.receive(buf[:n]...) })
		}
	}()
	return reader{plugged: p, atr: card.ZebraATR(), insert: insert, remove: func() { line.Insert(0, nil) }}
}

func (m *machine) plugCCID(t *testing.T, level ccid.Level) reader {
	r := &usbReader{Reader: ccid.New(level)}
	// libccid refuses the ATR of Zebra's manual, which lacks this check byte.
	atr := append(card.ZebraATR(), 0x4B)
	insert := func() { r.Insert(card.New(card.Config{ATR: atr})) }
	insert()
	p := m.plug(t, r)
	return reader{
		plugged: p, atr: atr,
		insert: func() { p.do(insert) },
		remove: func() { p.do(func() { r.Insert(nil) }) },
	}
}

// runREADME types the README's example into a shell, and expects what the README
// shows, with the ATR of this reader's card.
func (r reader) runREADME() {
	t := r.t
	example := find(t, "README.md", "(?s)```console(\n.*?)```")
	example = strings.Replace(example, fmt.Sprintf("% x", atrReply(card.ZebraATR())), fmt.Sprintf("% x", atrReply(r.atr)), 1)
	steps := strings.Split(example, "\n$ ")[1:]
	require.NotEmpty(t, steps)
	for _, step := range steps {
		command, want, _ := strings.Cut(step, "\n")
		require.Equal(t, strings.TrimSpace(want), program.Output(t, exec.Command("timeout", "60", "sh", "-c", command)), command)
	}
}

func (m *machine) serialReader(t *testing.T) {
	useReader(t, "towitoko:"+firstAdapter, m.plugChipdrive)
}

// ccidReaders runs pcscd and libccid with a reader of each kind.
func (m *machine) ccidReaders(t *testing.T) {
	program.Start(t, exec.Command("pcscd", "--foreground", "--config", t.TempDir()))
	await(t, "pcscd listens", func() bool { return exists(pcscdSocket) })
	for _, kind := range []struct {
		name  string
		level ccid.Level
	}{{"TPDU", ccid.TPDU}, {"ShortAPDU", ccid.ShortAPDU}, {"ExtendedAPDU", ccid.ExtendedAPDU}} {
		t.Run(kind.name, func(t *testing.T) {
			useReader(t, "pcsc:", func(t *testing.T) reader { return m.plugCCID(t, kind.level) })
		})
	}
	t.Run("LongCommand", m.longCommand)
}

// longCommand is the limit that docs/pcsc.md states for a short-APDU reader.
func (m *machine) longCommand(t *testing.T) {
	r := m.plugCCID(t, ccid.ShortAPDU)
	g := serve(t, "--reader", "pcsc:")
	g.awaitMetric(cardPresent, 1)
	c := g.dial()
	c.exchange(countLine, counted(1))
	c.exchange("! U1 S-CARD CT_DATA 526 80300000000100"+strings.Repeat("00", 256)+"\r\n", "\x15\x22")
	c.exchange("! U1 S-CARD CT_ATR\r\n", atrReply(r.atr))
	c.exchange(countLine, counted(2))
}

// useReader runs the README's example, swaps the card, and replugs the reader during a session.
func useReader(t *testing.T, name string, plug func(*testing.T) reader) {
	r := plug(t)
	g := serve(t, "--reader", name)
	g.awaitMetric(cardPresent, 1)
	r.runREADME()

	r.remove()
	g.awaitMetric(cardPresent, 0)
	r.insert()
	g.awaitMetric(cardPresent, 1)

	c := g.dial()
	c.exchange(countLine, counted(1))
	r.unplug()
	g.awaitMetric(readerUp, 0)
	c.exchange(countLine, readerDown)
	plug(t)
	g.awaitMetric(cardPresent, 1)
	c.exchange(countLine, sessionLost)
	c.exchange("! U1 S-CARD CT_ATR\r\n", atrReply(r.atr))
	c.exchange(countLine, counted(1)) // no refused command has run on the new card
}
