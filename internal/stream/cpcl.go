package stream

import "strings"

// want is the next word that a CPCL line needs in order to matter.
type want uint8

const (
	wantKeyword  want = iota
	wantBlank         // after "!"
	wantSession       // after "! "
	wantUtility       // after "! U1"
	wantJobEnd        // nothing, after PRINT
	wantSymbol        // the kind of a barcode
	wantGraphics      // w h x y
	wantPosition      // x y and a line end, after PCX
)

// cpcl is the tracker's state for Zebra's mobile printer language.
type cpcl struct {
	label    bool   // from a "!" header to PRINT
	stored   bool   // from "! DF" to PRINT or END
	blockEnd string // the word that ends multi-line text or a 2D barcode

	want    want
	utility bool // the line starts with "! U1"
	numbers int  // read so far
	word    [24]byte
	length  int
}

func (c *cpcl) inCPCL() bool { return c.label || c.stored || c.blockEnd != "" }

func (t *tracker) startWords(w want) { t.mode, t.want, t.length, t.utility = inWord, w, 0, false }

// wordBytes maps the bytes of a word to upper case, and all others to zero.
var wordBytes = func() (table [256]byte) {
	for _, c := range []byte("ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-.") {
		table[c] = upper(c)
	}
	return table
}()

func (t *tracker) readWord(b []byte, i int) int {
	if t.want == wantBlank {
		if t.want = wantSession; !isBlank(b[i]) {
			t.restOfLine()
			return i
		}
	}
	for t.length == 0 && i < len(b) && isBlank(b[i]) {
		i++
	}
	length := t.length
	for ; i < len(b) && wordBytes[b[i]] != 0; i++ {
		if length < len(t.word) { // more is no keyword, and too much as a size
			t.word[length] = wordBytes[b[i]]
			length++
		}
	}
	switch t.length = length; {
	case i == len(b):
	case isBlank(b[i]) || isLineEnd(b[i]):
		i += t.endWord(b[i])
	default:
		t.otherLine()
	}
	return i
}

// otherLine gives up on the words of a line.
func (t *tracker) otherLine() {
	if t.utility || t.want == wantSession {
		t.mode = inOpaque
	} else {
		t.restOfLine()
	}
}

// endWord acts on a word, which is empty at a line's end. It returns 1 if it
// took the byte that ended the word.
func (t *tracker) endWord(next byte) int {
	word := t.word[:t.length]
	t.length = 0
	switch {
	case t.blockEnd != "":
		if t.mode = inOpaque; t.endsBlock(word) {
			t.blockEnd = ""
		}
	case t.want == wantKeyword || t.want == wantUtility:
		t.keyword(word)
	case t.want == wantSession:
		t.session(word)
	case t.want == wantJobEnd && len(word) == 0:
		t.label, t.stored = false, false
		t.finish()
	case t.want == wantSymbol:
		if t.mode = inOpaque; t.inCPCL() || t.utility {
			t.blockEnd = symbolEnd(word)
		}
	case t.want == wantGraphics && len(word) > 0:
		return t.graphics(word, next)
	case t.want == wantPosition && len(word) > 0 && t.numbers < 2 && isDigit(word[0]):
		t.numbers++
	case t.want == wantPosition && len(word) == 0 && t.numbers == 2:
		t.mode, t.pcx = inPCX, pcxImage{afterCR: next == '\r'}
		return 1
	default:
		t.otherLine()
	}
	return 0
}

const multilineEnd = "ENDML"

func (c *cpcl) endsBlock(word []byte) bool {
	return string(word) == c.blockEnd || c.blockEnd == multilineEnd && string(word) == "ENDMULTILINE"
}

// symbolEnd returns the last word of a barcode whose data has lines of its own.
func symbolEnd(symbol []byte) string {
	switch string(symbol) {
	case "QR":
		return "ENDQR"
	case "PDF-417":
		return "ENDPDF"
	case "MAXICODE":
		return "ENDMAXICODE"
	case "DATAMATRIX":
		return "ENDDATAMATRIX"
	case "AZTEC":
		return "ENDAZTEC"
	}
	return ""
}

// keyword acts on the first word of a line. pairRoles must know each one.
func (t *tracker) keyword(word []byte) {
	switch string(word) {
	case "CG", "VCG", "COMPRESSED-GRAPHICS", "VCOMPRESSED-GRAPHICS":
		t.want, t.numbers = wantGraphics, 0
	case "PCX":
		t.want, t.numbers = wantPosition, 0
	case "PRINT", "END", "ABORT":
		if t.want = wantJobEnd; t.utility || !t.label && !t.stored || t.stored && word[0] == 'A' {
			t.otherLine()
		}
	case "B", "BARCODE", "VB", "VBARCODE":
		t.want, t.text = wantSymbol, true
	case "ML", "MULTILINE":
		if t.otherLine(); t.inCPCL() || t.utility {
			t.blockEnd = multilineEnd
		}
	case "T", "TEXT", "VT", "VTEXT", "T90", "TEXT90", "T180", "TEXT180", "T270", "TEXT270":
		t.mode, t.text = inOpaque, true
	case "GETVAR":
		t.otherLine()
		t.text = t.text && !t.utility // an app that asks has finished its text
	default:
		t.otherLine()
	}
}

// session acts on the word after "!".
func (t *tracker) session(word []byte) {
	t.mode = inOpaque
	switch string(word) {
	case "U1":
		t.mode, t.want, t.utility = inWord, wantUtility, true
	case "DF", "DEFINE-FILE", "DEFINE-FORMAT":
		t.stored, t.format = true, false
	case "CISDFCRC16", "CISDFRCRC16":
		t.mode, t.file, t.left = inFileHead, fileHead{}, 0
	case "U", "UTILITIES":
		t.startLabel()
	default:
		if len(word) > 0 && isDigit(word[0]) {
			t.startLabel()
		}
	}
}

func (t *tracker) startLabel() { t.mode, t.label, t.format = inOpaque, true, false }

// graphics takes one of the four numbers before a bitmap.
func (t *tracker) graphics(word []byte, next byte) int {
	var n int64
	for _, c := range word {
		if isDigit(c) {
			n = grow(n, 10, c-'0')
		} else if t.numbers < 2 || c != '.' && c != '-' { // x and y may be in inches
			t.otherLine()
			return 0
		}
	}
	switch t.numbers++; {
	case t.numbers == 1:
		t.left = n
	case t.numbers == 2 && n > 0 && t.left > maxSize/n:
		t.left = maxSize
	case t.numbers == 2:
		t.left *= n
	case t.numbers == 4 && isBlank(next):
		t.payload(t.left)
		return 1
	}
	return 0
}

// fileHead is the rest of a "! CISDFCRC16" line, and the lines with the CRC, the
// name, the size and the checksum.
type fileHead struct {
	lines   int // that have ended
	afterCR bool
	crlf    bool // the lines end in CRLF, so an LF after the last is not data
}

// readFileHead returns 1 if it took c.
func (t *tracker) readFileHead(c byte) int {
	const sizeLine, allLines = 3, 5
	f := &t.file
	afterCR := f.afterCR
	f.afterCR = c == '\r'
	switch digit := strings.IndexByte("0123456789ABCDEF", upper(c)); {
	case afterCR && c == '\n':
		f.crlf = true
	case f.lines == allLines:
		t.payload(t.left)
		return 0
	case isLineEnd(c):
		f.lines++
	case f.lines != sizeLine || isBlank(c):
	case digit >= 0:
		t.left = grow(t.left, 16, byte(digit))
	default:
		t.mode = inOpaque
	}
	if f.lines == allLines && (c == '\n' || !f.crlf) {
		t.payload(t.left)
	}
	return 1
}
