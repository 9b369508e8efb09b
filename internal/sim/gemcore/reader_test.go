package gemcore_test

import (
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"go.bug.st/serial"

	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/sim/chip"
	"scardgw/internal/sim/gemcore"
	"scardgw/internal/testutil/hextest"
)

// host talks to a reader in a synctest bubble.
type host struct {
	*testing.T
	line *sim.Line
	port *sim.Port
}

func withHost(t *testing.T, inserted sim.Card, f func(h host)) {
	synctest.Test(t, func(t *testing.T) {
		line := sim.NewLine(gemcore.New(gemcore.Config{}), sim.Options{Paced: true})
		line.Insert(0, inserted)
		port, err := line.Open()
		require.NoError(t, err)
		f(host{t, line, port})
	})
}

func processor(atr string) *card.Processor { return card.New(card.Config{ATR: hextest.Bytes(atr)}) }

func (h host) send(message []byte) {
	_, err := h.port.Write(message)
	require.NoError(h, err)
}

// ask returns all that comes within five seconds.
func (h host) ask(message []byte) []byte {
	h.send(message)
	time.Sleep(5 * time.Second)
	require.NoError(h, h.port.SetReadTimeout(0))
	answer := make([]byte, 2048)
	n, err := h.port.Read(answer)
	require.NoError(h, err)
	return answer[:n]
}

func eachStep(script string, f func(question, answer string)) {
	for line := range strings.Lines(strings.TrimSpace(script)) {
		if question, answer, ok := strings.Cut(line, ">"); ok {
			f(strings.TrimSpace(question), strings.TrimSpace(answer))
		}
	}
}

// frames plays lines of "message > answer".
func (h host) frames(script string) {
	h.Helper()
	eachStep(script, func(question, answer string) {
		require.Equal(h, fmt.Sprintf("%X", hextest.Bytes(answer)), fmt.Sprintf("%X", h.ask(hextest.Bytes(question))), question)
	})
}

// commands plays lines of "command > response", each in a block of its own.
func (h host) commands(script string) {
	h.Helper()
	eachStep(script, func(question, answer string) {
		h.frames("42 C0 00 82 > 24 E0 00 C4")
		command := hextest.Bytes(question)
		edc := 0x42 ^ byte(len(command))
		for _, b := range command {
			edc ^= b
		}
		got := h.ask(append(append([]byte{0x42, 0, byte(len(command))}, command...), edc))
		require.Equal(h, fmt.Sprintf("%X", hextest.Bytes(answer)), fmt.Sprintf("%X", got[3:len(got)-1]), question)
	})
}

func ramp(n int) string {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(i)
	}
	return fmt.Sprintf("%X", b)
}

func TestOpeningOfLibgempc410(t *testing.T) {
	withHost(t, processor("3B 02 14 50"), func(h host) {
		h.frames(`
			42 00 03 01 00 01 41       > 24 00 02 00 00 26
			42 40 05 22 05 3F E0 10 EF > 24 40 11 00 47656D436F72652D52312E32312D474D 45
			42 00 03 01 00 01 41       > 24 00 01 01 24
			42 40 01 17 14             > 24 40 07 00 04 02 11 00 0A 00 7E
			42 00 02 12 13 41          > 24 00 05 00 3B 02 14 50 5C`)
	})
}

func TestGBPIsStrict(t *testing.T) {
	withHost(t, nil, func(h host) {
		h.frames(`
			42 82 00 C0    > 24 82 00 A6
			42 00 01 11 53 > 24 81 00 A5
			43 00 01 11 53 > 24 82 00 A6
			42 40 01 11 12 > 24 82 00 A6
			42 20 01 11 72 > 24 82 00 A6
			42 00 01 11    >
			42 00 01 11 52 > 24 00 01 FB DE
			42 00 01 11 52 > 24 92 00 B6
			42 81 00 C3    > 24 00 01 FB DE
			42 C0 01 00 83 > 24 92 00 B6
			42 C0 00 82    > 24 E0 00 C4
			42 00 01 11 52 > 24 00 01 FB DE`)
	})
}

func TestTLP224IsStrict(t *testing.T) {
	withHost(t, nil, func(h host) {
		eachStep(`
			E000E0    > E000E0
			60011170  > 6001FB9A
			60011171  > E000E0
			60021173  > E000E0
			6001117   > E000E0
			60011a7b  > E000E0
			E000E0    > 6001FB9A
			61011171  > 60010968
			60014D2C  > 60010465`, func(question, answer string) {
			require.Equal(h, answer+"\x03", string(h.ask([]byte(question+"\x03"))), question)
		})
		require.Empty(h, h.ask([]byte("6001")))
		require.Equal(h, "E000E0\x03", string(h.ask([]byte("1170\x03"))), "the start has timed out")
	})
}

func TestLineSetting(t *testing.T) {
	withHost(t, nil, func(h host) {
		const answered = "42 C0 00 82 > 24 E0 00 C4"
		h.commands("0A 00 > 03\n 0A > 03")
		h.send(hextest.Bytes("42 40 02 0A 12 18"))
		require.NoError(h, h.port.SetMode(&serial.Mode{BaudRate: 38400, Parity: serial.EvenParity}))
		h.frames("> 24 40 01 00 65\n" + answered)
		require.NoError(h, h.port.SetMode(&serial.Mode{BaudRate: 38400}))
		h.frames("42 C0 00 82 >")
		require.NoError(h, h.port.SetMode(&serial.Mode{BaudRate: 9600}))
		h.frames("42 C0 00 82 >")
		h.line.Plug()
		h.frames(answered)
	})
}

func TestBusyReaderIsDeaf(t *testing.T) {
	withHost(t, card.New(card.Config{ATR: card.PlainT0ATR(), Think: time.Second}), func(h host) {
		h.commands("01 00 00 > 00 00\n 12 > 00 3B 02 14 50")
		h.send(hextest.Bytes("42 40 06 14 00 44 00 00 00 54"))
		time.Sleep(500 * time.Millisecond)
		h.frames("42 C0 00 82 > 24 40 03 E7 6D 00 ED")
	})
}

func TestCommandLayer(t *testing.T) {
	const native = "01 00 00 > 00 00\n"
	for name, c := range map[string]struct {
		card   sim.Card
		script string
	}{
		"configuration": {nil, `
			01 00          > 00 09
			01 00 08       > 00 08
			01 01          > 03
			22 05 3F F0 10 > 00 4F524F532D52322E39392D52312E3231
			10 00          > 04
			77             > 04
			17 05          > 01
			1F 09          > 03
			1F 09 01       > 00
			1F             > 00 10 09 00 00 00 00
			12             > FB`},
		"TLP mode pads the ATR": {processor("3B 02 14 50"), "12 > 00 3B 02 11 25 00 00 14 50"},
		"T=0": {processor("3B 02 14 50"), native + `
			13 80 10 00 00 08    > 15
			12 10                > 03
			12 12                > 00 3B 02 14 50
			17                   > 00 07 02 11 00 0A 00
			13 80 10 00 00 01    > E5 6C 08
			13 80 10 00 00       > 1B
			14 00 A4 00 00 02 3F > 1A
			14 00 60 00 00 00    > 11
			15 00 44 00 00       > 02
			14 80 EE 00 00 F9` + ramp(249) + ` > 12
			14 FF FF FF FF 02 00 > 1A
			13 FF FF FF FF FF    > 1A
			13 00 B0 00 00 00    > 00` + ramp(254) + `
			13 FF FF FF FF 04    > 00 FE FF 90 00
			14 00 B0 00 00 00    > E4
			17                   > 00 04 02 11 00 0A 00`},
		"T=1": {processor("3B 90 95 01 04"), native + `
			12 F1 11 95 7B       > 15
			12 11                > 00 3B 90 95 01 04
			12 F1 11 95          > 03
			12 F1 11 94 7A       > 00 FF 11 94 7A
			17                   > 00 0E 02 94 00 20 4D
			14 00 44 00 00 00    > 02
			15 00 44 00          > 1B
			15 00 B0 00 00 FD    > 1B` + ramp(253) + `90
			15 FF FF FF FF FF    > 00 00
			15 00 B0 00 00 00 01 01 > 05
			12 F1 11 95 7B       > A6
			12 21                > 00 3B 90 95 01 04
			17                   > 00 0E 02 95 00 20 4D
			17 09                > 00
			17                   > 00 04 09 00 00 00 00`},
		"no TCK":   {processor("3B 80 01"), native + "12 11 > 1D 3B 80 01"},
		"T=14":     {processor("3B 80 0E 8E"), native + "12 11 > A0 3B 80 0E 8E\n 15 00 44 00 00 > 17"},
		"bad TS":   {processor("55 00"), "12 > 10"},
		"cut ATR":  {processor("3B 10"), "12 > A2"},
		"3 V only": {processor("3B 80 80 1F 02 1D"), native + "12 11 > A2\n 12 13 > 00 3B 80 80 1F 02 1D\n 17 > 00 07 02 11 00 0A 00"},
		"SLE4442": {chip.NewSLE4442(), `
			12                         > A2
			17 09                      > 00
			12                         > 00 3B 00 00 00 00 00
			13 00 B0 00 00 04          > 00 A2 13 10 91 90 00
			13 00 B0 80 00 04          > 00 F0 FF FF FF 90 00
			13 00 B0 00 FF 02          > E5 6B 00
			14 00 20 00 00 02 12 34    > E7 67 00
			14 00 20 00 00 03 12 34 00 > E7 63 00
			13 00 B0 C0 00 04          > 00 06 00 00 00 90 00
			14 00 20 00 00 03 12 34 56 > 00 90 00
			13 00 B0 C0 00 04          > 00 07 12 34 56 90 00
			14 00 D0 00 20 01 AA       > 00 90 00
			13 00 B0 00 20 01          > 00 AA 90 00
			15 00 B0 00 20 01          > 02`},
		"SLE4428": {chip.NewSLE4428(), `
			17 09                   > 00
			12                      > 00 3B 00 00 00 00 00
			13 00 B0 00 00 02       > 00 FF FF 90 00
			17 08                   > 00
			13 00 B0 00 00 02       > 15
			12                      > 00 3B 00 00 00 00 00
			14 00 20 00 00 02 12 00 > E7 63 00
			13 00 B0 03 FD 03       > 00 FE 00 00 90 00
			14 00 20 00 00 02 12 34 > 00 90 00
			13 00 B0 03 FD 03       > 00 FF 12 34 90 00
			13 00 B0 04 00 01       > E5 6B 00`},
	} {
		t.Run(name, func(t *testing.T) { withHost(t, c.card, func(h host) { h.commands(c.script) }) })
	}
}

// FuzzReader checks that every command gets an answer, and no bytes cause a panic.
func FuzzReader(f *testing.F) {
	f.Add(hextest.Bytes("12 11 7C 12 F1 11 95 7B 7C 15 00 B0 00 00 00"), false)
	f.Add(hextest.Bytes("17 09 7C 12 7C 13 00 B0 C0 00 04 7C 14 00 D0 80 00 01 A2"), true)
	f.Fuzz(func(t *testing.T, input []byte, memory bool) {
		var inserted sim.Card = processor("3B 90 95 01 04")
		if memory {
			inserted = chip.NewSLE4442()
		}
		withHost(t, inserted, func(h host) {
			for command := range strings.SplitSeq(string(input), "|") {
				if len(command) > 255 || strings.HasPrefix(command, "\x0A") {
					continue
				}
				lrc := 0x60 ^ byte(len(command))
				for _, b := range []byte(command) {
					lrc ^= b
				}
				answer := h.ask(fmt.Appendf(nil, "60%02X%X%02X\x03", len(command), command, lrc))
				require.Regexp(h, "^60([0-9A-F]{2}){3,}\x03$", string(answer))
			}
			h.ask(input)
		})
	})
}
