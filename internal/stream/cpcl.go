package stream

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

// session is what a CPCL line that starts with "!" has opened.
type session uint8

const (
	noSession  session = iota
	label              // or a list of utilities, up to PRINT, END or ABORT
	storedFile         // from "! DF" to PRINT or END
)

// cpcl is the tracker's state for Zebra's mobile printer language.
type cpcl struct {
	session session
	block   block

	want          want
	isUtilityLine bool // the line starts with "! U1"
	numbersRead   int
	word          [24]byte
	wordLength    int
}

func (c *cpcl) inCPCL() bool { return c.session != noSession || c.block != noBlock }

// inLabelHeader reports whether the first number after "!" has begun.
func (t *tracker) inLabelHeader() bool {
	return t.mode == readingWords && t.want == wantSession && t.wordLength > 0 && isDigit(t.word[0])
}

func (c *cpcl) mayStartBlock() bool { return c.inCPCL() || c.isUtilityLine }

func (t *tracker) startWords(w want) {
	t.mode = readingWords
	t.want = w
	t.wordLength = 0
	t.isUtilityLine = false
}

func isWordByte(c byte) bool { return isLetter(c) || isDigit(c) || c == '-' || c == '.' }

// readWord returns how many bytes it took, up to the end of one word.
func (t *tracker) readWord(b []byte) int {
	if t.want == wantBlank {
		t.want = wantSession
		if !isBlank(b[0]) {
			t.continueLine()
			return 0
		}
	}
	for i, c := range b {
		switch {
		case isWordByte(c):
			if t.wordLength < len(t.word) { // more is no keyword, and too much as a size
				t.word[t.wordLength] = upper(c)
				t.wordLength++
			}
		case isBlank(c) && t.wordLength == 0:
		case isSpace(c):
			return i + t.endWord(c)
		case c == '!' && t.want == wantKeyword && string(t.word[:t.wordLength]) == "PRINT":
			t.abandonWords()
			t.startEmbedded() // a label that lacks its last line end
			return i + 1
		default:
			t.abandonWords()
			return i
		}
	}
	return len(b)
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
		t.startSession(word)
	case t.want == wantJobEnd && len(word) == 0:
		t.session = noSession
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
		t.mode = readingPCX
		t.pcx = pcxImage{afterCR: next == '\r'}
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

// keyword acts on the first word of a line.
func (t *tracker) keyword(word []byte) {
	switch string(word) {
	case "CG", "VCG", "COMPRESSED-GRAPHICS", "VCOMPRESSED-GRAPHICS":
		t.want = wantGraphics
		t.numbersRead = 0
	case "PCX":
		t.want = wantPosition
		t.numbersRead = 0
	case "PRINT", "END", "ABORT":
		t.want = wantJobEnd
		if !t.mayEndJob(word) {
			t.abandonWords()
		}
	case "B", "BARCODE", "VB", "VBARCODE":
		t.want = wantSymbol
		t.hasOpenText = true
	case "ML", "MULTILINE":
		t.abandonWords()
		if t.mayStartBlock() {
			t.block = multilineBlock
		}
	case "T", "TEXT", "VT", "VTEXT", "T90", "TEXT90", "T180", "TEXT180", "T270", "TEXT270":
		t.mode = skippingLine
		t.hasOpenText = true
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
	if c.session == storedFile {
		return string(word) != "ABORT"
	}
	return c.session == label
}

// startSession acts on the word after "!".
func (t *tracker) startSession(word []byte) {
	t.mode = skippingLine
	switch string(word) {
	case "U1":
		t.startWords(wantUtility)
		t.isUtilityLine = true
	case "DF", "DEFINE-FILE", "DEFINE-FORMAT":
		t.session = storedFile
		t.format = noFormat
	case "CISDFCRC16", "CISDFRCRC16":
		t.mode = readingFileHead
		t.file = fileHead{}
		t.payloadLeft = 0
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

// startLabel opens a label, unless its header is only a line of a stored file.
func (t *tracker) startLabel() {
	if t.session != storedFile {
		t.session = label
	}
	t.format = noFormat
}

// graphics takes one of the four numbers before a bitmap.
func (t *tracker) graphics(word []byte, next byte) int {
	var n int64
	for _, c := range word {
		if isDigit(c) {
			n = appendDigit(n, 10, c-'0')
		} else if t.numbersRead < 2 || isLetter(c) { // x and y may be in inches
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
