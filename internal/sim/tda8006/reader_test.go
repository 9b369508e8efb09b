package tda8006

import (
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.bug.st/serial"

	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/testutil/hextest"
)

var rightMode = serial.Mode{BaudRate: 19200, Parity: serial.EvenParity, StopBits: serial.TwoStopBits}

// host talks to a reader with a card in the first slot. The reader has sent
// frames 0 to 2 before it.
type host struct {
	require *require.Assertions
	line    *sim.Line
	port    *sim.Port
}

func newHost(t *testing.T, cfg card.Config, opts sim.Options) host {
	h := host{require: require.New(t), line: sim.NewLine(New(Config{}), opts)}
	h.line.Insert(0, card.New(cfg))
	var err error
	h.port, err = h.line.Open()
	require.NoError(t, err)
	require.NoError(t, h.port.SetMode(&rightMode))
	require.NoError(t, h.port.SetReadTimeout(2*time.Second))
	return h
}

func (h host) write(b []byte) {
	_, err := h.port.Write(b)
	h.require.NoError(err)
}

// expect reads until the reader falls silent.
func (h host) expect(want string) {
	var got []byte
	for buf := make([]byte, 512); ; {
		n, err := h.port.Read(buf)
		h.require.NoError(err)
		got = append(got, buf[:n]...)
		if n == 0 {
			break
		}
	}
	h.require.Equal(fmt.Sprintf("% X", hextest.Bytes(want)), fmt.Sprintf("% X", got))
}

// play takes lines of the form "host's bytes > reader's bytes".
func (h host) play(lines ...string) {
	for _, line := range lines {
		sent, want, _ := strings.Cut(line, ">")
		h.write(hextest.Bytes(sent))
		h.expect(want)
	}
}

const (
	resetT0 = "7E 01 0006 10 00 > 7E 03 0009 17 3B021450  7E 04 0006 00 01"
	resetT1 = "7E 01 0006 10 00 > 7E 03 0012 17 3BE300FF918171264400545454  7E 04 0006 00 01"
)

func TestTranscripts(t *testing.T) {
	t0, t1 := card.Config{ATR: card.PlainT0ATR()}, card.Config{ATR: card.ZebraATR()}
	answering := func(cfg card.Config, response string) card.Config {
		cfg.App = func([]byte) []byte { return hextest.Bytes(response) }
		return cfg
	}
	for name, tc := range map[string]struct {
		card  card.Config
		lines []string
	}{
		"general commands": {t0, []string{
			"7E 01 0005 02 > 7E 03 0006 00 01",
			"00 11 7E 02 0005 04 > 7E 04 0007 04 12 10  7E 05 0006 00 02",
			"7E 03 0005 05 > 7E 06 0006 00 03  7E 07 0005 19  7E 08 0005 2A",
		}},
		"error detection": {t0, []string{
			"7E 01 0005 31 > 7E 03 0006 01 41",
			"7E 02 0006 24 02 > 7E 04 0006 01 49",
			"7E 03 0005 10 > 7E 05 0006 01 4F",
			"7E 04 010A 12 > 7E 06 0006 01 4F",
			"7E 05 0004 04 > 7E 07 0006 01 4F",
			"7E 06 0006 14 03 > 7E 08 0006 01 4F",
			"7E 07 0006 1C 02 > 7E 09 0006 01 4F",
		}},
		"an empty slot gives a bare receipt": {t0, []string{
			"7E 01 0006 20 00 > 7E 03 0006 00 01",
			"7E 02 000A 23 00B0000001 > 7E 04 0006 00 02",
		}},
		"a frame waits for its end": {t0, []string{"7E 01 00 >", "05 11 > 7E 03 0006 00 01"}},
		"lengths": {t0, []string{
			resetT0,
			"7E 02 0009 12 00440000 > 7E 05 0006 1B 4B  7E 06 0006 00 02",
			"7E 03 000B 12 00A40000 02 3F > 7E 07 0006 1B 4A  7E 08 0006 00 03",
		}},
		"a restart keeps the PIN, and a disconnect does not": {t1, []string{
			resetT1,
			"7E 02 000E 12 00200000 04 31323334 > 7E 05 0007 17 9000  7E 06 0006 00 02",
			"7E 03 0005 05 > 7E 07 0006 00 03  7E 08 0005 19  7E 09 0005 2A",
			"7E 04 0009 12 00200000 > 7E 0A 0007 17 9000  7E 0B 0006 00 04",
			"7E 05 0005 11 > 7E 0C 0006 00 05",
			"7E 06 000A 12 0020000000 > 7E 0D 0006 1B 42  7E 0E 0006 00 06",
		}},
		"a frame sent again later runs again": {t0, []string{
			resetT0,
			"7E 02 000A 13 8030000004 > 7E 05 000B 17 00000001 9000  7E 06 0006 00 02",
			"7E 02 000A 13 8030000004 > 7E 07 000B 17 00000002 9000  7E 08 0006 00 02",
		}},
		"a second reset is warm": {card.Config{ATR: card.PlainT0ATR(), WarmATR: []byte{0x3B, 0x00}}, []string{
			resetT0, "7E 02 0006 10 00 > 7E 05 0007 17 3B00  7E 06 0006 00 02",
		}},
		"too fast a clock silences the card": {t0, []string{
			resetT0,
			"7E 02 0006 14 01 > 7E 05 0006 00 02",
			"7E 03 000A 13 8030000004 > 7E 06 0006 1B 42  7E 07 0006 00 03",
		}},
		"PTS": {card.Config{ATR: hextest.Bytes("3B 10 13")}, []string{
			"7E 01 0006 10 00 > 7E 03 0008 17 3B1013  7E 04 0006 00 01",
			"7E 02 0006 1C 00 > 7E 05 0009 17 FF1013FC  7E 06 0006 00 02",
		}},
		"no PTS in specific mode": {t1, []string{resetT1, "7E 02 0006 1C 01 > 7E 05 0006 1B 4D  7E 06 0006 00 02"}},
		"D3 rejects 5 V on VPP": {card.Config{ATR: hextest.Bytes("3B A0 15 20 32")}, []string{
			"7E 01 0006 10 08 > 7E 03 0006 1B 56  7E 04 0006 00 01",
			"7E 02 0006 10 00 > 7E 05 000A 17 3BA0152032  7E 06 0006 00 02",
		}},
		"a spare byte after the ATR": {card.Config{ATR: hextest.Bytes("3B 02 14 50 11")}, []string{resetT0}},
		"a bad SW1":                  {answering(t0, "1200"), []string{resetT0, "7E 02 000A 12 0044000000 > 7E 05 0006 1B 53  7E 06 0006 00 02"}},
		"data where none is due":     {t0, []string{resetT0, "7E 02 000A 12 00B0000000 > 7E 05 0006 1B 50  7E 06 0006 00 02"}},
		"too long a response": {answering(t1, strings.Repeat("00", 257)+"9000"), []string{
			resetT1, "7E 02 000A 13 00B0000000 > 7E 05 0006 1B 5C  7E 06 0006 00 02",
		}},
		"a card pulled during a command": {card.Config{ATR: card.PlainT0ATR(), Mishap: func([]byte) card.Mishap { return card.PulledAfter }}, []string{
			resetT0, "7E 02 000A 13 8030000004 > 7E 05 0006 1B 43  7E 06 0005 1A  7E 07 0006 00 02",
		}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { newHost(t, tc.card, sim.Options{}).play(tc.lines...) })
		})
	}
}

func TestWrongLineSettings(t *testing.T) {
	for mode, want := range map[serial.Mode]string{
		{BaudRate: 9600, Parity: serial.EvenParity, StopBits: serial.TwoStopBits}: "",
		{BaudRate: 19200, Parity: serial.OddParity, StopBits: serial.TwoStopBits}: "7E 03 0006 01 50",
		{BaudRate: 19200}: "7E 03 0006 01 50",
	} {
		synctest.Test(t, func(t *testing.T) {
			h := newHost(t, card.Config{}, sim.Options{})
			require.NoError(t, h.port.SetMode(&mode))
			h.write(hextest.Bytes("7E 01 0005 04"))
			require.NoError(t, h.port.SetMode(&rightMode))
			h.expect(want)
		})
	}
}

func TestWhileACardWorks(t *testing.T) {
	for name, tc := range map[string]struct {
		meanwhile func(host)
		want      string
	}{
		"commands go unheard": {
			func(h host) { h.write(hextest.Bytes("7E 03 0005 04")) },
			"7E 05 000B 17 00000001 9000  7E 06 0006 00 02",
		},
		"a restart frees the reader": {
			func(h host) { h.write(hextest.Bytes("7E 03 0005 05")) },
			"7E FF 00  7E 07 0006 00 03  7E 08 0005 19  7E 09 0005 2A",
		},
		"its removal ends the command": {
			func(h host) { h.line.Insert(1, card.New(card.Config{})); h.line.Insert(0, nil) },
			"7E 05 0005 29  7E 06 0006 1B 43  7E 07 0006 00 02  7E 08 0005 1A",
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				h := newHost(t, card.Config{ATR: card.PlainT0ATR(), Think: time.Second}, sim.Options{})
				h.play(resetT0)
				h.write(hextest.Bytes("7E 02 000A 13 8030000004"))
				time.Sleep(time.Second / 2)
				tc.meanwhile(h)
				h.expect(tc.want)
			})
		})
	}
}

func TestPacedExchangeTakesBothLinesTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := newHost(t, card.Config{ATR: card.PlainT0ATR()}, sim.Options{Paced: true})
		time.Sleep(time.Second)
		h.play(resetT0)
		start := time.Now()
		h.play("7E 02 000A 13 8030000004 > 7E 05 000B 17 00000001 9000  7E 06 0006 00 02")
		// 27 bytes at 19200 bps, 11 at 9909, and the 2 s of silence.
		assert.InDelta(t, 27*12/19200.0+11*12/9909.0+2, time.Since(start).Seconds(), 0.0005)
	})
}

func FuzzReceive(f *testing.F) {
	f.Add(card.ZebraATR(), hextest.Bytes("7E 01 0006 10 00  7E 02 000A 13 8030000004"))
	f.Add(hextest.Bytes("3B 10 13"), hextest.Bytes("7E 01 0006 10 10  7E 02 0006 1C 00  7E 03 0006 14 04  7E 04 000B 12 00A4000001 3F"))
	f.Fuzz(func(t *testing.T, atr, input []byte) {
		frames := 0
		h := newHost(t, card.Config{ATR: atr}, sim.Options{})
		h.line.SetMishaps(func(dir sim.Direction, m []byte) sim.Mishap {
			if dir == sim.ToHost && len(m) > 3 { // not the junk of a restart
				require.Equal(t, []byte{0x7E, byte(3 + frames), byte(len(m) >> 8), byte(len(m))}, m[:4])
				require.LessOrEqual(t, len(m), 263)
				frames++
			}
			return sim.Mishap{}
		})
		h.write(input)
	})
}
