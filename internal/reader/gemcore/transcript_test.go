package gemcore

import (
	"bytes"
	"context"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"go.bug.st/serial"

	"scardgw/engine"
	"scardgw/internal/serialport/wire"
	"scardgw/internal/testutil/hextest"
)

// stubPort answers each write with what respond returns.
type stubPort struct {
	respond func(message []byte) []byte
	input   bytes.Buffer
	timeout time.Duration
}

func (p *stubPort) Write(message []byte) (int, error) {
	p.input.Write(p.respond(message))
	return len(message), nil
}

func (p *stubPort) Read(b []byte) (int, error) {
	if p.input.Len() == 0 {
		time.Sleep(p.timeout)
		return 0, nil
	}
	return p.input.Read(b)
}

func (p *stubPort) SetReadTimeout(d time.Duration) error { p.timeout = d; return nil }
func (*stubPort) SetMode(*serial.Mode) error             { return nil }
func (*stubPort) SetRTS(bool) error                      { return nil }
func (*stubPort) Close() error                           { return nil }

// script gives each message's answer from lines of "message > answer", and
// fails on any other message and on unused lines.
func script(t *testing.T, lines string) func([]byte) []byte {
	steps := strings.Split(strings.TrimSpace(lines), "\n")
	t.Cleanup(func() { require.Empty(t, steps, "unused steps") })
	return func(message []byte) []byte {
		require.NotEmpty(t, steps, "unexpected % X", message)
		want, answer, _ := strings.Cut(steps[0], ">")
		steps = steps[1:]
		require.Equal(t, spaced(hextest.Bytes(want)), spaced(message))
		return hextest.Bytes(answer)
	}
}

// scriptedFirmware is a transport that follows a script of bare commands.
type scriptedFirmware struct {
	transport
	respond func([]byte) []byte
}

func (scriptedFirmware) canBeShortened(...[]byte) bool { return false }

func (f scriptedFirmware) exchange(_ context.Context, req request) (reply, error) {
	return replyOf(f.respond(req.command)), nil
}

func scriptedSlot(t *testing.T, number byte, opts Options, lines string) *slot {
	l := &commandLayer{line: wire.New(&stubPort{}), transport: scriptedFirmware{respond: script(t, lines)}, isSynced: true}
	known := &firmware{hasLongForms: true, provenPageBits: map[cardType]int{}}
	return &slot{firmware: known, commands: l, number: number, opts: opts}
}

func soon() time.Time { return time.Now().Add(4 * time.Second) }

// The frames with the commands 01, 22, 17 and 12 13 are libgempc410's.
func TestGBPTranscript(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		port := &stubPort{respond: script(t, `
			42 C0 00 82                   > 24 E0 00 C4
			42 00 06 23 01 00 4C 01 00 2B > 24 00 01 00 25
			42 40 05 22 05 3F E0 10 EF    > 24 40 11 00 47656D436F72652D52312E32312D474D 45
			42 00 01 17 54                > 24 00 07 00 04 02 11 00 0A 00 3E
			42 40 01 17 14                > 24 40 07 00 04 02 11 00 0A 00 7E
			42 00 03 01 00 01 41          > 24 00 02 00 00 26
			42 40 01 11 12                > 24 40 01 00 65
			42 00 02 17 02 55             > 24 00 01 00 25
			42 40 02 12 13 01             > 24 40 05 00 3B 02 14 50 1D
			42 91 00 D3                   > 24 40 05 00 3B 02 14 50 1C
			42 00 01 17 54                > 24 81 00 A5
			42 82 00 C0                   > 24 40 05 00 3B 02 14 50 1C
			42 00 01 17 54                > 24 00 07 00 06 02 11 00 0A 00 3C
			42 40 06 13 00 B0 00 00 01 A6 >
			42 92 00 D0                   > 24 40 04 00 AA 90 00 5A`)}
		reader, err := Open(t.Context(), port, Options{Voltage: VoltageAuto})
		require.NoError(t, err)
		require.Equal(t, "Gemplus GemCore, firmware GemCore-R1.21-GM, GBP at 9600 bps", reader.String())
		slot, err := reader.Slot(0)
		require.NoError(t, err)
		for range 2 { // with each sequence bit
			presence, err := slot.Status(t.Context())
			require.NoError(t, err)
			require.Equal(t, engine.NewCard, presence)
		}
		atr, err := slot.Reset(t.Context(), soon())
		require.NoError(t, err)
		require.Equal(t, t0ATR, spaced(atr))
		response, err := slot.Transmit(t.Context(), hextest.Bytes("00 B0 00 00 01"))
		require.NoError(t, err)
		require.Equal(t, "AA 90 00", spaced(response))
		require.NoError(t, reader.Close())
	})
}

func TestTLPFramesAreTheVendors(t *testing.T) {
	require.Equal(t, "36 30 30 31 34 44 32 43 03", spaced(encodeTLP(tlpACK, []byte{0x4D})))
	require.Equal(t, "E000E0\x03", string(encodeTLP(tlpNACK, nil)))
}

func TestCommandsOnTheWire(t *testing.T) {
	const start = "01 00 01 > 01\n 11 > 00\n 17 02 > 00\n"
	const startT0 = start + "12 11 > 00 3B 00\n 17 > 00 06 02 11 00 0A 00\n"
	const startT1 = start + "12 11 > 00 3B 80 01 81\n 17 > 00 0E 02 11 00 20 4D\n"
	const powerUp = "12 > 00 3B 00 00 00 00 00\n"
	const mute = start + "12 11 > A2\n 12 11 > A2\n 11 > 00\n 17 01 > 00\n" + powerUp +
		"16 00 B0 00 00 00 04 0B 61 31 71 61 21 82 F6 08 DB FB 42 > 00 A2 13 10 91 90 00\n 11 > 00\n 17 09 > 00\n" + powerUp
	for name, c := range map[string]struct {
		number                 byte
		opts                   Options
		script, apdu, response string
		failure                string
	}{
		"case 1": {script: startT0 + "14 00 44 00 00 00 > E7 6A 82", apdu: "00 44 00 00", response: "6A 82"},
		"case 4": {script: startT0 + "14 00 A4 00 00 01 3F > E7 61 10", apdu: "00 A4 00 00 01 3F 00", response: "61 10"},
		"E5":     {script: startT0 + "13 00 B0 00 00 00 > E5 6C 08", apdu: "00 B0 00 00 00", response: "6C 08"},
		"long input": {
			script: startT0 + "14 FF FF FF FF 02 F8 F9 > 00\n 14 00 D6 00 00 FA" + ramp(248) + "> 00 90 00",
			apdu:   "00 D6 00 00 FA" + ramp(250), response: "90 00",
		},
		"long output": {
			script: startT0 + "13 00 B0 00 00 FD > 00" + ramp(252) + "\n 13 FF FF FF FF FF > E7 FC 62 82",
			apdu:   "00 B0 00 00 FD", response: ramp(253) + "62 82",
		},
		"long exchange": {
			script: startT1 + "15 FF FF FF FF 02 F9 00 > 00\n 15 80 EE 00 00 FA" + ramp(249) + "> 1B" + ramp(254) +
				"\n 15 FF FF FF FF FF > 00 90 00",
			apdu: "80 EE 00 00 FA" + ramp(250) + "00", response: ramp(254) + "90 00",
		},
		"long exchange, split as Gemplus's driver expects": {
			script: startT1 + "15 00 B0 00 00 00 > 1B" + ramp(253) + "\n 15 FF FF FF FF FF > 00 FD 90 00",
			apdu:   "00 B0 00 00 00", response: ramp(254) + "90 00",
		},
		"second interface at 3 V with PTS": {
			number: 1, opts: Options{Voltage: Voltage3, MaxBaud: 115200},
			script: "01 00 01 > 00 00\n 19 > 00\n 1F 02 01 > 00\n 1A 12 > 00 3B 90 95 01 04\n 1A F2 11 95 7B > 00\n" +
				"1F > 00 1F 02 95 00 20 4D\n 1D 00 44 00 00 > 00 90 00",
			apdu: "00 44 00 00", response: "90 00",
		},
		"firmware without CFG": {
			script: start + "12 11 > 03\n 12 > 00 3B 00\n 17 > 00 06 02 11 00 0A 00\n 14 00 44 00 00 00 > 00 90 00",
			apdu:   "00 44 00 00", response: "90 00",
		},
		"SLE4442": {
			script: mute + "13 00 B0 00 00 04 > 00 A2 13 10 91 90 00\n" +
				"13 00 B0 C0 00 04 > 00 07 00 00 00 90 00\n 13 00 B0 C0 00 04 > 00 07 00 00 00 90 00\n" +
				"14 00 20 00 00 03 01 02 03 > E7 92 01\n 13 00 B0 C0 00 04 > 00 03 00 00 00 90 00",
			apdu: "00 20 00 00 03 01 02 03", response: "63 C2",
		},
		"no status word": {script: startT1 + "15 00 44 00 00 > 00 90", apdu: "00 44 00 00", failure: "no status word"},
		"rest lost with the card": {
			script: startT0 + "13 00 B0 00 00 00 > 00" + ramp(254) + "\n 13 FF FF FF FF FF > FB",
			apdu:   "00 B0 00 00 00", failure: "rest of a long response",
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s := scriptedSlot(t, c.number, c.opts, c.script)
				_, err := s.Reset(t.Context(), soon())
				require.NoError(t, err)
				response, err := s.Transmit(t.Context(), hextest.Bytes(c.apdu))
				if c.failure != "" {
					require.ErrorContains(t, err, c.failure)
					require.Empty(t, causes(err))
					return
				}
				require.NoError(t, err)
				require.Equal(t, hextest.Bytes(c.response), response)
			})
		})
	}
}

func TestRefusedHeadEndsTheSessionThatHoldsItsTail(t *testing.T) {
	s := scriptedSlot(t, 0, Options{}, "14 FF FF FF FF 01 F8 > 00\n 14 00 D6 00 00 F9"+ramp(248)+"> 1A")
	_, err := s.transmitT0(t.Context(), hextest.Bytes("00 D6 00 00 F9"+ramp(249)))
	require.Equal(t, []error{engine.ErrNotSent}, causes(err))
}

func TestFirmwareThatBeliesItsVersionGetsNoSecondTail(t *testing.T) {
	s := scriptedSlot(t, 0, Options{}, "14 FF FF FF FF 01 F8 > E7 6E 00")
	long := hextest.Bytes("00 D6 00 00 F9" + ramp(249))
	_, err := s.transmitT0(t.Context(), long)
	require.ErrorContains(t, err, "no long data")
	require.Empty(t, causes(err))
	_, err = s.transmitT0(t.Context(), long)
	require.ErrorIs(t, err, errNeedsLongForm)
}

func TestLongFormsGoByTheVersion(t *testing.T) {
	for version, want := range map[string]bool{
		"GemCore-R1.21-GM": true, "GemCore-R1.10-0M": true, "OROS-R2.99-R1.32": true, "GemCore-R2.00": true,
		"GemCore-R1.00": false, "OROS-R2.99-R1.00": false, "OROS-R2.24RM": false, "": false,
	} {
		require.Equal(t, want, longFormVersions.MatchString(version), version)
	}
}

func TestCardThatTheFirmwareSwitchedOffIsNotAccepted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := scriptedSlot(t, 0, Options{}, "01 00 01 > 01\n 11 > 00\n 17 02 > 00\n 12 11 > 1D 3B 80 01\n 17 > 00 04 02 11 00 0A 00")
		_, err := s.Reset(t.Context(), soon())
		require.ErrorIs(t, err, engine.ErrNoATR)
		require.ErrorContains(t, err, "check byte")
	})
}

func TestMadeUpATRIsNotTheCards(t *testing.T) {
	_, err := scriptedSlot(t, 0, Options{}, "12 11 > 00 3B 00 00 00 00 00").powerUp(t.Context())
	require.True(t, mayBeMemory(err), "%v", err)
}

func TestEveryStatusHasACauseAndText(t *testing.T) {
	noATR, unsupported, broken := engine.ErrNoATR, engine.ErrUnsupported, engine.ErrUnreachable
	for _, group := range []struct {
		codes     string
		atReset   error
		inCommand []error
	}{
		{"01 02 03 04", unsupported, []error{engine.ErrNotSent}},
		{"05 10 13 1D A1 A2 A3 A4 A5 E4 F8", noATR, nil},
		{"09", broken, []error{engine.ErrNotSent}},
		{"11 12 1A 1B", unsupported, []error{engine.ErrBadAPDU}},
		{"15", noATR, []error{engine.ErrNotSent}},
		{"16 17 18 A0 A6 A7", unsupported, nil},
		{"19 1E 1F CF", broken, nil},
		{"E5 E7", noATR, nil}, // here without their status word
		{"F7", engine.ErrNoCard, []error{engine.ErrNoCard}},
		{"FB", engine.ErrNoCard, []error{engine.ErrNoCard, engine.ErrNotSent}},
	} {
		for _, code := range hextest.Bytes(group.codes) {
			require.Contains(t, meanings, status(code))
			script := fmt.Sprintf("12 12 > %02X\n 15 00 44 00 00 > %02[1]X", code)
			s := scriptedSlot(t, 0, Options{Voltage: Voltage3}, script)
			_, err := s.powerUp(t.Context())
			require.Equal(t, []error{group.atReset}, causes(err), "%02X", code)
			require.ErrorContains(t, err, fmt.Sprintf("status %02X: %s", code, meanings[status(code)].text))
			_, err = s.transmitT1(t.Context(), hextest.Bytes("00 44 00 00"))
			require.Error(t, err)
			require.Equal(t, group.inCommand, causes(err), "%02X", code)
		}
	}
	require.EqualError(t, reply{status: 0x77}.commandError(), "GemCore status 77: not in the vendor's list")
	require.Empty(t, causes(reply{status: 0x1B, data: []byte{1}}.commandError()), "data shows that the card ran")
}
