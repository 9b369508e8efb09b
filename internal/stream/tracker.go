package stream

import "bytes"

// Progress is how far a print job has come.
type Progress uint8

// The later a value, the more harm another client's bytes would do.
const (
	// Done is between jobs.
	Done Progress = iota
	// Text is in line-print text or other data that has no end mark.
	Text
	// Open is inside a label, a stored file or a payload.
	Open
)

// mode is what the tracker expects of the next byte.
type mode uint8

const (
	atStart    mode = iota // of a line, or another place where a command may start
	inControl              // the parameters of a ZPL command such as ~HS
	inPlain                // line-print text, in which ZPL or ESC h may begin
	inOpaque               // a line in which nothing has a meaning
	inWord                 // the words that start a CPCL line
	inName                 // the two letters of a ZPL command
	inSetting              // the character that ^CC, ^CT or ^CD sets
	inFormat               // between ^XA and ^XZ
	inField                // the text of ^FD, ^FV or ^FX
	inSizes                // the parameters of ^GF or ~DY
	inFileHead             // the lines after ! CISDFCRC16
	inRaw                  // a payload of known size
	inPCX
)

// maxSize is where sizes saturate. They are only ever counted down.
const maxSize = 1 << 62

// tracker follows print data far enough to know where an S-CARD line would be
// only data, and where a job ends.
type tracker struct {
	roles   *[1 << 16]role
	clearTo int // the bytes being scanned hold no prefix of the job's choosing before this index

	mode mode
	text bool  // line-print text has come since the last job's end
	left int64 // of the payload, or its size while the header is read
	cpcl
	zpl
	file fileHead
	pcx  pcxImage
}

func newTracker() tracker {
	return tracker{roles: pairRoles(), zpl: zpl{caret: '^', tilde: '~', comma: ','}}
}

func (t *tracker) progress() Progress {
	switch {
	case t.inCPCL() || t.format || t.mode >= inSizes:
		return Open
	case t.text || t.mode > inControl:
		return Text
	}
	return Done
}

// scan follows b to its end, or to the first place from index from on where a
// line of the gateway's may start. It returns that index.
func (t *tracker) scan(b []byte, from int) int {
	t.clearTo = 0
	for i := 0; i < len(b); {
		switch t.mode {
		case atStart:
			if i >= from && t.mayBeOurs(b[i:]) {
				return i
			}
			if b[i] == bom[0] && i < from && bytes.HasPrefix(b[i:from], []byte(bom)) {
				i += len(bom)
			} else {
				i += t.begin(b, i)
			}
		case inControl:
			i = t.controlParameters(b, i)
		case inPlain:
			i = t.plain(b, i)
		case inOpaque:
			i = t.opaque(b, i)
		case inWord:
			i = t.readWord(b, i)
		case inName:
			i += t.readName(b[i])
		case inSetting:
			*t.setting(), t.mode, t.clearTo = b[i], t.afterCommand(), 0
			i++
		case inFormat, inField:
			i = t.formatText(b, i)
		case inSizes:
			i += t.readSizes(b[i])
		case inFileHead:
			i += t.readFileHead(b[i])
		case inRaw:
			n := min(t.left, int64(len(b)-i))
			t.payload(t.left - n)
			i += int(n)
		case inPCX:
			i = t.readPCX(b, i)
		}
	}
	return len(b)
}

// endTextBlock gives up on text that waits for an end word or an end mark.
func (t *tracker) endTextBlock() {
	if t.mode >= inSizes {
		return
	}
	if t.stored || t.storedFormat || t.blockEnd != "" || t.mode == inField {
		t.stored, t.storedFormat, t.blockEnd = false, false, ""
		t.mode = atStart
	}
}

// mayBeOurs reports whether a line of the gateway's may start with b.
func (t *tracker) mayBeOurs(b []byte) bool {
	switch c := b[0]; {
	case c != '!' && c != '{' && c != esc && c != bom[0] && !isBlank(c), isLabelHeader(b):
		return false
	}
	return !t.stored && !t.storedFormat && t.blockEnd == ""
}

func isLabelHeader(b []byte) bool { return len(b) > 3 && string(b[:4]) == "! 0 " }

// begin looks at the first byte of a line, and returns 1 if it took it.
func (t *tracker) begin(b []byte, i int) int {
	switch c := b[i]; {
	case isLineEnd(c) || isBlank(c) || isFiller(c):
		t.control = false
	case t.isPrefix(c) && !t.stored && t.blockEnd == "":
		t.startName(c, true)
	case c == '!' && t.blockEnd == "" && !t.storedFormat:
		if isLabelHeader(b[i:]) { // a short cut for the usual form
			t.startLabel()
		} else {
			t.startWords(wantBlank)
		}
	case !t.format && !t.control && t.mayBeKeyword(b, i):
		t.startWords(wantKeyword)
		return 0
	default:
		t.restOfLine()
	}
	return 1
}

// restOfLine goes on in a line that has turned out to be nothing special.
func (t *tracker) restOfLine() {
	switch {
	case t.inCPCL():
		t.mode = inOpaque
	case t.format:
		t.mode = inFormat
	case t.control:
		t.mode = inControl
	default:
		t.mode, t.text = inPlain, true
	}
}

// plain passes over line-print text, and any ordinary lines after it.
func (t *tracker) plain(b []byte, i int) int {
	switch i = t.skip(b, i, stopInPlain); {
	case isLineEnd(b[i]):
		t.mode, t.control = atStart, false
	case b[i] == esc:
		t.mode = atStart
		return i
	case t.isPrefix(b[i]):
		t.startName(b[i], false)
	}
	return i + 1
}

// opaque passes over the rest of a line, and in a label any ordinary lines after it.
func (t *tracker) opaque(b []byte, i int) int {
	if t.inCPCL() {
		i = t.skip(b, i, stopInLabel)
	} else {
		i = min(lineEnd(b, i), len(b)-1)
	}
	if isLineEnd(b[i]) {
		t.mode, t.control = atStart, false
	}
	return i + 1
}

// payload expects size raw bytes. A command may come straight after them.
func (t *tracker) payload(size int64) {
	if t.left, t.mode = size, inRaw; size == 0 {
		t.finish()
	}
}

// finish notes an end mark, after which anything may start.
func (t *tracker) finish() { t.mode, t.text, t.control = atStart, false, false }

// grow appends a digit to a size.
func grow(size int64, base, digit byte) int64 {
	if size >= maxSize/int64(base) {
		return maxSize
	}
	return size*int64(base) + int64(digit)
}
