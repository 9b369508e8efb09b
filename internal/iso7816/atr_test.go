package iso7816_test

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/iso7816"
	"scardgw/internal/testutil/hextest"
)

type (
	atr       = iso7816.ATR
	protocols = []iso7816.Protocol
)

var h = hextest.Bytes

func parsed(t *testing.T, raw string) atr {
	t.Helper()
	a, err := iso7816.ParseATR(h(raw))
	require.NoError(t, err)
	return a
}

// atrs says how each ATR differs from the defaults of a T=0 card.
var atrs = map[string]struct {
	raw   string
	sound bool
	edit  func(*atr)
}{
	"shortest": {"3B 00", true, func(*atr) {}},
	"inverse":  {"3F 00", true, func(a *atr) { a.Inverse = true }},
	"Zebra's example, without TCK": {"3B E3 00 FF 91 81 71 26 44 00 54 54 54", false, func(a *atr) {
		a.Protocols, a.Specific, a.ExtraGuard = protocols{1}, &iso7816.Specific{Protocol: 1}, 255
		a.IFSC, a.BWI, a.CWI, a.Historical, a.Check = 38, 4, 4, []byte("TTT"), iso7816.CheckMissing
	}},
	"T=0 has no TCK": {"3B 02 14 50", true, func(a *atr) { a.Historical = h("14 50") }},
	"spare byte":     {"3B 02 14 50 11", true, func(a *atr) { a.Raw, a.Historical = h("3B 02 14 50"), h("14 50") }},
	"short":          {"3B 04 60 89", false, func(a *atr) { a.Historical, a.Short = h("60 89"), true }},
	"wrong TCK": {"3B 86 80 01 06 75 77 81 02 8F 00", false, func(a *atr) {
		a.Protocols, a.Historical, a.Check = protocols{0, 1}, h("06 75 77 81 02 8F"), iso7816.CheckWrong
	}},
	"TA3 of T=15 is no IFSC": {"3B 80 81 1F 07 19", true, func(a *atr) {
		a.Protocols, a.Classes, a.Check = protocols{1}, 7, iso7816.CheckGood
	}},
	"specific mode": {"3B F0 12 00 FF 91 81 B1 7C 45 1F 03 99", true, func(a *atr) {
		a.Protocols, a.Specific, a.Speed, a.ExtraGuard = protocols{1}, &iso7816.Specific{Protocol: 1}, 0x12, 255
		a.IFSC, a.BWI, a.CWI, a.Classes, a.Check = 124, 4, 5, 3, iso7816.CheckGood
	}},
	"implicit and changeable": {"3B 90 18 10 10", true, func(a *atr) {
		a.Speed, a.Specific = 0x18, &iso7816.Specific{Implicit: true, Changeable: true}
	}},
	"IFSC FF": {"3B 80 81 11 FF EF", true, func(a *atr) { a.Protocols, a.IFSC, a.Check = protocols{1}, 254, iso7816.CheckGood }},
	"IFSC 00": {"3B 80 81 11 00 10", true, func(a *atr) { a.Protocols, a.Check = protocols{1}, iso7816.CheckGood }},
	"only the first TA of T=1 counts": {"3B 80 81 91 40 11 FE 3F", true, func(a *atr) {
		a.Protocols, a.IFSC, a.Check = protocols{1}, 64, iso7816.CheckGood
	}},
	"CRC and a reserved BWI": {"3B 80 81 61 F2 01 93", true, func(a *atr) {
		a.Protocols, a.BWI, a.CWI, a.CRC, a.Check = protocols{1}, 9, 2, true, iso7816.CheckGood
	}},
	"WI":                {"3B 80 40 20", true, func(a *atr) { a.WI = 32 }},
	"WI 00 is reserved": {"3B 80 40 00", true, func(*atr) {}},
	"T=15 asks for TCK": {"3B 80 80 1F 42 5D", true, func(a *atr) { a.Classes, a.Check = 2, iso7816.CheckGood }},
}

func TestParseATR(t *testing.T) {
	for name, c := range atrs {
		t.Run(name, func(t *testing.T) {
			want := atr{Raw: h(c.raw), Protocols: protocols{0}, Speed: 0x11, WI: 10, IFSC: 32, BWI: 4, CWI: 13, Historical: []byte{}}
			c.edit(&want)
			got := parsed(t, c.raw)
			assert.Equal(t, want, got)
			assert.Equal(t, c.sound, got.Sound())
		})
	}
}

var brokenATRs = map[string]string{
	"":                                     "empty",
	"3B":                                   "interface bytes",
	"03 00":                                "starts with 03",
	"A2 13 10 91":                          "starts with A2",
	"3B 10":                                "interface bytes",
	"3B 80":                                "interface bytes",
	"3B E3 00 FF 91 81 71 26 44":           "interface bytes",
	"3B" + strings.Repeat("80", 40):        "interface bytes",
	"3B" + strings.Repeat("80", 32) + "00": "longer than 33",
}

func TestParseATRRefuses(t *testing.T) {
	for raw, want := range brokenATRs {
		_, err := iso7816.ParseATR(h(raw))
		assert.ErrorContains(t, err, want, raw)
	}
	assert.Len(t, parsed(t, "3B"+strings.Repeat("80", 31)+"00 AA AA").Raw, iso7816.MaxATR)
}

func TestCompleteOnlyAtTheLastByte(t *testing.T) {
	for _, whole := range []string{"3B 00", "3B 02 14 50", "3B 80 81 1F 07 19", "3B F0 12 00 FF 91 81 B1 7C 45 1F 03 99"} {
		raw := h(whole)
		for n := range len(raw) + 1 {
			assert.Equal(t, n == len(raw), iso7816.Complete(raw[:n]), "% X", raw[:n])
		}
	}
}

func TestProtocolChoice(t *testing.T) {
	for _, c := range []struct {
		name, raw       string
		initial, chosen iso7816.Protocol
		speed           iso7816.Speed
		ok              bool
	}{
		{"none named", "3B 00", 0, 0, 0x11, true},
		{"the first offered", "3B 90 18 80 01 09", 0, 0, 0x11, true},
		{"another by PPS", "3B 80 8E 01 0F", 14, 1, 0x11, true},
		{"none supported", "3B 80 0E 8E", 14, 14, 0x11, false},
		{"specific", "3B F0 12 00 FF 91 81 B1 7C 45 1F 03 99", 1, 1, 0x12, true},
		{"specific, not the first", "3B 80 90 01 01 10", 1, 1, 0x11, true},
		{"specific and implicit", "3B 90 18 10 10", 0, 0, 0x11, true},
		{"specific, so no PPS", "3B 80 91 0E 01 1E", 14, 14, 0x11, false},
	} {
		a := parsed(t, c.raw)
		initial, speed := a.Initial()
		chosen, ok := a.Choose()
		assert.Equal(t, c.initial, initial, c.name)
		assert.Equal(t, c.speed, speed, c.name)
		assert.Equal(t, c.chosen, chosen, c.name)
		assert.Equal(t, c.ok, ok, c.name)
	}
	assert.Equal(t, "T=1", iso7816.T1.String())
}

func FuzzParseATR(f *testing.F) {
	for _, c := range atrs {
		f.Add(h(c.raw))
	}
	for raw := range brokenATRs {
		f.Add(h(raw))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		complete := iso7816.Complete(raw)
		a, err := iso7816.ParseATR(raw)
		if err != nil {
			return
		}
		require.True(t, bytes.HasPrefix(raw, a.Raw))
		require.LessOrEqual(t, len(a.Raw), iso7816.MaxATR)
		require.Equal(t, complete, !a.Short && a.Check != iso7816.CheckMissing)
		require.NotEmpty(t, a.Protocols)
		require.True(t, a.IFSC >= 1 && a.IFSC <= 254)
		for _, rate := range []int{9600, 115200} {
			require.Positive(t, min(a.WorkWait(), a.BlockWait(rate), a.CharWait(rate)))
		}

		// Whatever follows a complete ATR changes nothing.
		same := a.Raw
		if complete {
			same = slices.Concat(a.Raw, []byte{0xFF, 0x81})
		}
		again, err := iso7816.ParseATR(same)
		require.NoError(t, err)
		require.Equal(t, a, again)
	})
}
