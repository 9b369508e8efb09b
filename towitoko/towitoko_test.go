package towitoko

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/internal/testutil/hextest"
	"scardgw/internal/testutil/transcript"
)

// The vendor's fixed sequences, each ending in its checksum.
func TestChecksum(t *testing.T) {
	for _, sequence := range []string{
		"03 07", "6A 0F B4", "6B 0F B0", "60 0F 9C", "61 0F 98", "7E 10 DA", "13 27", "10 21",
		"7C 64 41 A0 00 64 40 A1 0F 36", "7C 64 42 A0 00 00 64 40 A1 0F 0B", "70 64 42 31 00 00 65 0F 80",
		"72 6E 00 39 03 0F B5", "72 6E 01 33 03 0F F5", "40 FF 0F E4", "72 6E 01 39 03 0F A5",
		"70 A0 42 CE FD FD 80 50 0F 17", "73 67 6E FD F2 02 0F 8C", "73 67 6E FE CD 02 0F 45",
		"73 67 6E FF CD 02 0F 55", "73 67 6E FD F3 02 0F 84", "73 67 6E FE F3 02 0F B4", "73 67 6E FF F3 02 0F A4",
	} {
		b := hextest.Bytes(sequence)
		require.Equal(t, b[len(b)-1], checksum(0, b[:len(b)-1]), sequence)
		require.Equal(t, byte(0x01), checksum(0, b), "the reply's sum starts at 01")
	}
}

const (
	greeting = "= 9600 8E2\n> 6F 40 6A 0F 4C\n< 01\n> 00 01\n< 61 43 04\n"
	query    = "> 03 07\n"
)

// replay opens a micro and runs test against the rest of the dialogue. The
// bytes in these dialogues are the vendor's, or those that libtowitoko sends.
func replay(t *testing.T, dialogue string, test func(*testing.T, *Slot)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		reader, err := Open(t.Context(), transcript.New(t, greeting+dialogue))
		require.NoError(t, err)
		require.Equal(t, "CHIPDRIVE micro, firmware 43", reader.String())
		slot, err := reader.Slot(0)
		require.NoError(t, err)
		test(t, slot)
	})
}

func expectFromCard(t *testing.T, s *Slot, want string) {
	t.Helper()
	got := make([]byte, len(hextest.Bytes(want)))
	_, err := s.Receive(t.Context(), got, time.Second)
	require.NoError(t, err)
	require.Equal(t, hextest.Bytes(want), got)
}

func TestSession(t *testing.T) {
	replay(t, `
		> 6A 0F B4
		< 01
		> 60 0F 9C
		< 01
		> 80 6F 00 05 76
		> A0 6F 00 05 74
		< 3B 02 14 50
		> 6F 05 05 62 80 10 00 00 04
		< 6C 08
		> 61 0F 98
		< 01
		> 6B 0F B0
		< 01`, func(t *testing.T, s *Slot) {
		ctx := t.Context()
		require.NoError(t, s.SetLED(ctx, true))
		require.NoError(t, s.SetPower(ctx, true))
		require.NoError(t, s.Reset(ctx, true, false))
		require.NoError(t, s.Reset(ctx, false, false))
		expectFromCard(t, s, "3B 02 14 50")
		require.NoError(t, s.Send(ctx, hextest.Bytes("80 10 00 00 04"), 0))
		expectFromCard(t, s, "6C 08")
		require.Error(t, s.Send(ctx, make([]byte, 256), 0))
		require.NoError(t, s.SetPower(ctx, false))
		require.NoError(t, s.SetLED(ctx, false))
	})
}

func TestInverseConvention(t *testing.T) {
	replay(t, `
		> 6F 80 6A 0F 4A
		< 01
		= 9600 8O2
		> A0 6F 00 05 74
		< 03 59 5B FF DB 6F 69 F6 FF
		> 6F 05 05 62 FE F7 FF FF EF
		< F7 6C C7 B6 AA 99 67 FA FF F6 FF
		= 9600 8E2
		> 6F 40 6A 0F 4C
		< 01
		> 61 0F 98
		< 01`, func(t *testing.T, s *Slot) {
		require.NoError(t, s.Reset(t.Context(), false, true))
		expectFromCard(t, s, "3F 65 25 00 24 09 69 90 00")
		require.NoError(t, s.Send(t.Context(), hextest.Bytes("80 10 00 00 08"), 0))
		expectFromCard(t, s, "10 C9 1C 92 AA 66 19 A0 00 90 00")
		require.NoError(t, s.SetPower(t.Context(), false))
	})
}

func TestRate38400(t *testing.T) {
	replay(t, `
		> 6E 02 5F 00 08 18
		< 01
		= 38400 8E2
		> 6F 40 6A 0F 4C
		< 01
		> 00 01
		< 61 43 04
		> 6F 05 05 62 FE F8 80 EE 00 00 04
		< EE
		> F8 6F 04 05 66 FE F8 A1 A2 A3 A4
		< 61 04
		> F8 61 0F 98
		< 01`, func(t *testing.T, s *Slot) {
		require.NoError(t, s.SetRate(t.Context(), 38400))
		require.NoError(t, s.Send(t.Context(), hextest.Bytes("80 EE 00 00 04"), 0))
		expectFromCard(t, s, "EE")
		require.NoError(t, s.Send(t.Context(), hextest.Bytes("A1 A2 A3 A4"), 0))
		expectFromCard(t, s, "61 04")
		require.NoError(t, s.SetPower(t.Context(), false))
	})
}

func TestRate115200(t *testing.T) {
	replay(t, `
		> 6E 80 DD 00 08 24
		< 01
		= 115200 8E2
		> 04 6F 40 6A 0F DC
		< 01
		> 01 00 07
		< 61 43 04
		> 03 6F 09 05 6A FE F8 00 00 05 80 10 00 00 08 9D
		< 00 00 02 90 00 92
		> F8 02 61 0F 8C
		< 01
		> 05 6E 0B 56 02 08 A9 # back to 9600 before a reset
		< 01
		`+greeting+"> A0 6F 00 05 74", func(t *testing.T, s *Slot) {
		require.NoError(t, s.SetRate(t.Context(), 115200))
		require.NoError(t, s.Send(t.Context(), hextest.Bytes("00 00 05 80 10 00 00 08 9D"), 0))
		expectFromCard(t, s, "00 00 02 90 00 92")
		require.NoError(t, s.SetPower(t.Context(), false))
		require.NoError(t, s.Reset(t.Context(), false, false))
	})
}

func TestStatus(t *testing.T) {
	for name, tc := range map[string]struct {
		dialogue         string
		present, changed bool
	}{
		"card":                    {query + "< 43 85", true, false},
		"new card":                {query + "< C3 84", true, true},
		"no card":                 {query + "< 03 05", false, false},
		"unanswered, asked again": {query + query + "< 43 85", true, false},
		"wrong checksum is doubt": {query + "< 43 86\n" + query + "< 43 85", true, true},
		"parity error is doubt":   {query + "! 43 85\n" + query + "< 43 85", true, true},
		"cut reply is doubt":      {query + "< 43\n" + query + "< 43 85", true, true},
	} {
		t.Run(name, func(t *testing.T) {
			replay(t, "> A0 6F 00 05 74\n< 3B 00\n"+tc.dialogue, func(t *testing.T, s *Slot) {
				require.NoError(t, s.Reset(t.Context(), false, false))
				expectFromCard(t, s, "3B 00")
				present, changed, err := s.Status(t.Context())
				require.NoError(t, err)
				require.Equal(t, []bool{tc.present, tc.changed}, []bool{present, changed})
			})
		})
	}
}

func TestUnansweredStatusIsDoubtForAMemoryCard(t *testing.T) {
	replay(t, query+query+"< 43 85", func(t *testing.T, s *Slot) {
		_, changed, err := s.Status(t.Context())
		require.NoError(t, err)
		require.True(t, changed)
	})
}

func TestUnansweredStatusIsDoubtAfterALongPause(t *testing.T) {
	replay(t, "> A0 6F 00 05 74\n< 3B 00\n"+query+query+"< 43 85", func(t *testing.T, s *Slot) {
		require.NoError(t, s.Reset(t.Context(), false, false))
		expectFromCard(t, s, "3B 00")
		time.Sleep(time.Second)
		_, changed, err := s.Status(t.Context())
		require.NoError(t, err)
		require.True(t, changed)
	})
}

func TestWrongAcknowledgement(t *testing.T) {
	replay(t, "> 60 0F 9C\n< 00\n> 60 0F 9C\n< 03", func(t *testing.T, s *Slot) {
		require.ErrorIs(t, s.SetPower(t.Context(), true), ErrUnreachable)
	})
}

func TestParseModel(t *testing.T) {
	for name, want := range map[string]Model{"micro": Micro, "Extern II": Twin, "TWIN": Twin, "kartenzwerg-2": KartenZwerg2} {
		got, err := ParseModel(name)
		require.NoError(t, err)
		require.Equal(t, want, got)
	}
	_, err := ParseModel("mini")
	require.ErrorContains(t, err, `"mini"; the models are micro, extern,`)
}
