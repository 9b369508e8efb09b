package printer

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

	isCaret bool // the command being read starts with ^ and not ~
	leading bool // and no text came before it
	name    [2]byte
	letters int

	commas int
	binary bool // ^GF or ~DY has format B or C
}

func (z *zpl) isPrefix(c byte) bool {
	return c == z.caret || c == z.tilde || c == sdkCaret || c == sdkTilde
}

func (t *tracker) startName(prefix byte, leading bool) {
	t.mode, t.letters, t.leading = inName, 0, leading
	t.isCaret = prefix == t.caret || prefix == sdkCaret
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
	switch name := string(t.name[:]); {
	case name == "CC" || name == "CT" || name == "CD":
		if t.mode = inSetting; !t.leading {
			t.restOfLine()
		}
	case t.isCaret && name == "GF", !t.isCaret && name == "DY":
		t.mode, t.commas, t.binary, t.left = inSizes, 0, false, 0
	case !t.isCaret:
		t.mode = t.afterCommand()
		t.text = t.text || name[0] == 'D' // a download in hex has no end mark
	case name == "XA":
		t.mode, t.format, t.label, t.control = inFormat, true, false, false
	case name == "XZ":
		t.mode, t.format, t.storedFormat, t.text = atStart, false, false, false
	case t.format && (name == "FD" || name == "FV" || name == "FX"):
		t.mode = inField
	default:
		t.storedFormat = t.storedFormat || t.format && name == "DF"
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

// formatText skips parameters and field text, up to the next command. In a
// field, only ^ has a meaning.
func (t *tracker) formatText(b []byte, i int) int {
	for ; ; i++ {
		if i = t.nextMark(b, i); i == len(b) {
			return i
		}
		switch c := b[i]; {
		case c == t.caret || c == sdkCaret:
			if i+2 < len(b) && t.skim(b[i+1], b[i+2]) {
				continue
			}
			t.startName(c, true)
			return i + 1
		case t.mode == inField:
		case isLineEnd(c):
			t.mode = atStart
			return i
		case t.isPrefix(c):
			t.startName(c, true)
			return i + 1
		}
	}
}

// skim is a short cut through readName for the bulk of a format. It reports
// whether it has dealt with the command.
func (t *tracker) skim(first, second byte) bool {
	switch first {
	case 'A', 'B', 'L', 'P':
		t.mode = inFormat
	case 'F':
		if t.mode = inFormat; second == 'D' || second == 'V' || second == 'X' {
			t.mode = inField
		}
	default:
		return false
	}
	// A letter could be a prefix, if ^CC says so.
	return second >= '0' && second <= 'Z' && !t.isPrefix(first) && !t.isPrefix(second)
}

// controlParameters reads on after a ~ command. It has no end mark, so a line
// of the gateway's may follow at once. A space in it shows that it was text.
func (t *tracker) controlParameters(b []byte, i int) int {
	for ; i < len(b); i++ {
		switch c := b[i]; {
		case c > '!' && c < bom[0] && c != t.caret && c != t.tilde:
		case isBlank(c) && !t.bare:
			t.control = false
			t.restOfLine()
			return i
		case c == '!' || c == esc || c == bom[0] || isBlank(c) || isLineEnd(c) || t.isPrefix(c):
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
	if t.isCaret {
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
