package scard_test

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/testutil/hextest"
	"scardgw/scard"
)

const prefix = "! U1 S-CARD "

var (
	serialNumber = hextest.Bytes("80 10 00 00 08")
	selectByName = hextest.Bytes("00 A4 04 00 07 A0 00 00 00 03 10 10 00")
)

func data(apdu []byte) scard.Command { return scard.Command{Op: scard.OpData, APDU: apdu} }

var goodLines = map[string]struct {
	line string
	want scard.Command
}{
	"manual: ATR":   {"! U1 S-CARD CT_ATR\r\n", scard.Command{Op: scard.OpATR}},
	"manual: data":  {"! U1 S-CARD CT_DATA 10 8010000008\r\n", data(serialNumber)},
	"manual: ASCII": {"! U1 S-CARD ASCII CT_DATA 10 8010000008\r\n", scard.Command{Op: scard.OpData, ASCII: true, APDU: serialNumber}},
	"manual: close": {"! U1 S-CARD CT_CLOSE\r\n", scard.Command{Op: scard.OpClose}},

	"options":          {prefix + "ASCII DEBUG-ON CT_ATR", scard.Command{Op: scard.OpATR, ASCII: true, Debug: true}},
	"options reversed": {prefix + "DEBUG-ON ASCII CT_ATR", scard.Command{Op: scard.OpATR, ASCII: true, Debug: true}},
	"option twice":     {prefix + "ASCII ASCII CT_CLOSE", scard.Command{Op: scard.OpClose, ASCII: true}},
	"LF":               {prefix + "CT_ATR\n", scard.Command{Op: scard.OpATR}},
	"CR":               {prefix + "CT_ATR\r", scard.Command{Op: scard.OpATR}},
	"lower case":       {"! u1 s-card debug-on ct_data 26 00a4040007a000000003101000", scard.Command{Op: scard.OpData, Debug: true, APDU: selectByName}},
	"spaces and tabs":  {" \t!  U1\tS-CARD \t CT_DATA\t10   8010000008 \t\r\n", data(serialNumber)},
	"byte-order mark":  {"\uFEFF" + prefix + "CT_ATR", scard.Command{Op: scard.OpATR}},

	"decimal length":          {prefix + "CT_DATA 26 00A4040007A000000003101000", data(selectByName)},
	"hexadecimal length":      {prefix + "CT_DATA 1A 00A4040007A000000003101000", data(selectByName)},
	"length with 0x":          {prefix + "CT_DATA 0X1a 00A4040007A000000003101000", data(selectByName)},
	"length with a zero":      {prefix + "CT_DATA 0A 8010000008", data(serialNumber)},
	"spaces not counted":      {prefix + "CT_DATA 10 80 10 00 00 08", data(serialNumber)},
	"spaces counted":          {prefix + "CT_DATA 14 80 10 00 00 08", data(serialNumber)},
	"spaces counted in hex":   {prefix + "CT_DATA E 80 10 00 00 08", data(serialNumber)},
	"double spaces counted":   {prefix + "CT_DATA 12 8010  000008", data(serialNumber)},
	"trailing space counted":  {prefix + "CT_DATA 15 80 10 00 00 08 \r\n", data(serialNumber)},
	"only a trailing space":   {prefix + "CT_DATA 11 8010000008 \r\n", data(serialNumber)},
	"header only":             {prefix + "CT_DATA 8 00200000", data(hextest.Bytes("00 20 00 00"))},
	"Lc is not parsing's job": {prefix + "CT_DATA 12 00D6000005AA", data(hextest.Bytes("00 D6 00 00 05 AA"))},
}

var badLines = map[string]struct {
	line  string
	code  scard.Code
	cause string
}{
	"empty":               {"", 0x12, "does not start"},
	"another command":     {`! U1 getvar "appl.name"`, 0x12, "does not start"},
	"no exclamation mark": {"U1 S-CARD CT_ATR", 0x12, "does not start"},
	"Unicode look-alike":  {"! U1 \u017F-CARD CT_ATR", 0x12, "does not start"},
	"no operation":        {prefix + "ASCII", 0x12, "operation is missing"},
	"unknown operation":   {prefix + "CT_RESET", 0x12, "word 1"},
	"unknown option":      {prefix + "ASCII DEBUG-OFF CT_ATR", 0x12, "word 2"},
	"option comes last":   {prefix + "CT_ATR ASCII", 0x12, "options go before"},
	"two operations":      {prefix + "CT_CLOSE CT_ATR", 0x12, "text follows CT_CLOSE"},

	"nothing after CT_DATA": {prefix + "CT_DATA", 0x16, "needs a length"},
	"no length":             {prefix + "CT_DATA 8010000008", 0x16, "needs a length"},
	"no length, spaced":     {prefix + "CT_DATA 80 10 00 00 08", 0x16, "does not match"},
	"length in bytes":       {prefix + "CT_DATA 5 8010000008", 0x16, "10 hex digits"},
	"length one too many":   {prefix + "CT_DATA 11 8010000008", 0x16, "does not match"},
	"cut before its Le":     {prefix + "CT_DATA 10 80100000", 0x16, "does not match"},
	"negative length":       {prefix + "CT_DATA -10 8010000008", 0x16, "does not match"},
	"length that wraps":     {prefix + "CT_DATA 4294967306 8010000008", 0x16, "does not match"},
	"odd digits":            {prefix + "CT_DATA 9 801000000", 0x16, "odd number"},
	"not hex":               {prefix + "CT_DATA 10 80100O0008", 0x16, "byte 3 of the data"},
	"three bytes":           {prefix + "CT_DATA 6 801000", 0x16, "has 3 bytes"},
	"two lines":             {prefix + "CT_DATA 10 8010000008\r\n" + prefix + "CT_CLOSE", 0x16, "not hex"},
}

func TestParseAccepts(t *testing.T) {
	for name, c := range goodLines {
		t.Run(name, func(t *testing.T) {
			cmd, err := scard.Parse([]byte(c.line))
			require.NoError(t, err)
			assert.Equal(t, c.want, cmd)
		})
	}
}

func TestTheFirstSpaceMayBeMissing(t *testing.T) {
	cmd, err := scard.Parse([]byte("!U1 S-CARD CT_ATR"))
	require.NoError(t, err)
	require.Equal(t, scard.OpATR, cmd.Op)
}

func TestParseRefuses(t *testing.T) {
	for name, c := range badLines {
		t.Run(name, func(t *testing.T) {
			cmd, err := scard.Parse([]byte(c.line))
			require.ErrorContains(t, err, c.cause)
			assert.Equal(t, c.code, scard.CodeOf(err))
			assert.Empty(t, cmd.APDU)
		})
	}
}

func TestParseKeepsWhatItUnderstood(t *testing.T) {
	cmd, err := scard.Parse([]byte(prefix + "DEBUG-ON CT_DATA 3 00"))
	require.Error(t, err)
	assert.Equal(t, scard.Command{Op: scard.OpData, Debug: true}, cmd)
}

func TestParseLimits(t *testing.T) {
	largest := bytes.Repeat([]byte{0xAB}, 4+3+65535+2)
	spaced := func(apdu []byte) []byte { return fmt.Appendf(nil, "%sCT_DATA %d % X", prefix, 2*len(apdu), apdu) }

	cmd, err := scard.Parse(spaced(largest))
	require.NoError(t, err)
	assert.Equal(t, largest, cmd.APDU)
	_, err = scard.Parse(spaced(append(largest, 0)))
	assert.Equal(t, scard.CodeBadLength, scard.CodeOf(err))

	longest := fmt.Sprintf("%-*s", 256<<10, prefix+"CT_ATR")
	_, err = scard.Parse([]byte(longest + "\r\n"))
	require.NoError(t, err)
	_, err = scard.Parse([]byte(longest + " "))
	assert.Equal(t, scard.CodeBadLength, scard.CodeOf(err))
}

func TestErrorsNeverQuoteTheLine(t *testing.T) {
	for _, form := range []string{
		"%s", "! %s", "! U1 %s", prefix + "%s", prefix + "ASCII %s CT_ATR", prefix + "CT_ATR %s",
		prefix + "CT_DATA %s", prefix + "CT_DATA %s 00200000", prefix + "CT_DATA 99 0020000004%s",
		prefix + "CT_DATA 19 0020000004%s0", prefix + "CT_DATA 20 0020000004%sZZ",
	} {
		// Texts that are the same for different secrets tell nothing of them.
		_, one := scard.Parse(fmt.Appendf(nil, form, "31323334"))
		_, other := scard.Parse(fmt.Appendf(nil, form, "98765ABC"))
		require.Error(t, one, form)
		assert.EqualError(t, other, one.Error(), form)
	}
}

func TestParseSharesNoMemory(t *testing.T) {
	line := []byte(prefix + "CT_DATA 10 8010000008")
	cmd, err := scard.Parse(line)
	require.NoError(t, err)
	clear(line)
	assert.Equal(t, serialNumber, cmd.APDU)
}

func TestLineIsWhatTheSDKWrites(t *testing.T) {
	for want, cmd := range map[string]scard.Command{
		"! U1 S-CARD CT_ATR\r\n":                                {Op: scard.OpATR},
		"! U1 S-CARD ASCII DEBUG-ON CT_CLOSE\r\n":               {Op: scard.OpClose, ASCII: true, Debug: true},
		"! U1 S-CARD CT_DATA 26 00A4040007A000000003101000\r\n": data(selectByName),
	} {
		assert.Equal(t, want, string(cmd.Line()))
	}
	assert.Equal(t, "invalid", scard.Op(0).String())
}

func FuzzParse(f *testing.F) {
	for _, c := range goodLines {
		f.Add([]byte(c.line))
	}
	for _, c := range badLines {
		f.Add([]byte(c.line))
	}
	f.Fuzz(func(t *testing.T, line []byte) {
		cmd, err := scard.Parse(line)
		if err != nil {
			require.Contains(t, []scard.Code{scard.CodeBadOperation, scard.CodeBadLength}, scard.CodeOf(err))
			require.Empty(t, cmd.APDU)
			require.False(t, strings.ContainsFunc(err.Error(), func(r rune) bool { return r < ' ' || r > '~' }))
			return
		}
		require.Equal(t, cmd.Op == scard.OpData, len(cmd.APDU) >= 4)
		// The APDU is the line's own last digits, and nothing made up.
		squeezed := strings.ToUpper(strings.Join(strings.Fields(string(line)), ""))
		require.True(t, strings.HasSuffix(squeezed, fmt.Sprintf("%X", cmd.APDU)))
		again, err := scard.Parse(cmd.Line())
		require.NoError(t, err)
		require.Equal(t, cmd, again)
	})
}
