package gemcore

import (
	"bytes"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/internal/serialport/wire"
	"scardgw/internal/testutil/hextest"
)

func FuzzDecodeBlock(f *testing.F) {
	for _, seed := range []string{"24 E0 00 C4", "24 81 00 A5", "24 00 05 00 3B 02 14 50 5C", "24 00 00 24", "24 00 FF", ""} {
		f.Add(hextest.Bytes(seed))
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		if b, err := decodeBlock(frame); err == nil {
			require.Equal(t, frame, buildFrame(b.data, nadToHost, b.pcb))
			require.Equal(t, b.pcb&pcbR == 0, len(b.data) > 0, "only an I-block has data, and it always does")
		}
	})
}

func FuzzDecodeTLP(f *testing.F) {
	for _, seed := range []string{"60014D2C\x03", "E000E0\x03", "600060\x03", "60014d2c\x03", "60\x03", ""} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		if message, err := decodeTLP(frame); err == nil {
			kind := byte(tlpACK)
			if len(message) == 0 {
				kind = tlpNACK
			}
			require.Equal(t, bytes.ToUpper(frame), encodeTLP(kind, message))
		}
	})
}

// FuzzExchange answers each of the host's messages with the next part of the
// input. Whatever comes, the exchange ends, and a reply is one that was sent.
func FuzzExchange(f *testing.F) {
	f.Add(hextest.Bytes("24 81 00 A5 7C 24 81 00 A5 7C 24 00 03 00 90 00 B7"), false)
	f.Add([]byte("E000E0\x03|E000E0\x03|6003009000F3\x03"), true)
	f.Fuzz(func(t *testing.T, input []byte, useTLP bool) {
		synctest.Test(t, func(t *testing.T) {
			answers, writes := bytes.Split(input, []byte("|")), 0
			line := wire.New(&stubPort{respond: func([]byte) []byte {
				writes++
				if writes > len(answers) {
					return nil
				}
				return answers[writes-1]
			}})
			l := &commandLayer{line: line, transport: &gbp{line: line}, isSynced: true}
			if useTLP {
				l.transport = &tlp{line: line}
			}
			require.NoError(t, l.setPort(defaultRate))
			r, err := l.call(t.Context(), request{command: hextest.Bytes("15 00 44 00 00"), silenceLimit: silenceLimit{time.Second, 3}})
			require.LessOrEqual(t, writes, maxBadFrames+3)
			if err != nil {
				return
			}
			message := append([]byte{byte(r.status)}, r.data...)
			if useTLP {
				require.Equal(t, encodeTLP(tlpACK, message), bytes.ToUpper(answers[writes-1]))
			} else {
				require.Equal(t, buildFrame(message, nadToHost, 0), answers[writes-1])
			}
		})
	})
}
