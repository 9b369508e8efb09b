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

// block is a run of lines that are data up to an end word.
type block uint8

const (
	noBlock block = iota
	multilineBlock
	barcodeBlock
)

// cpcl is the tracker's state for Zebra's mobile printer language.
type cpcl struct {
	inLabel      bool // from a "!" header to PRINT
	inStoredFile bool // from "! DF" to PRINT or END
	block        block

	want          want
	isUtilityLine bool // the line starts with "! U1"
	numbersRead   int
	word          [24]byte
	wordLength    int
}

func (c *cpcl) inCPCL() bool { return c.inLabel || c.inStoredFile || c.block != noBlock }

func (c *cpcl) mayStartBlock() bool { return c.inCPCL() || c.isUtilityLine }

func (t *tracker) startWords(w want) {
	t.mode, t.want, t.wordLength, t.isUtilityLine = readingWords, w, 0, false
}

// wordBytes maps the bytes of a word to upper case, and all others to zero.
var wordBytes = func() (table [256]byte) {
	for _, c := range []byte("ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-.") {
		table[c] = upper(c)
	}
	return table
}()

func (t *tracker) readWord(b []byte, i int) int {
	if t.want == wantBlank {
		t.want = wantSession
		if !isBlank(b[i]) {
			t.continueLine()
			return i
		}
	}
	for t.wordLength == 0 && i < len(b) && isBlank(b[i]) {
		i++
	}
	length := t.wordLength
	for ; i < len(b) && wordBytes[b[i]] != 0; i++ {
		if length < len(t.word) { // more is no keyword, and too much as a size
			t.word[length] = wordBytes[b[i]]
			length++
		}
	}
	t.wordLength = length
	switch {
	case i == len(b):
	case isBlank(b[i]) || isLineEnd(b[i]):
		i += t.endWord(b[i])
	case b[i] == '!' && t.want == wantKeyword && string(t.word[:length]) == "PRINT":
		t.abandonWords()
		t.startEmbedded() // a label that lacks its last line end
	default:
		t.abandonWords()
	}
	return i
}

// abandonWords gives up on the words of a line.
func (t *tracker) abandonWords() {
	if t.isUtilityLine {
		t.mode = skippingLine
	} else {
		t.continueLine()
	}
}

// endWord acts on a word, which is empty at a line's end. It returns 1 if it
// took the byte that ended the word.
func (t *tracker) endWord(next byte) int {
	word := t.word[:t.wordLength]
	t.wordLength = 0
	switch {
	case t.block != noBlock:
		t.mode = skippingLine
		if t.endsBlock(word) {
			t.block = noBlock
		}
	case t.want == wantKeyword || t.want == wantUtility:
		t.keyword(word)
	case t.want == wantSession:
		t.session(word)
	case t.want == wantJobEnd && len(word) == 0:
		t.inLabel, t.inStoredFile = false, false
		t.endJob()
	case t.want == wantSymbol:
		t.mode = skippingLine
		if t.mayStartBlock() && hasLinesOfData(word) {
			t.block = barcodeBlock
		}
	case t.want == wantGraphics && len(word) > 0:
		return t.graphics(word, next)
	case t.want == wantPosition && len(word) > 0 && t.numbersRead < 2 && isDigit(word[0]):
		t.numbersRead++
	case t.want == wantPosition && len(word) == 0 && t.numbersRead == 2:
		t.mode, t.pcx = readingPCX, pcxImage{afterCR: next == '\r'}
		return 1
	default:
		t.abandonWords()
	}
	return 0
}

// endsBlock reports whether a word ends the block. The end word of any block
// ends a barcode: there are apps that end Aztec with ENDQR.
func (c *cpcl) endsBlock(word []byte) bool {
	switch string(word) {
	case "ENDML", "ENDMULTILINE":
		return true
	case "ENDQR", "ENDPDF", "ENDMAXICODE", "ENDDATAMATRIX", "ENDAZTEC":
		return c.block == barcodeBlock
	}
	return false
}

// hasLinesOfData reports whether a barcode's data follows on lines of its own.
func hasLinesOfData(symbol []byte) bool {
	switch string(symbol) {
	case "QR", "PDF-417", "MAXICODE", "DATAMATRIX", "AZTEC":
		return true
	}
	return false
}

// keyword acts on the first word of a line. pairRoles must know each one.
func (t *tracker) keyword(word []byte) {
	switch string(word) {
	case "CG", "VCG", "COMPRESSED-GRAPHICS", "VCOMPRESSED-GRAPHICS":
		t.want, t.numbersRead = wantGraphics, 0
	case "PCX":
		t.want, t.numbersRead = wantPosition, 0
	case "PRINT", "END", "ABORT":
		t.want = wantJobEnd
		if !t.mayEndJob(word) {
			t.abandonWords()
		}
	case "B", "BARCODE", "VB", "VBARCODE":
		t.want, t.hasOpenText = wantSymbol, true
	case "ML", "MULTILINE":
		t.abandonWords()
		if t.mayStartBlock() {
			t.block = multilineBlock
		}
	case "T", "TEXT", "VT", "VTEXT", "T90", "TEXT90", "T180", "TEXT180", "T270", "TEXT270":
		t.mode, t.hasOpenText = skippingLine, true
	case "GETVAR":
		t.abandonWords()
		t.hasOpenText = t.hasOpenText && !t.isUtilityLine // an app that asks has finished its text
	default:
		t.abandonWords()
	}
}

// mayEndJob reports whether PRINT, END or ABORT has a job to end here. In a
// stored file ABORT is stored like any other line.
func (c *cpcl) mayEndJob(word []byte) bool {
	if c.isUtilityLine {
		return false
	}
	if c.inStoredFile {
		return string(word) != "ABORT"
	}
	return c.inLabel
}

// session acts on the word after "!".
func (t *tracker) session(word []byte) {
	t.mode = skippingLine
	switch string(word) {
	case "U1":
		t.mode, t.want, t.isUtilityLine = readingWords, wantUtility, true
	case "DF", "DEFINE-FILE", "DEFINE-FORMAT":
		t.inStoredFile, t.inFormat = true, false
	case "CISDFCRC16", "CISDFRCRC16":
		t.mode, t.file, t.payloadLeft = readingFileHead, fileHead{}, 0
	case "U", "UTILITIES":
		t.startLabel()
	default:
		if len(word) > 0 && isDigit(word[0]) {
			t.startLabel()
		} else {
			t.continueLine()
		}
	}
}

func (t *tracker) startLabel() { t.mode, t.inLabel, t.inFormat = skippingLine, true, false }

// graphics takes one of the four numbers before a bitmap.
func (t *tracker) graphics(word []byte, next byte) int {
	var n int64
	for _, c := range word {
		if isDigit(c) {
			n = appendDigit(n, 10, c-'0')
		} else if t.numbersRead < 2 || c != '.' && c != '-' { // x and y may be in inches
			t.abandonWords()
			return 0
		}
	}
	t.numbersRead++
	switch {
	case t.numbersRead == 1:
		t.payloadLeft = n
	case t.numbersRead == 2 && n > 0 && t.payloadLeft > maxSize/n:
		t.payloadLeft = maxSize
	case t.numbersRead == 2:
		t.payloadLeft *= n
	case t.numbersRead == 4 && isBlank(next):
		t.expectPayload(t.payloadLeft)
		return 1
	}
	return 0
}

// fileHead is the rest of a "! CISDFCRC16" line, and the lines with the CRC, the
// name, the size and the checksum.
type fileHead struct {
	lines    int  // that have ended
	hasText  bool // the current line has had more than blanks
	afterCR  bool
	usesCRLF bool // the lines end in CRLF, so an LF after the last is not data
}

// readFileHead returns 1 if it took c.
func (t *tracker) readFileHead(c byte) int {
	const sizeLine, allLines = 3, 5
	f := &t.file
	afterCR, hadText := f.afterCR, f.hasText
	f.afterCR, f.hasText = c == '\r', !isLineEnd(c) && (hadText || !isBlank(c))
	switch digit := strings.IndexByte("0123456789ABCDEF", upper(c)); {
	case afterCR && c == '\n':
		f.usesCRLF = true
	case f.lines == allLines:
		t.expectPayload(t.payloadLeft)
		return 0
	case isLineEnd(c):
		f.lines++
	case !hadText && (c == '!' || c == esc): // no header has such a line, so the file is not coming
		t.mode = atStart
		return 0
	case f.lines != sizeLine || isBlank(c):
	case digit >= 0:
		t.payloadLeft = appendDigit(t.payloadLeft, 16, byte(digit))
	default:
		t.mode = skippingLine
	}
	if f.lines == allLines && (c == '\n' || !f.usesCRLF) {
		t.expectPayload(t.payloadLeft)
	}
	return 1
}
