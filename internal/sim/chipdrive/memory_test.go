package chipdrive

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"go.bug.st/serial"

	"scardgw/internal/sim"
	"scardgw/internal/sim/chip"
	"scardgw/internal/testutil/hextest"
)

// drive plays the host. Each line is "command = data", both without their
// checksums; "-" stands for silence. Unless a line ends in "!", a second follows.
func drive(t *testing.T, model byte, card sim.Card, dialogue string) {
	synctest.Test(t, func(t *testing.T) {
		reader := New(Config{Model: model})
		line := sim.NewLine(reader, sim.Options{})
		line.Insert(0, card)
		port, err := line.Open()
		require.NoError(t, err)
		if !reader.hasNoParity() {
			require.NoError(t, port.SetMode(&serial.Mode{BaudRate: 9600, Parity: serial.EvenParity, StopBits: serial.TwoStopBits}))
		}
		require.NoError(t, port.SetReadTimeout(0))
		for step := range strings.Lines(strings.TrimSpace(dialogue)) {
			step, _, _ = strings.Cut(step, "#")
			step, hurry := strings.CutSuffix(strings.TrimSpace(step), "!")
			send, data, _ := strings.Cut(step, "=")
			command, want := hextest.Bytes(send), []byte{}
			if strings.TrimSpace(data) != "-" {
				want = append(hextest.Bytes(data), sum(1, hextest.Bytes(data)))
			}
			_, err := port.Write(append(command, sum(0, command)))
			require.NoError(t, err)
			got := make([]byte, 32)
			n, err := port.Read(got)
			require.NoError(t, err)
			require.Equal(t, want, got[:n], step)
			if !hurry {
				time.Sleep(time.Second)
			}
		}
	})
}

// The next three tests build on the commands that libtowitoko sends.

func TestSLE4442(t *testing.T) {
	drive(t, Micro, chip.NewSLE4442(), `
		70 80 62 0F
		13 = FF FF FF FF # no power yet
		60 0F
		70 80 62 0F
		17 = A2 13 10 91 1C 23 2A 31
		72 6E 00 39 03 0F
		40 06 0F
		72 6E 01 33 03 0F
		42 00 00 00 0F
		72 6E 00 39 03 0F
		40 FF 0F
		70 64 42 31 00 00 65 0F
		13 = 06 00 00 00
		72 6E 00 39 03 0F
		40 04 0F
		72 6E 01 33 03 0F
		42 12 34 56 0F
		72 6E 00 39 03 0F
		40 FF 0F
		70 64 42 31 00 00 65 0F
		13 = 07 12 34 56
		72 6E 40 38 03 0F
		43 DE AD BE EF 0F
		61 0F
		60 0F
		70 64 42 30 40 00 65 0F
		13 = DE AD BE EF
		70 64 42 31 00 00 65 0F
		13 = 07 00 00 00`)
}

func TestSLE4428(t *testing.T) {
	drive(t, Micro, chip.NewSLE4428(), `
		60 0F
		70 A0 42 4E 00 00 80 50 0F
		1E = 01 08 0F 16 1D 24 2B 32 39 40 47 4E 55 5C 63
		73 67 6E FD F2 02 0F
		40 FE 0F
		73 67 6E FE CD 02 0F
		40 12 0F
		73 67 6E FF CD 02 0F
		40 34 0F
		73 67 6E FD F3 02 0F
		40 FF 0F
		70 A0 42 CE FD FD 80 50 0F
		12 = FF 12 34
		73 67 6E FF 73 02 0F
		41 DE AD 0F # the address rolls over without a carry
		70 A0 42 4E 00 00 80 50 0F
		10 = AD`)
}

func TestI2C(t *testing.T) {
	drive(t, Micro, chip.NewI2C(chip.Pattern(8192)), `
		60 0F
		70 80 62 0F
		13 = FF FF FF FF
		7C 64 41 A2 00 64 40 A3 0F
		03 = D3 # no acknowledgement
		7F 66 6E 1E 11 A0 0F = - # the read before a write is missing
		7C 64 42 A0 00 00 64 40 A1 0F
		03 = 43
		7E 10 = 00
		7F 66 6E 1E 11 A0 0F
		43 DE AD BE EF 0F
		7C 64 42 A0 11 00 64 40 A1 0F
		12 = BE EF 1F # the page has rolled over`)
}

func TestWriteFraming(t *testing.T) {
	const ready, fifteen = "60 0F\n72 6E 40 38 03 0F\n", " 000102030405060708090A0B0C0D0E "
	drive(t, Micro, nil, "40 55 0F = -\n"+ready+"4E"+fifteen+"\n4E"+fifteen+"0F = -\n4F"+fifteen+"0F = -\n40 55 00 = -\n1F = -")
	drive(t, KartenZwerg, nil, ready+"4E"+fifteen+"0F\n4F"+fifteen+"55\n4E"+fifteen+"= -")
	drive(t, Intern, nil, ready+"40 55 0F !\n40 55 0F = -\n40 55 0F")
}
