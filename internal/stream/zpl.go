package stream

// Zebra's SDK writes these in place of ^, ~ and the comma.
const (
	sdkCaret = 0x1E
	sdkTilde = dle
	sdkComma = 0x1F
)

// format is the kind of ZPL format, from ^XA to ^XZ, that is open.
type format uint8

const (
	noFormat format = iota
	plainFormat
	answeringFormat // it holds a command that sends something back
	storedFormat    // from ^DF on, nothing in it is run
)

// zpl is the tracker's state for Zebra's label language.
type zpl struct {
	caret, tilde, comma byte // as ^CC, ^CT and ^CD have set them

	format            format
	afterTildeCommand bool // the line has had a ~ command outside a format

	// The command that is being read:
	prefix        byte
	isFirstInLine bool // no text came before it
	name          [2]byte
	lettersRead   int
	commasRead    int
	isBinary      bool // ^GF or ~DY has format B or C
}

func (z *zpl) inFormat() bool       { return z.format != noFormat }
func (z *zpl) isCaret(c byte) bool  { return c == z.caret || c == sdkCaret }
func (z *zpl) isTilde(c byte) bool  { return c == z.tilde || c == sdkTilde }
func (z *zpl) isPrefix(c byte) bool { return z.isCaret(c) || z.isTilde(c) }

// isZPLReport reports whether ^H and this letter only send something back: a
// stored format, a graphic, the configuration, the font links or a directory.
func isZPLReport(letter byte) bool { return byteSet("FGHTWYZ").has(upper(letter)) }

// isZPLAnswer adds a field's value, the RFID log and the RFID calibration.
func isZPLAnswer(letter byte) bool { return isZPLReport(letter) || byteSet("VLR").has(letter) }

func (t *tracker) startName(prefix byte, isFirstInLine bool) {
	t.mode = readingName
	t.prefix = prefix
	t.isFirstInLine = isFirstInLine
	t.lettersRead = 0
}

// readName returns how many letters it took.
func (t *tracker) readName(b []byte) int {
	if t.startsRealTimeCommand(b[0]) {
		t.startSequence(dle)
		return 0
	}
	for i, c := range b {
		if c <= '!' || t.isPrefix(c) {
			t.continueLine()
			return i
		}
		t.name[t.lettersRead] = upper(c)
		t.lettersRead++
		if t.lettersRead == len(t.name) {
			t.command()
			return i + 1
		}
	}
	return len(b)
}

// startsRealTimeCommand tells the DLE of ESC/POS from the same byte in place of ~.
func (t *tracker) startsRealTimeCommand(c byte) bool {
	return t.prefix == dle && t.lettersRead == 0 && !t.inFormat() && formsByStart[dle][c] != nil
}

// command acts on a whole name.
func (t *tracker) command() {
	switch name := string(t.name[:]); {
	case name == "CC" || name == "CT" || name == "CD":
		t.mode = readingPrefix
		if !t.isFirstInLine {
			t.continueLine()
		}
	case t.isCaret(t.prefix):
		t.caretCommand()
	case name == "DY":
		t.startSizes()
	default:
		t.startParameters()
		if name[0] == 'D' { // a download in hex has no end mark
			t.hasOpenText = true
		}
	}
}

func (t *tracker) caretCommand() {
	switch name := string(t.name[:]); {
	case name == "GF":
		t.startSizes()
	case name == "XA":
		t.mode = readingFormat
		t.format = max(t.format, plainFormat)
		t.session = noSession
		t.afterTildeCommand = false
	case name == "XZ":
		if t.format == answeringFormat {
			t.event = answeringFormatEnd
		}
		t.format = noFormat
		t.endJob()
	case !t.inFormat():
		t.continueLine()
	case name == "FD" || name == "FV" || name == "FX":
		t.mode = readingField
	case name == "DF":
		t.format = storedFormat
		t.continueLine()
	case name[0] == 'H' && isZPLAnswer(name[1]):
		t.format = max(t.format, answeringFormat)
		t.continueLine()
	default:
		t.continueLine()
	}
}

// startParameters goes on after the name of a command that needs no more reading.
func (t *tracker) startParameters() {
	t.afterTildeCommand = t.isFirstInLine && !t.inFormat() && !t.inCPCL()
	t.continueLine()
	if t.afterTildeCommand {
		t.mode = afterTildeName
	}
}

// setPrefix takes the character that follows ^CC, ^CT or ^CD.
func (t *tracker) setPrefix(c byte) {
	switch t.name[1] {
	case 'C':
		t.caret = c
	case 'T':
		t.tilde = c
	default:
		t.comma = c
	}
	t.startParameters()
}

// readFormat passes over parameters, up to the next command or line.
func (t *tracker) readFormat(b []byte) int {
	for i, c := range b {
		switch {
		case t.isTilde(c) && i > 0:
			return i // it may be a question
		case t.isPrefix(c):
			t.startName(c, true)
			return i + 1
		case isLineEnd(c):
			t.mode = atStart
			return i + 1
		}
	}
	return len(b)
}

// readField passes over a field's text, in which only ^ has a meaning.
func (t *tracker) readField(b []byte) int {
	for i, c := range b {
		if t.isCaret(c) {
			t.startName(c, true)
			return i + 1
		}
	}
	return len(b)
}

// readTildeParameter reads on after a ~ command. That has no end mark, so an
// S-CARD line or a question may follow at once. It returns 1 if it took c.
func (t *tracker) readTildeParameter(c byte) int {
	switch {
	case isBlank(c) && t.mode == readingTildeParameters: // so it was text
		t.afterTildeCommand = false
		t.continueLine()
		return 0
	case c == sdkComma:
	case c <= '!' || c == '{' || c == bom[0] || t.isPrefix(c):
		t.mode = atStart
		return 0
	}
	t.mode = readingTildeParameters
	return 1
}

func (t *tracker) startSizes() {
	t.mode = readingSizes
	t.commasRead = 0
	t.isBinary = false
	t.payloadLeft = 0
}

// sizeFields says which parameters of a command matter, counted from 0.
type sizeFields struct{ format, size, count int }

// readSizes follows "^GFa,size,c,d," and "~DYname,a,x,size,w,". It returns 1 if
// it took c.
func (t *tracker) readSizes(c byte) int {
	fields := sizeFields{format: 1, size: 3, count: 5}
	if t.isCaret(t.prefix) {
		fields = sizeFields{format: 0, size: 1, count: 4}
	}
	switch {
	case t.isPrefix(c) || c == '!' || c == esc:
		t.mode = atStart
		return 0
	case c == t.comma || c == sdkComma:
		t.commasRead++
		if t.commasRead > fields.format && !t.isBinary {
			t.startParameters()
			t.hasOpenText = true
		} else if t.commasRead == fields.count {
			t.expectPayload(t.payloadLeft)
		}
	case t.commasRead == fields.format && c > ' ':
		t.isBinary = upper(c) == 'B' || upper(c) == 'C'
	case t.commasRead == fields.size && isDigit(c):
		t.payloadLeft = appendDigit(t.payloadLeft, 10, c-'0')
	}
	return 1
}
