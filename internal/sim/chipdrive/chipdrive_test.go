package chipdrive_test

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
	"scardgw/internal/sim/chipdrive"
	"scardgw/internal/testutil/hextest"
)

// converse plays the host. Each line is "what to send = what must come back",
// or "mode RATE PARITY". A second passes after each.
func converse(t *testing.T, cfg card.Config, dialogue string) {
	synctest.Test(t, func(t *testing.T) {
		line := sim.NewLine(chipdrive.New(chipdrive.Config{Inverse: chipdrive.InverseSilent}), sim.Options{Paced: true})
		line.Insert(0, card.New(cfg))
		port, err := line.Open()
		require.NoError(t, err)
		require.NoError(t, port.SetReadTimeout(0))
		for step := range strings.Lines("mode 9600 E" + dialogue) {
			step, _, _ = strings.Cut(step, "#")
			mode, parity := serial.Mode{StopBits: serial.TwoStopBits}, ""
			if n, _ := fmt.Sscanf(strings.TrimSpace(step), "mode %d %s", &mode.BaudRate, &parity); n == 2 {
				mode.Parity = serial.Parity(strings.Index("NOE", parity))
				require.NoError(t, port.SetMode(&mode))
				continue
			}
			send, want, _ := strings.Cut(step, "=")
			_, err := port.Write(hextest.Bytes(send))
			require.NoError(t, err)
			time.Sleep(time.Second)
			got := make([]byte, 512)
			n, err := port.Read(got)
			require.NoError(t, err)
			require.Equal(t, hextest.Bytes(want), got[:n], step)
		}
	})
}

// In the next four tests, the host's bytes are those that libtowitoko sends.

func TestT1AsLibtowitokoDrivesIt(t *testing.T) {
	converse(t, card.Config{ATR: append(card.ZebraATR(), 0x4B)}, `
		6F 40 6A 0F 4C = 01
		00 01 = 61 43 04
		03 07 = C3 84
		03 07 = 43 85
		6F 01 6A 0F 46 = 01
		60 0F 9C = 01
		A0 6F 00 05 74 = 3B E3 00 FF 91 81 71 26 44 00 54 54 54 4B
		6F 09 05 52 00 00 05 80 10 00 00 08 9D = 00 00 0A C9 1C 92 AA 66 19 A0 00 90 00 A8
		6F 09 05 52 00 40 05 00 B0 00 00 FF 0A = 00 60 20 000102030405060708090A0B0C0D0E0F101112131415161718191A1B1C1D1E1F 40
		6F 04 05 66 00 80 00 80 = 00 20 20 202122232425262728292A2B2C2D2E2F303132333435363738393A3B3C3D3E3F 00
		61 0F 98 = 01`)
}

func TestT0At38400(t *testing.T) {
	converse(t, card.Config{ATR: hextest.Bytes("3B 12 13 01 02")}, `
		60 0F 9C = 01
		A0 6F 00 05 74 = 3B 12 13 01 02
		6F 04 05 66 FF 10 13 FC = FF 10 13 FC
		6E 02 5F 00 08 18 = 01
		mode 38400 E
		6F 05 05 62 FE F8 80 EE 00 00 04 = EE
		F8
		6F 04 05 66 FE F8 A1 A2 A3 A4 = 61 04
		F8
		6F 05 05 62 FE F8 00 C0 00 00 04 = C0 A1 A2 A3 A4 90 00
		61 0F 98 = # the F8 is missing`)
}

func TestT1At115200(t *testing.T) {
	converse(t, card.Config{ATR: hextest.Bytes("3B D2 18 00 81 31 FE 45 01 02 C2")}, `
		60 0F 9C = 01
		A0 6F 00 05 74 = 3B D2 18 00 81 31 FE 45 01 02 C2
		6F 04 05 66 FF 11 18 F6 = FF 11 18 F6
		6E 80 DD 00 08 24 = 01
		mode 115200 E
		03 6F 09 05 6A FE F8 00 00 05 80 10 00 00 08 9D = 00 00 0A C9 1C 92 AA 66 19 A0 00 90 00 A8
		F8
		03 07 = # the length is missing
		01 03 01 = C3 84
		05 6E 0B 56 02 08 A9 = 01`)
}

func TestInverse(t *testing.T) {
	converse(t, card.Config{ATR: hextest.Bytes("3F 65 25 00 24 09 69 90 00")}, `
		60 0F 9C = 01
		A0 6F 00 05 74 =
		6F 80 6A 0F 4A = 01
		A0 6F 00 05 74 = # the port is still at even parity
		mode 9600 O
		A0 6F 00 05 74 = 03 59 5B FF DB 6F 69 F6 FF
		6F 05 05 62 FE F7 FF FF EF = F7 6C C7 B6 AA 99 67 FA FF F6 FF`)
}

func TestIsStrict(t *testing.T) {
	converse(t, card.Config{ATR: append(card.ZebraATR(), 0x4B)}, `
		03 08 = # wrong checksum
		03 05 = # second slot, which a micro lacks
		03 08 03 07 = # out of step until the line has rested
		60 0F
		9C = # too late
		A0 6F 00 05 74 = # no power
		mode 19200 E
		00 01 =
		mode 9600 N
		00 01 =
		mode 9600 E
		60 0F 9C = 01
		80 6F 00 05 76 = # the other polarity
		A0 6F 00 05 74 = 3B E3 00 FF 91 81 71 26 44 00 54 54 54 4B
		6F 04 05 66 00 00 00 01 = 00 81 00 81 # wrong LRC
		6F 2B 05 DA 00 00 27`+strings.Repeat("00", 39)+` 27 = 00 82 00 82 # above IFSC`)
}
