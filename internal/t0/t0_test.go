package t0_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/internal/fault"
	"scardgw/internal/t0"
	"scardgw/internal/testutil/hextest"
	"scardgw/internal/testutil/transcript"
)

func transmit(t *testing.T, apdu, dialogue string) ([]byte, error) {
	line := t0.Line{Link: transcript.New(t, dialogue), Wait: time.Second}
	return t0.Transmit(t.Context(), line.Exchange, hextest.Bytes(apdu))
}

func aa(n int) string { return strings.Repeat("AA", n) }

func TestTransmit(t *testing.T) {
	for name, tc := range map[string]struct{ apdu, dialogue, want string }{
		"case 1 gets P3 00":   {"00 44 00 00", "> 00 44 00 00 00\n< 90 00", "9000"},
		"case 1 acknowledged": {"00 44 00 00", "> 00 44 00 00 00\n< 44 90 00", "9000"},
		// The next three are as libtowitoko exchanges them.
		"case 2":            {"8010000008", "> 80 10 00 00 08\n< 10 C9 1C 92 AA 66 19 A0 00 90 00", "C91C92AA6619A000 9000"},
		"6Cxx passes":       {"8010000004", "> 80 10 00 00 04\n< 6C 08", "6C08"},
		"case 3, with 61xx": {"80EE000004A1A2A3A4", "> 80 EE 00 00 04\n< EE\n> A1 A2 A3 A4\n< 61 04", "6104"},

		"case 4 goes without Le":   {"80EE000001A100", "> 80 EE 00 00 01\n< EE\n> A1\n< 61 01", "6101"},
		"P3 00 is 256":             {"00B0000000", "> 00 B0 00 00 00\n< B0" + aa(256) + "9000", aa(256) + "9000"},
		"refused before data":      {"00D6000001A1", "> 00 D6 00 00 01\n< 69 82", "6982"},
		"byte-wise out":            {"00D6000003A1A2A3", "> 00 D6 00 00 03\n< 29\n> A1\n< 60 D6\n> A2 A3\n< 90 00", "9000"},
		"byte-wise in":             {"00B0000003", "> 00 B0 00 00 03\n< 4F 60 4F 90 60 B0 61 90 00", "609061 9000"},
		"old acknowledgements out": {"00D6000003A1A2A3", "> 00 D6 00 00 03\n< 28\n> A1\n< D7\n> A2 A3\n< 90 00", "9000"},
		"old acknowledgements in":  {"00B0000003", "> 00 B0 00 00 03\n< 4E 01 B1 02 03 90 00", "010203 9000"},
		"odd INS":                  {"00B1000002", "> 00 B1 00 00 02\n< 4E 01 B1 02 90 00", "0102 9000"},
		"stops early":              {"00B0000003", "> 00 B0 00 00 03\n< 4F 01 62 82", "01 6282"},
		"many NULL bytes":          {"00440000", "> 00 44 00 00 00\n<" + strings.Repeat("60", 2000) + "90 00", "9000"},
		"extended Le": {"00B00000 000102", "> 00 B0 00 00 00\n< B0" + aa(256) + "61 10\n> 00 C0 00 00 02\n< C0 01 02 61 0E",
			aa(256) + "0102 610E"},
		"extended with short data": {"81EE0000 000001 A1 0000", "> 81 EE 00 00 01\n< EE\n> A1\n< 61 01\n> 01 C0 00 00 01\n< C0 A1 90 00", "A1 9000"},
		"GET RESPONSE in the command's class": {"80CA0000 000200",
			"> 80 CA 00 00 00\n< 61 01\n> 00 C0 00 00 01\n< 6E 00\n> 80 C0 00 00 01\n< C0 A1 90 00", "A1 9000"},
		"GET RESPONSE in no class": {"00CA0000 000200", "> 00 CA 00 00 00\n< 61 01\n> 00 C0 00 00 01\n< 6D 00", "6101"},
		"ENVELOPE": {"00D60000 000100" + aa(256), "> 00 C2 00 00 FF\n< C2\n> 00D60000 000100" + aa(248) + "\n< 90 00\n" +
			"> 00 C2 00 00 08\n< C2\n>" + aa(8) + "\n< 90 00\n> 00 C2 00 00 00\n< 65 81", "6581"},
		"ENVELOPE unknown":              {"00D60000 000100" + aa(256), "> 00 C2 00 00 FF\n< 6D 00", "6D00"},
		"GET RESPONSE without progress": {"00B00000 000200", "> 00 B0 00 00 00\n< 61 00\n> 00 C0 00 00 00\n< 61 00", "6100"},
	} {
		t.Run(name, func(t *testing.T) {
			response, err := transmit(t, tc.apdu, tc.dialogue)
			require.NoError(t, err)
			require.Equal(t, hextest.Bytes(tc.want), response)
		})
	}
}

func TestFailures(t *testing.T) {
	for reply, cause := range map[string]string{
		"":        "silent for 1s where a procedure byte was due",
		"< 42":    "invalid T=0 procedure byte",
		"< B0 01": "where data was due",
		"< 90":    "where SW2 was due",
		"! 90 00": "parity",
	} {
		_, err := transmit(t, "00B0000002", "> 00 B0 00 00 02\n"+reply)
		require.ErrorContains(t, err, cause)
	}
}

func TestUnaskedDataIsNoStatusWord(t *testing.T) {
	_, err := transmit(t, "00B00000", "> 00 B0 00 00 00\n< B0 6F 5A 84 07")
	require.ErrorContains(t, err, "is Le missing?")
}

func TestBadLcSendsNothing(t *testing.T) {
	for _, apdu := range []string{"00D6000003A1", "00D6000001A1A2A3", "00D600000000"} {
		_, err := transmit(t, apdu, "")
		require.ErrorIs(t, err, fault.ErrBadAPDU)
	}
}

func TestLaterPartIsNeverCalledUnsent(t *testing.T) {
	exchange := func(_ context.Context, tpdu t0.TPDU) ([]byte, error) {
		if tpdu.Header[1] == 0xB0 {
			return []byte{0x61, 0x00}, nil
		}
		return nil, fmt.Errorf("%w: %w", fault.ErrNotSent, fault.ErrNoCard)
	}
	_, err := t0.Transmit(t.Context(), exchange, hextest.Bytes("00B00000000200"))
	require.ErrorContains(t, err, "no card")
	require.NotErrorIs(t, err, fault.ErrNotSent)
}

// stalling is a card that sends NULL bytes for ever.
type stalling struct{}

func (stalling) Send(context.Context, []byte) error { return nil }

func (stalling) Receive(_ context.Context, p []byte, wait time.Duration) (int, error) {
	time.Sleep(wait / 2)
	return copy(p, []byte{0x60}), nil
}

func TestNullBytesAreBoundedByTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		_, err := t0.Line{Link: stalling{}, Wait: time.Second}.Exchange(ctx, t0.TPDU{})
		require.ErrorIs(t, err, context.DeadlineExceeded)
	})
}
