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

	format       bool // from ^XA to ^XZ
	storedFormat bool // from ^DF to ^XZ
	control      bool // the line has had a ~ command outside a format
	bare         bool // which has had no parameter yet

	byCaret bool // the command being read starts with ^ and not ~
	leading bool // and no text came before it
	name    zplName
	letters int

	commas int
	binary bool // ^GF or ~DY has format B or C
}

type zplName [2]byte

func (n zplName) is(first, second byte) bool { return n[0] == first && n[1] == second }

func (z *zpl) isPrefix(c byte) bool {
	return c == z.caret || c == z.tilde || c == sdkCaret || c == sdkTilde
}

func (t *tracker) startName(prefix byte, leading bool) {
	t.mode, t.letters, t.leading = inName, 0, leading
	t.byCaret = t.isCaret(prefix)
}

// readName returns 1 if it took c.
func (t *tracker) readName(c byte) int {
	if c <= ' ' || t.isPrefix(c) {
		t.restOfLine()
		return 0
	}
	t.name[t.letters&1] = upper(c)
	if t.letters++; t.letters == len(t.name) {
		t.command()
	}
	return 1
}

func (t *tracker) command() {
	switch name := t.name; {
	case name.is('C', 'C') || name.is('C', 'T') || name.is('C', 'D'):
		if t.mode = inSetting; !t.leading {
			t.restOfLine()
		}
	case t.byCaret && name.is('G', 'F'), !t.byCaret && name.is('D', 'Y'):
		t.mode, t.commas, t.binary, t.left = inSizes, 0, false, 0
	case !t.byCaret:
		t.mode = t.afterCommand()
		t.text = t.text || name[0] == 'D' // a download in hex has no end mark
	case name.is('X', 'A'):
		t.mode, t.format, t.label, t.control = inFormat, true, false, false
	case name.is('X', 'Z'):
		t.format, t.storedFormat = false, false
		t.finish()
	case t.format && (name.is('F', 'D') || name.is('F', 'V') || name.is('F', 'X')):
		t.mode = inField
	default:
		t.storedFormat = t.storedFormat || t.format && name.is('D', 'F')
		t.restOfLine()
	}
}

// afterCommand returns the mode for the parameters of a command.
func (t *tracker) afterCommand() mode {
	t.control = t.leading && !t.format && !t.label
	t.bare = true
	t.restOfLine()
	return t.mode
}

func (z *zpl) setting() *byte {
	switch z.name[1] {
	case 'C':
		return &z.caret
	case 'T':
		return &z.tilde
	}
	return &z.comma
}

// formatText passes over parameters, field text and ordinary commands. In a
// field, only ^ has a meaning.
func (t *tracker) formatText(b []byte, from int) int {
	i := t.skip(b, from, stopInFormat)
	for t.isCaret(b[i]) && i+2 < len(b) && t.roleAt(b, i)&stopInFormat != 0 && t.roleAt(b, i+1)&startsName == 0 {
		i = t.skip(b, i+1, stopInFormat)
	}
	if !t.isCaret(b[i]) {
		// The last command that was passed over says whether this is a field.
		if last := t.lastCommand(b[from:i]); last >= 0 {
			i = from + last
		}
	}
	switch c := b[i]; {
	case t.isCaret(c), t.mode == inFormat && t.isPrefix(c):
		t.startName(c, true)
	case t.mode == inFormat && isLineEnd(c):
		t.mode = atStart
	}
	return i + 1
}

func (z *zpl) isCaret(c byte) bool { return c == z.caret || c == sdkCaret }

// lastCommand returns the index of the last ^ in b, or -1.
func (z *zpl) lastCommand(b []byte) int {
	last := -1
	for _, caret := range [...]byte{z.caret, sdkCaret} {
		// The search forward is much the faster over a long graphic.
		if bytes.IndexByte(b, caret) >= 0 {
			last = max(last, bytes.LastIndexByte(b, caret))
		}
	}
	return last
}

// controlParameters reads on after a ~ command. It has no end mark, so a line
// of the gateway's may follow at once. A space in it shows that it was text.
func (t *tracker) controlParameters(b []byte, i int) int {
	for ; i < len(b); i++ {
		switch c := b[i]; {
		case c > '!' && c < bom[0] && c != '{' && c != t.caret && c != t.tilde:
		case isBlank(c) && !t.bare:
			t.control = false
			t.restOfLine()
			return i
		case c == '!' || c == '{' || c == esc || c == bom[0] || isBlank(c) || isLineEnd(c) || t.isPrefix(c):
			t.mode = atStart
			return i
		}
		t.bare = false
	}
	return i
}

// readSizes follows "^GFa,size,c,d," and "~DYname,a,x,size,w,". It returns 1 if
// it took c.
func (t *tracker) readSizes(c byte) int {
	format, size, commas := 1, 3, 5
	if t.byCaret {
		format, size, commas = 0, 1, 4
	}
	switch {
	case t.isPrefix(c) || c == '!' || c == esc:
		t.mode = atStart
		return 0
	case c == t.comma || c == sdkComma:
		if t.commas++; t.commas > format && !t.binary {
			t.mode, t.text = t.afterCommand(), true
		} else if t.commas == commas {
			t.payload(t.left)
		}
	case t.commas == format && c > ' ':
		t.binary = upper(c) == 'B' || upper(c) == 'C'
	case t.commas == size && isDigit(c):
		t.left = grow(t.left, 10, c-'0')
	}
	return 1
}
