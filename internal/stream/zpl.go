package stream

import "bytes"

// Zebra's SDK writes these in place of ^, ~ and the comma.
const (
	sdkCaret = 0x1E
	sdkTilde = 0x10
	sdkComma = 0x1F
)

// zpl is the tracker's state for Zebra's label language.
type zpl struct {
	caret, tilde, comma byte // as ^CC, ^CT and ^CD have set them

	inFormat          bool // from ^XA to ^XZ
	inStoredFormat    bool // from ^DF to ^XZ
	afterTildeCommand bool // the line has had a ~ command outside a format
	hasNoParameter    bool // nothing has followed that command's name

	prefix         byte // of the command being read
	isCaretCommand bool // that is ^ and not ~
	isFirstInLine  bool // no text came before it
	name           zplName
	lettersRead    int

	commasRead int
	isBinary   bool // ^GF or ~DY has format B or C
}

type zplName [2]byte

func (n zplName) is(first, second byte) bool { return n[0] == first && n[1] == second }

func (z *zpl) isPrefix(c byte) bool {
	return c == z.caret || c == z.tilde || c == sdkCaret || c == sdkTilde
}

func (t *tracker) startName(prefix byte, isFirstInLine bool) {
	t.mode, t.lettersRead, t.isFirstInLine = readingName, 0, isFirstInLine
	t.prefix, t.isCaretCommand = prefix, t.isCaret(prefix)
}

// readName returns 1 if it took c.
func (t *tracker) readName(c byte) int {
	if t.startsRealTimeCommand(c) {
		t.startSequence(dle)
		return 0
	}
	if c <= '!' || t.isPrefix(c) {
		t.continueLine()
		return 0
	}
	t.name[t.lettersRead] = upper(c)
	t.lettersRead++
	if t.lettersRead == len(t.name) {
		t.command()
	}
	return 1
}

// startsRealTimeCommand tells the DLE of ESC/POS from the same byte in place of ~.
func (t *tracker) startsRealTimeCommand(c byte) bool {
	return t.prefix == dle && t.lettersRead == 0 && !t.inFormat && t.forms[dle][c] != nil
}

func (t *tracker) command() {
	switch name := t.name; {
	case name.is('C', 'C') || name.is('C', 'T') || name.is('C', 'D'):
		t.mode = readingPrefix
		if !t.isFirstInLine {
			t.continueLine()
		}
	case t.isCaretCommand && name.is('G', 'F'), !t.isCaretCommand && name.is('D', 'Y'):
		t.mode, t.commasRead, t.isBinary, t.payloadLeft = readingSizes, 0, false, 0
	case !t.isCaretCommand:
		t.startParameters()
		t.hasOpenText = t.hasOpenText || name[0] == 'D' // a download in hex has no end mark
	case name.is('X', 'A'):
		t.mode, t.inFormat, t.inLabel, t.afterTildeCommand = readingFormat, true, false, false
	case name.is('X', 'Z'):
		t.inFormat, t.inStoredFormat = false, false
		t.endJob()
	case t.inFormat && (name.is('F', 'D') || name.is('F', 'V') || name.is('F', 'X')):
		t.mode = readingField
	default:
		t.inStoredFormat = t.inStoredFormat || t.inFormat && name.is('D', 'F')
		t.continueLine()
	}
}

// startParameters goes on after the name of a command that needs no more reading.
func (t *tracker) startParameters() {
	t.afterTildeCommand = t.isFirstInLine && !t.inFormat && !t.inLabel
	t.hasNoParameter = true
	t.continueLine()
}

// setPrefix takes the character that follows ^CC, ^CT or ^CD.
func (t *tracker) setPrefix(c byte) {
	switch caret, tilde := t.caret, t.tilde; t.name[1] {
	case 'C':
		t.caret = c
		t.updateRoles(caret)
	case 'T':
		t.tilde = c
		t.updateRoles(tilde)
	default:
		t.comma = c
	}
	t.startParameters()
}

// readFormat passes over parameters, field text and ordinary commands. In a
// field, only ^ has a meaning.
func (t *tracker) readFormat(b []byte, from int) int {
	i := t.skip(b, from, stopInFormat)
	for t.isCaret(b[i]) && t.isOrdinaryCommand(b, i) {
		i = t.skip(b, i+1, stopInFormat)
	}
	if !t.isCaret(b[i]) {
		// The last command that was passed over says whether this is a field.
		if last := t.lastCommand(b[from:i]); last >= 0 {
			i = from + last
		}
	}
	switch c := b[i]; {
	case t.isCaret(c), t.mode == readingFormat && t.isPrefix(c):
		t.startName(c, true)
	case t.mode == readingFormat && isLineEnd(c):
		t.mode = atStart
	}
	return i + 1
}

// isOrdinaryCommand reports whether skip stopped at a command whose second
// letter shows that it does not matter.
func (t *tracker) isOrdinaryCommand(b []byte, i int) bool {
	return i+2 < len(b) && t.roleAt(b, i)&stopInFormat != 0 && t.roleAt(b, i+1)&startsName == 0
}

func (z *zpl) isCaret(c byte) bool { return c == z.caret || c == sdkCaret }

// lastCommand returns the index of the last ^ in b, or -1.
func (z *zpl) lastCommand(b []byte) int {
	// The search forward is much the faster, so it goes through ever longer tails.
	for tail := 64; len(b) > 0; tail *= 4 {
		from, last := max(0, len(b)-tail), -1
		for _, caret := range [...]byte{z.caret, sdkCaret} {
			for at := max(from, last+1); ; at = last + 1 {
				n := bytes.IndexByte(b[at:], caret)
				if n < 0 {
					break
				}
				last = at + n
			}
		}
		if last >= 0 {
			return last
		}
		b = b[:from]
	}
	return -1
}

// readTildeParameters reads on after a ~ command. It has no end mark, so a line
// of the gateway's may follow at once. A space in it shows that it was text.
func (t *tracker) readTildeParameters(b []byte, i int) int {
	for ; i < len(b); i++ {
		switch c := b[i]; {
		case c > '!' && c < bom[0] && c != '{' && c != t.caret && c != t.tilde:
		case isBlank(c) && !t.hasNoParameter:
			t.afterTildeCommand = false
			t.continueLine()
			return i
		case c <= '!' && c != sdkComma || c == '{' || c == bom[0] || t.isPrefix(c):
			t.mode = atStart
			return i
		}
		t.hasNoParameter = false
	}
	return i
}

// readSizes follows "^GFa,size,c,d," and "~DYname,a,x,size,w,". It returns 1 if
// it took c.
func (t *tracker) readSizes(c byte) int {
	formatField, sizeField, fields := 1, 3, 5
	if t.isCaretCommand {
		formatField, sizeField, fields = 0, 1, 4
	}
	switch {
	case t.isPrefix(c) || c == '!' || c == esc:
		t.mode = atStart
		return 0
	case c == t.comma || c == sdkComma:
		t.commasRead++
		if t.commasRead > formatField && !t.isBinary {
			t.startParameters()
			t.hasOpenText = true
		} else if t.commasRead == fields {
			t.expectPayload(t.payloadLeft)
		}
	case t.commasRead == formatField && c > ' ':
		t.isBinary = upper(c) == 'B' || upper(c) == 'C'
	case t.commasRead == sizeField && isDigit(c):
		t.payloadLeft = appendDigit(t.payloadLeft, 10, c-'0')
	}
	return 1
}
