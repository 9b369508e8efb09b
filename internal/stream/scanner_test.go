package stream

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/scard"
)

const (
	atr    = "! U1 S-CARD CT_ATR"
	atrEnd = atr + "\r\n"
	ran    = "«" + atr + "»"
	header = "! 0 200 200 210 1\r\n"
)

var withPrinter = Options{Printer: true, ApplName: "CGW"}

// transcript writes print data as it is, and every other token in guillemets.
type transcript struct {
	*Scanner
	text     strings.Builder
	progress Progress
	embedded int
}

func newTranscript(opts Options) *transcript {
	names := map[Kind]string{
		Status: "status", TooLong: "too long",
		Unterminated: "unterminated", Invalid: "invalid", Abandoned: "abandoned",
	}
	r := &transcript{}
	r.Scanner = NewScanner(opts, func(t Token) {
		r.progress = t.Progress
		switch t.Kind {
		case Embedded:
			r.embedded++
		case Data, Query, Request, Trailer:
			r.text.Write(t.Bytes)
		case Answered:
			fmt.Fprintf(&r.text, "«%s»", t.Answer)
		case Command:
			fmt.Fprintf(&r.text, "«%s»", t.Bytes)
		default:
			fmt.Fprintf(&r.text, "«%s»", names[t.Kind])
		}
	})
	return r
}

func (r *transcript) summary() string {
	return fmt.Sprintf("%q, progress %d, %d embedded", &r.text, r.job.progress(), r.embedded)
}

func (r *transcript) send(s string) { r.Scan([]byte(s)) }

func scanCut(opts Options, in string, size int) *transcript {
	r := newTranscript(opts)
	for piece := range slices.Chunk([]byte(in), size) {
		r.Scan(piece)
	}
	r.End()
	return r
}

// requireScan checks the input whole, byte by byte, and cut once at each place.
func requireScan(t *testing.T, opts Options, in, want string) {
	t.Helper()
	require.Equal(t, want, scanCut(opts, in, 1).text.String(), "byte by byte")
	for cut := range len(in) {
		r := newTranscript(opts)
		r.send(in[:cut])
		r.send(in[cut:])
		r.End()
		require.Equal(t, want, r.text.String(), "cut at %d", cut)
	}
}

// pcx returns an image of one row, whose coded pixels decode to width bytes.
func pcx(bitsPerPixel byte, width int, pixels string) string {
	h := make([]byte, 128)
	copy(h, []byte{0x0A, 5, 1, bitsPerPixel})
	h[6], h[10], h[65] = 7, 7, 1
	binary.LittleEndian.PutUint16(h[66:], uint16(width))
	return string(h) + pixels
}

func wide(order binary.AppendByteOrder, s string) string {
	var b []byte
	for _, unit := range utf16.Encode([]rune("\uFEFF" + s)) {
		b = order.AppendUint16(b, unit)
	}
	return string(b)
}

// bait is 22 bytes that would be a command, but for where they stand.
const bait = "\r\n" + atrEnd

// jobs hold a command only as data, and a command may follow each at once.
var jobs = map[string]string{
	"label":                       header + "TEXT 4 0 30 40 " + atrEnd + "BARCODE 128 1 1 50 0 0 " + atrEnd + "PRINT\r\n",
	"ZPL in label text":           header + "T 4 0 0 0 ^XZ" + atrEnd + "T 4 0 0 0 \x1bh" + atrEnd + "T 4 0 0 0 ^GFB,999,1,1,\r\nPRINT\r\n",
	"text with no label":          "TEXT 4 0 0 0 ^XZ" + atrEnd + "B 128 1 1 50 0 0 \x1bh" + atrEnd,
	"line-print text":             "say " + atrEnd + "~ " + atrEnd + "~hello " + atrEnd + "ML 5\r\nB QR\r\n",
	"CG":                          header + "CG 2 11 0 0 " + bait,
	"VCG":                         "vcg 11  2\t0.5 7 " + bait,
	"long CG":                     "COMPRESSED-GRAPHICS 22 1 0 0 " + bait + "\r\nVCOMPRESSED-GRAPHICS 1 22 0 0 " + bait,
	"CG starting blank":           "  CG 1 23 0 0  " + bait,
	"CG as a utility":             "! U1 CG 2 11 0 0 " + bait,
	"empty CG":                    "CG 0 5 0 0 ",
	"not CG":                      "CG 1 x 0 0 \r\nCG 9 9\r\nCGX 9 9 0 0 \r\n",
	"PCX":                         header + "PCX 0 30\r\n" + pcx(1, 27, "\xC3\xC5"+bait+"\xC2!"),
	"PCX after LF":                "PCX 0 0\n" + pcx(1, 22, bait),
	"PCX after CR":                "PCX 0 0\r" + pcx(1, 22, bait),
	"PCX with a palette":          "PCX 0 0\r\n" + pcx(8, 1, "x\x0C"+strings.Repeat("x", 768-len(bait))+bait),
	"PCX with none":               "PCX 0 0\r\n" + pcx(8, 22, bait),
	"PCX from a file":             header + "PCX 0 0 !<LOGO.PCX\r\n",
	"PCX left out":                "PCX 0 0\r\n",
	"file":                        "! CISDFCRC16\r\n0000\r\nA.TXT\r\n00000016\r\n0000\r\n" + bait,
	"file with LF":                "! CISDFRCRC16\n0000\nA.TXT\n0000001a\n0000\n\nabc" + bait,
	"file with CR":                "! cisdfcrc16\r0000\rA.TXT\r00000017\r0000\r\n" + bait,
	"file with blanks":            "! CISDFCRC16 \r\n 0000\r\n A.TXT\r\n 00000016 \r\n0000\r\n" + bait,
	"file whose last CR is alone": "! CISDFCRC16\r\n0000\r\nA.TXT\r\n00000017\r\n0000\rx" + bait,
	"file with no size":           "! CISDFCRC16\r\n0000\r\nA.TXT\r\nsize\r\n",
	"stored":                      "! DF A.FMT\r\n" + header + atrEnd + "\x1bh\r\nEND OF IT\r\n^XZ" + atrEnd + "PRINT\r\n",
	"stored to END":               "! DF A.BAT\r\n" + atrEnd + "ABORT\r\n" + atrEnd + " end \r\n",
	"stored bitmap":               "! DF A.FMT\r\nCG 9 1 0 0 \r\nPRINT\r\n" + bait + "PRINT\r\n",
	"multi-line text":             header + "ML 47\r\nTEXT 4 0 10 20\r\n" + atrEnd + "PRINT\r\nCG 99 99 0 0 \r\n" + atrEnd + "ENDML\r\n",
	"MULTILINE":                   header + "MULTILINE 47\r\nTEXT 4 0 10 20" + bait + "ENDMULTILINE\r\n",
	"2D barcodes":                 header + "B QR 10 100\r\nMA," + bait + "ENDQR\r\nVBARCODE PDF-417 10 20" + bait + "ENDPDF\r\n",
	"setvar":                      `! U1 setvar "a" "^XZ` + atr + "\"\r\n",
	"other utilities":             "! U1 S-CARDS\r\n! U1 SETLP 7 0 24\r\n!U1 SETLP\r\n! U1\r\n!\r\n",
	"other getvars":               "! U1 getvar \"appl.names\"\r\n! U1 getvar \"appl.name\" x\r\n",
	"ZPL":                         "^XA^FO50,50^FD" + atr + "^FS^XZ",
	"ZPL field of lines":          "^XA\r\n^FO1,1\r\n^FD" + bait + "~HS" + atrEnd + "\x1bh^FS^fv" + bait + "^FS^FX" + bait + "^xz",
	"ZPL after junk":              "\xEF\xBB\xBF${^XA^FD" + bait + "^FS^XZ",
	"stored ZPL":                  "^XA^DFR:A.ZPL^FS" + bait + "^XZ",
	"GFB":                         "^XA^FO0,0^GFB,25,25,5,^XZ" + bait,
	"GFC":                         "^XA^GFC,22,99,9," + bait + "^FS^XZ",
	"GFA":                         "^XA^GFA,999,999,9,FF!,:!^FS^XZ",
	"DY":                          "~DYE:A.TTF,B,T,22,," + bait,
	"DY in hex":                   "~DYR:A,A,G,999,1,FF00",
	"the SDK's ZPL":               "\x1eXA\x1eGFB\x1f22\x1f22\x1f1\x1f" + bait + "\x1eXZ\x10DYR:A\x1fC\x1fG\x1f22\x1f1\x1f" + bait,
	"control command":             "\x10HS",
	"with parameters":             "~SD15~HQES",
	"changed prefixes":            "~CC+~CD;+XA+FD^XZ" + bait + "+FS+GFB;22;1;1;" + bait + "+XZ",
	"a driver's preface":          "\x10CT~~CD,~CC^~CT~\r\n^XA^FD" + bait + "^FS^XZ",
	"form feed":                   "text\r\n\f",
	"C strings":                   "^XA^XZ\x00text\r\n\x00",
	"half a BOM":                  "\xEF\xBB" + atrEnd + "\xBF" + atrEnd,
	"Aztec with ENDQR":            header + "B AZTEC 10 20" + bait + "ENDQR\r\nB QR 1 1" + bait + "ENDML\r\n",
	"ENDQR in text":               header + "ML 47\r\nENDQR" + bait + "ENDML\r\n",
	"file that never came":        "! CISDFCRC16\r\n0000\r\n",
	"file named with a !":         "! CISDFCRC16\n0000\nA!.TXT\n00000016\n0000\n" + bait,
	"ESC/POS in a label":          header + "T 4 0 0 0 \x1dv0\x00\x01\x00\x01\x01\f" + atrEnd + "\x1bV",
	"ESC/POS after ~HS":           "~HS\x1d(k\x16\x00" + bait,
	"ESC *":                       "\x1b*\x00\x16\x00" + bait + "text\x1b*\x21\x08\x00xx" + bait,
	"GS v 0":                      "text\x1dv0\x00\x02\x00\x0B\x00" + bait,
	"GS v 0, large":               "\x1dv00\x01\x01\x02\x00" + strings.Repeat("x", 514-len(bait)) + bait,
	"GS Q 0":                      "\x1dQ0\x00\x02\x00\x0B\x00" + bait,
	"GS *":                        "\x1d*\x01\x03xx" + bait,
	"functions":                   "\x1d(k\x16\x00" + bait + "\x1c(L\x16\x00" + bait + "\x1b(A\x16\x00" + bait + "\x1d(L\x00\x00",
	"GS 8 L":                      "\x1d8L\x16\x00\x00\x00" + bait,
	"GS D":                        "\x1dD0C0AB01BM\x1C\x00\x00\x00" + bait,
	"GS k":                        "\x1dkI\x16" + bait + "\x1dk\x00" + atr + bait + "\x00",
	"a size that reads as !":      "\x1dkI" + atrEnd + strings.Repeat("x", '!'+1-len(atrEnd)),
	"FS g 1":                      "\x1cg1\x00\x00\x00\x00\x00\x16\x00" + bait,
	"ESC &":                       "\x1b&\x02AC\x0B" + bait + "\x00\x0B" + bait,
	"FS q":                        "\x1cq\x02\x01\x00\x03\x00xx" + bait + "\x03\x00\x01\x00xx" + bait,
	"FS q of no printer":          "\x1cq\x02\xFF\xFF\x03\x00",
	"JSON":                        `{"a":["}\"` + atr + `",{"b":-1.5e3}]}`,
	"JSON of lines":               "{}{\r\n  \"a\": \"\\u001bh" + atr + "\"\r\n}",
	"unfinished JSON":             "{}{\"a\":\r\n",
	"unfinished string":           "{}{\"a\r\n",
	"a brace in text":             "{ hello }" + atrEnd + "{^XA^FD" + bait + "^XZ",
	"not UTF-16":                  "\xFF\xFF" + atrEnd,
}

func TestACommandInAJobIsDataAndOneAfterItRuns(t *testing.T) {
	for name, job := range jobs {
		t.Run(name, func(t *testing.T) {
			requireScan(t, withPrinter, job+atrEnd+"x", job+ran+"x")
			requireScan(t, withPrinter, atrEnd+job+"\x1bh", ran+job+"«status»")
		})
	}
}

func TestTheFirstSpaceMayBeMissing(t *testing.T) {
	requireScan(t, withPrinter, "!U1 S-CARD CT_ATR\r\n", "«!U1 S-CARD CT_ATR»")
}

func TestLinesOfTheGateway(t *testing.T) {
	tests := []struct {
		name     string
		opts     Options
		in, want string
	}{
		{"line ends", withPrinter, atr + "\r" + atr + "\n" + atrEnd + "\n", ran + ran + ran + "\n"},
		{"as typed", withPrinter, "\xEF\xBB\xBF \t!  u1\ts-card  ct_atr \n", "«\xEF\xBB\xBF \t!  u1\ts-card  ct_atr »"},
		{"no operation", withPrinter, "! U1 S-CARD\n", "«! U1 S-CARD»"},
		{"unterminated", withPrinter, atrEnd + atr, ran + "«unterminated»"},
		{"unterminated prefix", withPrinter, "! U1 S-CARD", "«unterminated»"},
		{"CT_CLOSE needs no line end", withPrinter, atrEnd + "! u1 s-card ASCII ct_close ", ran + "«! u1 s-card ASCII ct_close »"},
		{"but it must be whole", withPrinter, "! U1 S-CARD CT_CLOS", "«unterminated»"},
		{"CT_DATA needs one", withPrinter, "! U1 S-CARD CT_DATA 8 00440000", "«unterminated»"},
		{"less than that", withPrinter, "! U1 S-CAR", "! U1 S-CAR"},
		{"between a label's lines", withPrinter, header + atrEnd + "PRINT\r\n", header + ran + "PRINT\r\n"},
		{"after ESC h", withPrinter, "text\x1b\x1bh" + atrEnd + "\x1bH", "text\x1b«status»" + ran + "\x1bH"},
		{"text after ~HS and a command", withPrinter, "~HS" + atrEnd + "x" + atrEnd, "~HS" + ran + "x" + atrEnd},
		{"the name", withPrinter, "! U1 getvar \"appl.name\"\r\n! u1 GETVAR  \"Appl.Name\" \n", `«"CGW"»«"CGW"»`},
		{"the printer's name", Options{Printer: true}, "! U1 getvar \"appl.name\"\r\n", "! U1 getvar \"appl.name\"\r\n"},
		{"no printer", Options{}, "! U1 getvar \"appl.name\"\r\n! U1 getvar \"appl.name2\"\r\n! U1 getvar \"a\"\n", `«"?"»«"?"»«"?"»`},
		{"no printer and no getvar", Options{}, "! U1 getvars\r\n! U1 setvar \"a\" \"b\"\r\n", "! U1 getvars\r\n! U1 setvar \"a\" \"b\"\r\n"},
		{"UTF-16LE", withPrinter, wide(binary.LittleEndian, "\r\n"+atrEnd+"é😀\r\n"+atrEnd), "\r\n" + ran + "é😀\r\n" + ran},
		{"UTF-16BE", withPrinter, wide(binary.BigEndian, atrEnd+atr), ran + "«unterminated»"},
		{"UTF-16 and no printer", Options{}, wide(binary.LittleEndian, "# x\n"+atrEnd), "# x\n" + ran},
		{"UTF-16 for the printer", withPrinter, wide(binary.LittleEndian, header), wide(binary.LittleEndian, header)},
		{"only a mark", withPrinter, "\xFF\xFE", "\xFF\xFE"},
	}
	for _, tt := range tests {
		t.Run(tt.name, func(t *testing.T) { requireScan(t, tt.opts, tt.in, tt.want) })
	}
}

func TestLineLength(t *testing.T) {
	longest := atr + strings.Repeat(" ", scard.MaxLine-len(atr))
	for _, size := range []int{1, 1000, 1 << 20} {
		assert.Equal(t, "«"+longest+"»", scanCut(withPrinter, longest+"\r\n", size).text.String())
		assert.Equal(t, "«too long»"+ran, scanCut(withPrinter, longest+"xx\r\n"+atrEnd, size).text.String())
		assert.Equal(t, "«too long»", scanCut(withPrinter, longest+"x", size).text.String(), "at once, and once")
	}
	for indent := scard.MaxLine - len(atr); indent <= scard.MaxLine; indent++ {
		assert.NotContains(t, scanCut(withPrinter, strings.Repeat(" ", indent)+atrEnd, 1<<20).text.String(), "CT_ATR\r", "it reached the printer")
	}
	script := wide(binary.LittleEndian, longest+"\n")
	assert.Equal(t, "«"+longest+"»", scanCut(withPrinter, script, 1<<20).text.String())
}

func TestNoInputCostsMemory(t *testing.T) {
	filler := bytes.Repeat([]byte("A"), 1<<20)
	for _, start := range []string{
		atr, `! U1 getvar "`, "CG 99999999999999999999999999999999 99999999999 0 0 ", "^XA^GFB,99999999999999999999999,1,1,",
		"~DYR:A,B,G,99999999999999999999999,,", "! CISDFCRC16\n0\nA\nFFFFFFFFFFFFFFFFFFFF\n0\n", "PCX 0 0\n" + pcx(1, 0xFFFF, ""),
		`{}{"`, "\x1d8L\xFF\xFF\xFF\x00", "\x1dk\x04",
	} {
		s := NewScanner(Options{}, func(Token) {})
		s.Scan([]byte(start))
		assert.Zero(t, testing.AllocsPerRun(3, func() { s.Scan(filler) }), "%.20q", start)
	}
}

func TestAnAbsurdSizeDoesNotWrapAround(t *testing.T) {
	for _, start := range []string{"CG 4294967296 4294967296 0 0 ", "CG 18446744073709551616 1 0 0 ", "^GFB,18446744073709551616,1,1,"} {
		requireScan(t, withPrinter, start+bait, start+bait)
	}
}

func TestProgress(t *testing.T) {
	for in, want := range map[string]Progress{
		header: Open, header + "PRINT": Open, header + "PRINT\r": Done, header + "B 1\nABORT\n": Done, "! U\n": Open,
		"! 0": Open, "! 0,": Text, "! x": Text,
		"^XA^FD": Open, "^XA^XZ": Done, "hello": Text, "hello\n": Text, "hello\n^XA^XZ\n": Done, "hello\n\x1bh": Text,
		"hello\n! U1 SETLP 1\n": Text, "hello\n! U1 getvar \"a\"\n": Done, "! U1 setvar\n": Done, "~HS": Done, "~DGA,1,1,F": Text,
		"\x1b@": Text, "\x1d(k\x02\x00x": Open, "\x1d(k\x01\x00x": Text, `{}{"a`: Open, "hello\n{}{}": Done,
		"CG 1 2 0 0 x": Open, "! DF A\n": Open, "! CISDFCRC16\n0\nA\n1\n0\n": Open, "! CISDFCRC16\n0\nA\n1\n0\nx": Done,
	} {
		assert.Equal(t, want, scanCut(withPrinter, in, 1).progress, "%q", in)
	}
}

func TestOnlyAPossiblePrefixIsHeldBack(t *testing.T) {
	for in, held := range map[string]string{
		"^XA^FDhello": "", "hello": "", "! 0": "", "! U1 SE": "", "CG 9 9 0 0 !": "", "hello!": "",
		"hello\n! U1 S-": "! U1 S-", "^XA^XZ\x1b": "\x1b", `! U1 getvar "d`: `! U1 getvar "d`, `{}{"a`: `{}{"a`, "\xFF": "\xFF",
	} {
		r := newTranscript(withPrinter)
		r.send(in)
		assert.Equal(t, strings.TrimSuffix(in, held), r.text.String())
		assert.Equal(t, held != "", r.Holding(), "%q", in)
		r.Release()
		assert.Equal(t, in, r.text.String())
		assert.False(t, r.Holding())
	}
}

func TestTypingSlowly(t *testing.T) {
	const verify = "! U1 S-CARD CT_DATA 18 002000000431323334"
	for in, want := range map[string]string{
		verify + "\r\n":                 "! U1 S-CARD\r\n«" + verify + "»",
		"! U1 SETLP 7\r\n":              "! U1 SETLP 7\r\n",
		"! U1 getvar \"appl.name\"\r\n": "! U1 getvar \"appl.name\"\r\n",
	} {
		r := newTranscript(withPrinter)
		for i := range len(in) {
			r.send(in[i : i+1])
			r.Silence()
		}
		assert.Equal(t, want, r.text.String())
	}
}

func TestSilence(t *testing.T) {
	tests := []struct {
		before, after, want string
		wasCutShort         bool
	}{
		{"CG 99 99 0 0 xx", atrEnd, "CG 99 99 0 0 xx" + ran, true},
		{"! DF A\r\n", atrEnd, "! DF A\r\n" + ran, true},
		{"noise", atrEnd, "noise" + ran, false},
		{"! U1 S-CARD CT_DA", atrEnd, "«abandoned»" + ran, false},
		{"! U1 S-CARD CT_DA", "\x1bh", "«abandoned»«status»", false},
		{"! U1", atrEnd, "! U1" + ran, false},
		{atr + "\r", "\n" + atrEnd, ran + ran, false},
		{wide(binary.LittleEndian, atrEnd), atrEnd, ran + ran, false},
		{atrEnd, wide(binary.LittleEndian, atrEnd), ran + ran, false},
	}
	for _, tt := range tests {
		r := newTranscript(withPrinter)
		r.send(tt.before)
		assert.Equal(t, tt.wasCutShort, r.Silence(), "%q", tt.before)
		r.send(tt.after)
		assert.Equal(t, tt.want, r.text.String())
	}
}

func TestEveryLineThatDamageTouchesIsInvalid(t *testing.T) {
	r := newTranscript(withPrinter)
	r.send(atrEnd + "! U1 S-")
	r.Damaged([]byte("CARD CT_ATR\n" + atrEnd + "!"))
	r.send(atrEnd[1:] + atrEnd)
	assert.Equal(t, ran+"«invalid»«invalid»«invalid»"+ran, r.text.String())
}

func TestCutsChangeNothing(t *testing.T) {
	pieces := strings.Split("\r\n|\n|\r|\r\n|\n| |\t|!|! |! U1 |! 0 |! DF |! U|x|some text |1|2 |0 |,|\x1f|^|\x1e|~|\x10|^XA|^XZ|^xz|^FD|^FS|^F|^DF|^GB|"+
		"^GFB,3,1,1,|^GFA,|~DY|~HS|~DG|~CC+|+|+XA|+FD|+XZ|^CC^|~CC|~CT|^CI|XZ|FD|CG 1 2 0 0 |VCG |CG|PCX 0 0|PRINT|END|ABORT|ML|MULTILINE|ENDML|B|VB|BARCODE| QR|ENDQR|"+
		"\f|\x18|\x00|\x01|\x1c|\x1d|\x04|\x1bV|\x1b@|\x1bx|\x1b!|\x1bD|\x1dk|\x1dV|\x1d(k\x03\x00|\x1b&\x01AB|{|}|{}|{}{|\"|\\|:null|~CT{|~CT\x1b|~CC\x1d|! U1 S-CARD|"+
		"~H|S|~HQ|^HH|^HV|^ee|\x10\x04|\x1dr|\x1bi|\x1bv|@PJL|@PJL\n| INFO ID|"+pjlExit+"|! U1 MCR 8|! U1 DIR|DIR|{}--M\r\n|\r\n--M--|S-CARD CT_DATA 002000000112|"+
		"T|TEXT|T90|VT|GETVAR|\x1b|\x1bh|"+bom+"|\xEF|"+atrEnd, "|")
	rng := rand.New(rand.NewPCG(1, 2))
	for range 5000 {
		var in string
		for range 1 + rng.IntN(25) {
			in += pieces[rng.IntN(len(pieces))]
		}
		in += bait
		requireSameTokens(t, withPrinter, in, 2+rng.IntN(len(in)))
	}
}

// requireSameTokens compares a stream that comes byte by byte with the same in larger pieces.
func requireSameTokens(t *testing.T, opts Options, in string, size int) {
	t.Helper()
	require.Equal(t, scanCut(opts, in, 1).summary(), scanCut(opts, in, size).summary(), "%q", in)
	require.Equal(t, outline(tokensOf(opts, in, 1)), outline(tokensOf(opts, in, size)), "%q", in)
}

// FuzzScanner checks that cuts make no difference, and that the tokens account
// for every byte.
func FuzzScanner(f *testing.F) {
	for _, job := range jobs {
		f.Add(job+atrEnd+"\x1bh! U1 getvar \"appl.name\"\n", uint8(6))
	}
	for _, questions := range []map[string]string{shortQuestions, longQuestions} {
		for question := range questions {
			f.Add(question+"\r\n"+pjlExit+"x S-CARD CT_DATA 12 002000000112", uint8(200))
		}
	}
	f.Add(wide(binary.BigEndian, atrEnd), uint8(2))
	f.Fuzz(func(t *testing.T, in string, size uint8) {
		for _, opts := range []Options{{}, withPrinter} {
			requireSameTokens(t, opts, in, int(size)+2)
		}
		if strings.HasPrefix(in, "\xFF\xFE") || strings.HasPrefix(in, "\xFE\xFF") {
			return
		}
		rest := in
		s := NewScanner(Options{Printer: true}, func(token Token) {
			for i, c := range token.Bytes {
				isMasked := c == '*' && isHexDigit(rest[i])
				require.True(t, c == rest[i] || isMasked, "a token is not the next part of the input")
			}
			rest = rest[len(token.Bytes):]
			switch token.Kind {
			case Command:
				_, err := scard.Parse(token.Bytes)
				require.NotContains(t, fmt.Sprint(err), "does not start with")
				if rest == "" {
					require.True(t, isClose(token.Bytes))
					return
				}
				require.True(t, isLineEnd(rest[0]))
				var ok bool
				rest, ok = strings.CutPrefix(rest, "\r\n")
				if !ok {
					rest = rest[1:]
				}
			case Unterminated:
				require.False(t, strings.ContainsAny(rest, "\r\n"))
				rest = ""
			}
		})
		s.Scan([]byte(in))
		s.End()
		require.Empty(t, rest)
	})
}

// FuzzPauses checks that no pause, wherever it falls, lets a PIN through.
func FuzzPauses(f *testing.F) {
	for _, job := range jobs {
		f.Add(job, uint64(len(job)))
	}
	for question := range longQuestions {
		f.Add(question, uint64(len(question)))
	}
	f.Fuzz(func(t *testing.T, job string, seed uint64) {
		const pin = "7391582"
		if strings.Contains(job, pin[:4]) || strings.HasPrefix(job, "\xFF\xFE") || strings.HasPrefix(job, "\xFE\xFF") {
			return
		}
		var forPrinter []byte
		s := NewScanner(withPrinter, func(token Token) {
			if token.Kind != Command {
				forPrinter = append(forPrinter, token.Bytes...)
			}
		})
		pauses := []func(){s.Release, s.EndTextBlock, func() { s.Silence() }}
		random := rand.New(rand.NewPCG(seed, 0))
		for _, c := range []byte(job + "! U1 S-CARD CT_DATA 18 0020000004" + pin + "F\r\n") {
			s.Scan([]byte{c})
			if i := random.IntN(20); i < len(pauses) {
				pauses[i]()
			}
		}
		s.End()
		require.NotContains(t, string(forPrinter), pin[:4])
	})
}

func TestAQuestionThatIsReleasedHalfWayIsAJob(t *testing.T) {
	for in, want := range map[string]string{"~H|S": "~HS", "^XA^H|H^XZ": "^XA^HH^XZ[]", "! U1 D|IR\n": "! U1 DIR\n", "\x1b|h": "\x1bh"} {
		var tokens []Token
		s := NewScanner(withPrinter, func(t Token) {
			t.Bytes = bytes.Clone(t.Bytes)
			tokens = append(tokens, t)
		})
		for piece := range strings.SplitSeq(in, "|") {
			s.Scan([]byte(piece))
			s.Release()
		}
		assert.Equal(t, want, outline(tokens))
	}
}
