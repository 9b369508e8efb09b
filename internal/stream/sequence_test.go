package stream

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// wholeSequences are what a printer takes as complete without a line end.
var wholeSequences = []string{
	"\f", "\x18", "\a", "\b", "\f\x00\x04",
	// CPCL and PJL
	"\x1bV", "\x1bv", "\x1bN", "\x1bi", "\x1bp", "\x1bJRU", "\x1bJWaccNVMU", "\x1b}R1", "\x1b}W1~", "\x1b%-12345X", "\x1bE",
	// ESC/POS
	"\x1b@", "\x1b2", "\x1bV1", "\x1bE1", "\x1ba1", "\x1b!0", "\x1b! ", "\x1b!!", "\x1b3\x1b", "\x1bd\t", "\x1bd\n", "\x1bJ^", "\x1bJx", "\x1b%1",
	"\x1b{1", "\x1bt\xEF", "\x1b$\x1bh", "\x1bc51", "\x1bp0\x19\xFA", "\x1bW12345678", "\x1bD\n\x1b!x\x00",
	"\x1d!\x11", "\x1d!\"", "\x1dV1", "\x1dV\x00", "\x1dVA\x03", "\x1dVBx", "\x1dhP", "\x1dL@\x00", "\x1d^abc", "\x1d:", "\x1dr1", "\x1dIC",
	"\x1dk\x04ABC\x00", "\x1c.", "\x1cp\x010", "\x10\x04\x01", "\x10\x04\x071", "\x10\x05\x02", "\x10\x14\x01\x00\x05", "\x10\x14\x03abcde",
}

func TestALineAfterAWholeSequenceIsTheGateways(t *testing.T) {
	for _, sequence := range wholeSequences {
		t.Run(fmt.Sprintf("%q", sequence), func(t *testing.T) {
			for _, before := range []string{"", "Total 9.80", "a\nb", "! hello", "~HS", "\x1bV", "\x1b@"} {
				job := before + sequence
				requireScan(t, withPrinter, job+atrEnd, job+ran)
				requireScan(t, withPrinter, job+bom+" "+atrEnd, job+"«"+bom+" "+atr+"»")
				requireScan(t, withPrinter, job+"\x1bh"+atrEnd, job+"«status»"+ran)
				requireScan(t, withPrinter, job+`{}{"appl.name":null}`+atrEnd, job+`«{"appl.name":"CGW"}»`+ran)
				requireScan(t, withPrinter, job+"Thanks"+atrEnd, job+"Thanks"+atrEnd)
			}
		})
	}
}

// Whatever parameters ESC/POS gives a letter, another language may give it none.
func TestALineAfterAnyEscapeOfOneLetterIsACommand(t *testing.T) {
	for letter := byte('@'); letter <= '}'; letter++ {
		if job := string([]byte{esc, letter}); letter != 'h' && letter != '^' {
			requireScan(t, withPrinter, job+atrEnd+atrEnd, job+ran+ran)
		}
	}
	requireScan(t, withPrinter, "\x1b"+atrEnd, "\x1b"+ran)
}

func TestALineAfterTextIsReported(t *testing.T) {
	for before, want := range map[string]int{
		"hello": 1, "hello ": 1, "hello\t": 1, "hello\x00": 1, "01\x1d10": 1, "!": 1, "! ": 1, "~": 1, "a! U1 ": 1, "\x1b@hello": 1, "{hello": 1,
		`! U1 setvar "a" "b"`: 1, `! U1 getvar "a"`: 1, "TEXT 4 0 0 0 ": 1, "PRINT": 1, header + "PRINT": 1, "a" + atr: 1,
		header + "TEXT 4 0 0 0 ": 0, "^XA^FD": 0, "CG 99 1 0 0 x": 0, "\x1dkIzx": 0, "! DF A\nx": 0, `{}{"a":"`: 0,
	} {
		for _, size := range []int{1, 1000} {
			r := scanCut(withPrinter, before+atrEnd, size)
			assert.Equal(t, before+atrEnd, r.text.String())
			assert.Equal(t, want, r.embedded, "%q", before)
		}
	}
	assert.Equal(t, 1, scanCut(withPrinter, "say !u1\ts-card", 100).embedded, "as it may be typed")
	assert.Zero(t, scanCut(withPrinter, "Thanks! U1 getvar! U2 S-CARD", 100).embedded)
}

func TestEndTextBlock(t *testing.T) {
	for before, want := range map[string]Progress{
		header + "ML 47\r\nsome": Open, header + "B AZTEC 1 1\r\n": Open, "! U1 B QR 1 1\r\n": Text, "! DF A\r\n" + header: Done,
		"^XA^FDsome": Open, "^XA^DFR:A^FS": Open, "^XA^FO1,1": Open, `{}{"a":"b`: Done, `{"a`: Done, "\x1dk\x04AB": Done,
	} {
		r := newTranscript(withPrinter)
		r.send(before)
		r.EndTextBlock()
		assert.Equal(t, want, r.progress, "%q", before)
		r.send(atrEnd)
		assert.Equal(t, before+ran, r.text.String())
	}
}

func TestEndTextBlockEndsNoPayloadAndNoLine(t *testing.T) {
	for _, name := range []string{"CG", "PCX", "file", "GFB", "DY", "ESC *", "GS v 0", "GS D", "ESC &", "FS q", "line-print text"} {
		job := jobs[name]
		require.NotEmpty(t, job)
		r := newTranscript(withPrinter)
		for i := range len(job) {
			r.send(job[i : i+1])
			r.EndTextBlock()
		}
		r.send(atrEnd)
		require.Equal(t, job+ran, r.text.String(), name)
	}
}
