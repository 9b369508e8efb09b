package dump

import (
	"bufio"
	"encoding/binary"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/cli/remote"
	"scardgw/internal/sim/chip"
	"scardgw/internal/testutil/hextest"
	"scardgw/scard"
)

// readFrom dumps a card that answers its one Read with data and a status word.
func readFrom(t *testing.T, atr string, data []byte, sw uint16) (memory []byte, reads int, err error) {
	near, far := net.Pipe()
	commands := make(chan int)
	go func() {
		var n int
		for in := bufio.NewScanner(far); in.Scan(); {
			switch cmd, _ := scard.Parse(in.Bytes()); cmd.Op {
			case scard.OpATR:
				_, _ = far.Write(scard.AppendReply(nil, cmd, hextest.Bytes(atr), nil))
			case scard.OpData:
				n++
				_, _ = far.Write(scard.AppendReply(nil, cmd, binary.BigEndian.AppendUint16(slices.Clone(data), sw), nil))
			}
		}
		commands <- n
	}()
	session := remote.NewSession(scard.NewClient(near), "pipe", time.Minute)
	memory, err = Read(t.Context(), session, Options{})
	require.NoError(t, session.Close())
	return memory, <-commands, err
}

func TestReadWhateverTheATR(t *testing.T) {
	for atr, header := range map[string]string{
		"A2131091": "A2131091", "3B04A2131091": "A2131091", "3B044932432E": "FFFFFFFF", "3B0401020304": "01020304",
		"3B8F8001804F0CA000000306 0F 0000 00000000 67": "A2131091",
		"47504D32": "47504D32", "3BF01234": "3BF01234", "9C7F0000": "9C7F0000", // these say nothing of a size
	} {
		card := slices.Concat(hextest.Bytes(header), chip.Pattern(48))
		memory, _, err := readFrom(t, atr, card, 0x6282)
		require.NoError(t, err, atr)
		assert.Equal(t, card, memory, atr)
	}
}

func TestReadRefusesAProcessorCard(t *testing.T) {
	_, reads, err := readFrom(t, "3B021450", chip.Pattern(16), 0x6282)
	require.ErrorIs(t, err, errProcessorCard)
	assert.Zero(t, reads)

	_, _, err = readFrom(t, "3B0441117781", chip.Pattern(16), 0x6282)
	require.ErrorIs(t, err, errProcessorCard, "its file does not start with the ATR's bytes")
}

func TestARefusedReadIsNoEnd(t *testing.T) {
	_, _, err := readFrom(t, "821B1084", nil, 0x6985)
	require.ErrorIs(t, err, remote.ErrStatus)

	_, _, err = readFrom(t, "3B04A2131091", nil, 0x6E00)
	require.ErrorContains(t, err, "ACS and HID Omnikey")
}
