package stream

import (
	"encoding/binary"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// printed returns all that a stream sends to the printer, and the count of Embedded tokens.
func printed(in string, size int) (text string, embedded int) {
	var all []byte
	for _, token := range tokensOf(withPrinter, in, size) {
		switch token.Kind {
		case Command:
		case Embedded:
			embedded++
		default:
			all = append(all, token.Bytes...)
		}
	}
	return string(all), embedded
}

func TestAnAPDUIsMaskedAfterItsFifthByte(t *testing.T) {
	for line, want := range map[string]string{
		"S-CARD CT_DATA 18 002000000431323334":                "S-CARD CT_DATA 18 0020000004********",
		"s-card\tascii  DEBUG-ON ct_data\t12  a020000102ffff": "s-card\tascii  DEBUG-ON ct_data\t12  a020000102****",
		"S-CARD CT_DATA 20 80 20 00 00 02 12 34":              "S-CARD CT_DATA 20 80 20 00 00 02 ** **",
		"S-CARD CT_DATA 0x0E 00200000021234":                  "S-CARD CT_DATA 0x0E 00200000******",
		"S-CARD CT_DATA 0x12 002000000431323334":              "S-CARD CT_DATA 0x12 0020000004********",
		"S-CARD CT_DATA 99 00200000021234":                    "S-CARD CT_DATA 99 0020000002****",
		"S-CARD CT_DATA 1000 00200000021234":                  "S-CARD CT_DATA 1000 0020000002****",
		"S-CARD CT_DATA 00200000021234":                       "S-CARD CT_DATA 0020000002****",
		"S-CARD CT_DATA 00 20 00 00 02 12 34":                 "S-CARD CT_DATA 00 20 00 00 02 ** **",
		"S-CARD CT_DATA FF 20 00 00 02 12 34":                 "S-CARD CT_DATA FF 20 00 00 02 ** **",
		"S-CARD CT_DATA 8020 0000 0212 34":                    "S-CARD CT_DATA 8020 0000 02** **",
		"S-CARD CT_DATA 20 00:20:00:00:02:1O:34":              "S-CARD CT_DATA 20 00:20:00:00:02:*O:**",
		"SS-CARD CCT_DATA 14 \"00200000021234\"":              "SS-CARD CCT_DATA 14 \"0020000002****\"",
	} {
		for _, around := range [][2]string{
			{"! U2 ", "\r\n12"}, {"U1 ", "\n12"}, {"Total! U1 ", "\r12"}, {"CG 99 99 0 0 ! U1 ", "\n"}, {header + "TEXT 4 0 0 0 ! U1 ", "\nFEED"},
			{"^XA^FD! U1 ", "^FS^FO10,10^XZ"}, {"@PJL ECHO ", "\n"}, {"! U1 getvar ", "\n"},
		} {
			in := around[0] + line + around[1]
			masked := around[0] + want + around[1]
			for in, masked := range map[string]string{
				in + "\n" + in: masked + "\n" + masked,
				"\x1b@" + wide(binary.LittleEndian, in+"\n"+in): "\x1b@" + wide(binary.LittleEndian, masked+"\n"+masked),
				"\x1b@" + wide(binary.BigEndian, in+"\n"+in):    "\x1b@" + wide(binary.BigEndian, masked+"\n"+masked),
			} {
				for _, size := range []int{1, 7, 1000} {
					text, embedded := printed(in, size)
					require.Equal(t, masked, text)
					require.Equal(t, 2, embedded, "%q", in)
				}
			}
		}
	}
}

func TestMaskingGoesOnAcrossTokens(t *testing.T) {
	for in, want := range map[string]string{
		"x S-CARD CT_DATA 14 002000000212\x1bh34\n":      "x S-CARD CT_DATA 14 0020000002**\x1bh**\n",
		`{}{"a":"S-CARD CT_DATA 12 002000000112","b":3}`: `{}{"a":"S-CARD CT_DATA 12 0020000001**","b":3}`,
	} {
		text, embedded := printed(in, 1000)
		assert.Equal(t, want, text)
		assert.Equal(t, 1, embedded)
	}
}

func TestOtherDataIsNotMasked(t *testing.T) {
	for _, in := range []string{
		"PRODUCT_DATA 0034012345000000\n", "BUSINESS-CARD\nCONTACT_DATA 0034012345000000\n",
		"^XA^FDBUSINESS-CARD^FS^FDCONTACT_DATA 0034012345000000^FS^XZ", "U1 S-CARD CT_DATA 10 00B0000010\n0034012345000000",
	} {
		text, embedded := printed(in, 1000)
		assert.Equal(t, in, text)
		assert.Zero(t, embedded)
	}
}

func TestMaskingHoldsNothingBackAndLeavesTheInputAlone(t *testing.T) {
	const line = "x! U1 S-CARD CT_DATA 14 00200000021"
	in := []byte(line)
	r := newTranscript(withPrinter)
	r.Scan(in)
	assert.Equal(t, "x! U1 S-CARD CT_DATA 14 0020000002*", r.text.String())
	assert.Equal(t, line, string(in))
	r.Silence()
	r.send("234\n")
	assert.Equal(t, "x! U1 S-CARD CT_DATA 14 0020000002****\n", r.text.String())
}

func TestNoRandomJobLeaksThePINAfterIt(t *testing.T) {
	const pin = "3733393135383236"
	source := rand.NewChaCha8([32]byte{20})
	random := rand.New(source)
	hidden := 0
	for range 3000 {
		job := make([]byte, 1+random.IntN(8<<10))
		_, _ = source.Read(job)
		text, embedded := printed(string(job)+"\r\n! U1 S-CARD CT_DATA 26 0020000008"+pin+"\r\n", 1+random.IntN(2000))
		require.NotContains(t, text, pin[:6])
		require.NotContains(t, text, pin[10:])
		if strings.Contains(text, "CT_DATA") {
			require.True(t, strings.HasSuffix(text, "0020000008****************\r\n"))
			require.Equal(t, 1, embedded)
			hidden++
		}
	}
	assert.Positive(t, hidden, "some jobs must hide the line from the tracker, or this proves nothing")
	t.Logf("%d lines were taken for print data", hidden)
}
