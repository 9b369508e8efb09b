package script_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/cli/script"
	"scardgw/internal/testutil/hextest"
)

var h = hextest.Bytes

func TestHexAsPeopleWriteIt(t *testing.T) {
	for _, text := range []string{
		"00A4000C", "00a4000c", " 00 A4\t00\n0C ", "00:a4:00:0c", "00-A4-00-0C", "00A4 000C",
		"0x00A4000C", "0x00, 0XA4, 0x00, 0x0c,", "0x0 0xA4 0x0 0xC", "00\u00A0A4\u200B00\u202F0C",
	} {
		got, err := script.Hex(text)
		require.NoError(t, err, text)
		assert.Equal(t, h("00 A4 00 0C"), got, text)
	}
}

func TestHexMistakes(t *testing.T) {
	for text, want := range map[string]string{
		"00 A4 0O":     `'O' in byte 3 is not a hex digit`,
		"00A4\x1B":     `'\x1b' in byte 3 is not a hex digit`,
		"00 0x":        `'x' in byte 2 is not a hex digit`,
		"００":           `'０' in byte 1 is not a hex digit`,
		"00 A4 0 0":    "the group that starts at byte 3 has an odd number of hex digits (1)",
		"00 313 23334": "the group that starts at byte 2 has an odd number of hex digits (3)",
		"00\uFFFDA4":   "a character is in a legacy code page; remove it, or save the text as UTF-8",
	} {
		_, err := script.Hex(text)
		assert.EqualError(t, err, want)
	}
}

func TestParse(t *testing.T) {
	steps, err := script.Parse(`#!/usr/bin/scriptor
  Reset
# neither reset nor exit happens in a comment, and it does not continue \
00a4000c023f00   # select

00 D6 00 00 03 \
	# a comment inside a command
	01 \  # and one after the backslash
	0203
00B00000\
08
EXIT # done
nothing here is read
`, script.Strict)
	require.NoError(t, err)
	assert.Equal(t, []script.Step{
		{Line: 2, Reset: true},
		{Line: 4, APDU: h("00 A4 00 0C 02 3F 00")},
		{Line: 6, APDU: h("00 D6 00 00 03 01 02 03")},
		{Line: 10, APDU: h("00 B0 00 00 08")},
	}, steps)
}

func TestParseNamesTheLineOfEachMistake(t *testing.T) {
	for text, want := range map[string][]string{
		"reset\nrest":                     {`line 2: 'r' in byte 1 is not a hex digit; a line holds hex, "reset"`},
		"reset now":                       {"line 1: 'r'"},
		"00 B0 00\nreset\n00 B0 00 00 0":  {"line 1: a command has 4 to 65544 bytes, and this one has 3", "line 3: the group"},
		"\n00 D6 00 00 03 \\\n01 02":      {"line 2: the length byte Lc says 3, but the number of bytes after it is 2"},
		"00 D6 00 00 00 01 00 AA":         {"line 1: the length byte Lc says 256, but the number of bytes after it is 1"},
		"00 D6 00 00 02 \\\n0G \\\n01":    {"line 2: 'G'"},
		"00 B0 \\ 00 00 08":               {`line 1: '\\'`},
		"reset\n00 20 00 00 \\\n":         {"line 2: the command is continued"},
		"00 20 00 00 \\\nreset\n00200000": {"line 1: the command is continued"},
		"00 20 00 00 \\\nexit":            {"line 1: the command is continued"},
		"# only this\n":                   {"there is no command"},
	} {
		steps, err := script.Parse(text, script.Strict)
		require.Error(t, err, text)
		assert.Empty(t, steps, text)
		lines := strings.Split(err.Error(), "\n")
		require.Len(t, lines, len(want), err)
		for i := range want {
			assert.Contains(t, lines[i], want[i])
		}
	}
}

func TestParseGivesUpOnAFileThatIsNoScript(t *testing.T) {
	_, err := script.Parse(strings.Repeat("text\n", 1000), script.Strict)
	require.ErrorContains(t, err, "the rest was not checked")
	assert.Equal(t, 10, strings.Count(err.Error(), "\n"))
}

func TestLaxChecksOnlyTheSize(t *testing.T) {
	_, err := script.Parse("00 D6 00 00 03 01", script.Lax)
	require.NoError(t, err)
	for _, size := range []int{3, 65545} {
		_, err = script.Parse(strings.Repeat("00", size), script.Lax)
		assert.ErrorContains(t, err, "a command has 4 to 65544 bytes")
	}
}

func TestFromArgs(t *testing.T) {
	for _, c := range []struct {
		args   string // split at "|"
		checks script.Checks
		want   string // the APDUs, likewise
		err    string
	}{
		{args: "8010000008", want: "8010000008"},
		{args: "80|10|00|00|08", want: "8010000008"},
		{args: "80100000|08", want: "8010000008"},
		{args: "00A40400|07|A0000000031010|00", want: "00A4040007A000000003101000"},
		{args: "00A4040007|A0000000031010", want: "00A4040007A0000000031010"},
		{args: "00A4000C023F00|00B0000008", want: "00A4000C023F00|00B0000008"},
		{args: "00 20 00 00|00 B0 00 00 08|8010000008", want: "00200000|00B0000008|8010000008"},
		{args: "0020000004|31323334", err: "fit both"},
		{args: "0020000004|31323334", checks: script.Lax, err: "fit both"},
		{args: "00A4000C023F00|00|B0|00|00|08", err: "neither one command nor one command each"},
		{args: "00A4000C033F00|00B0000008", err: "argument 1: the length byte Lc says 3"},
		{args: "00|D6|00|00|03|01", err: "Lc says 3"},
		{args: "00|D6|00|00|03|01", checks: script.Lax, want: "00D600000301"},
		{args: "00D600000301|00B0000008", checks: script.Lax, want: "00D600000301|00B0000008"},
		{args: "80|10|00", err: "this one has 3"},
		{args: "00200000|", err: "argument 2 holds no hex digits"},
		{args: "80|1", err: "argument 2: the group"},
	} {
		steps, err := script.FromArgs(strings.Split(c.args, "|"), c.checks)
		if c.err != "" {
			assert.ErrorContains(t, err, c.err, c.args)
			continue
		}
		var want []script.Step
		for apdu := range strings.SplitSeq(c.want, "|") {
			want = append(want, script.Step{APDU: h(apdu)})
		}
		assert.NoError(t, err, c.args)
		assert.Equal(t, want, steps, c.args)
	}
}

func TestPastedATRs(t *testing.T) {
	const short, long = "3B 02 14 50", "3B 7D 96 00 00 80 31 80 65 B0 83 11 17 D6 83 00 90 00"
	for text, want := range map[string]string{
		"3b021450":                                                  short,
		"ATR: 3B 02 14 50":                                          short,
		"  atr = 3B021450\r\n":                                      short,
		"ATR:3B:02:14:50":                                           short,
		"ATR\u00A03B\u00A002\u00A014\u00A050":                       short,
		"ATR: 3B 02 14 50 (T=0)":                                    short,
		"The ATR is 3Bh 02h 14h 50h.":                               short,
		"00000042 Card ATR: 3B 02 14 50 ":                           short,
		"< OK: 3B 02 14 50 ":                                        short,
		"[+] ISO7816-3 ATR : 3B 02 14 50":                           short,
		`atr = "3b:02:14:50";`:                                      short,
		`"ATR"=hex:3b,02,14,50`:                                     short,
		`{"atr": "3B021450", "oddities": []}`:                       short,
		"https://atr.example/parse?ATR=3B021450":                    short,
		"byte[] atr = {0x3B, 0x2, 0x14, (byte)0x50};":               short,
		"[59, 2, 20, 80]":                                           short,
		"ATR: [59, 2, 20, 80]":                                      short,
		"[3B, 02, 14, 50]":                                          short,
		`b';\x02\x14P'`:                                             short,
		"ATR: 0xa2 0x13 0x10 0x91\nProtocol Type: S 10":             "A2 13 10 91",
		"Using reader with a card: ACS ACR38U 00 00\n3b:02:14:50\n": short,
		"Reader 0: Gemalto (3B021451) 00 00\n  Card state: Card inserted,\n  ATR: 3B 02 14 50\n\nATR: 3B 02 14 50\n+ TS = 3B --> Direct Convention": short,
		"ATR: " + long + "\n+ TS = 3B": long,
		"D[0000]  3B 7D 96 00 00 80 31 80  65 B0 83 11 17 D6 83 00   ;}....1.e.......\nD[0010]  90 00      ..\nOK":                         long,
		"---    ATR:\n        3b 7d 96 00 00 80 31 80  65 b0 83 11 17 d6 83 00   ;}....1.e.......\n        90 00                     ..\n": long,
	} {
		got, err := script.ATR(text)
		require.NoError(t, err, text)
		assert.Equal(t, h(want), got, text)
	}
}

func TestAMistypedATRIsNotShortened(t *testing.T) {
	for text, want := range map[string]string{
		"ATR: 3B 02 14 5O":       "'O' in byte 4",
		"3B 02 14 5":             "odd number",
		"ATR: 3B 02 1 50":        "odd number",
		"ATR: 3X:02:3B:00":       "'X' in byte 1",
		"ATR: 3X 02 3B 00":       "'X' in byte 1",
		"0x3B, 0x02, 0x1G, 0x50": "'G' in byte 3",
	} {
		_, err := script.ATR(text)
		assert.ErrorContains(t, err, want, text)
	}
}

// BenchmarkATRInALongLine shows linear time: the MB/s should not fall with the size.
func BenchmarkATRInALongLine(b *testing.B) {
	for name, unit := range map[string]string{"runs": "00 x ", "comments": "/*(byte)"} {
		for _, size := range []int{10_000, 100_000} {
			b.Run(fmt.Sprintf("%s/%d", name, size), func(b *testing.B) {
				line := strings.Repeat(unit, size/len(unit))
				b.SetBytes(int64(size))
				for b.Loop() {
					_, _ = script.ATR(line)
				}
			})
		}
	}
}
