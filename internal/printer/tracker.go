package printer

import (
	"encoding/binary"
	"math/bits"
)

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
	mode mode
	text bool  // line-print text has come since the last job's end
	left int64 // of the payload, or its size while the header is read
	cpcl
	zpl
	file fileHead
	pcx  pcxImage
}

func newTracker() tracker { return tracker{zpl: zpl{caret: '^', tilde: '~', comma: ','}} }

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
	for i := 0; i < len(b); {
		switch t.mode {
		case atStart:
			c := b[i]
			if i >= from && (c == '!' || c == esc || c == bom[0] || isBlank(c)) && t.listening() {
				return i
			}
			if c == bom[0] && i+len(bom) <= from && string(b[i:i+len(bom)]) == bom {
				i += len(bom)
			} else {
				i += t.begin(c)
			}
		case inControl:
			i = t.controlParameters(b, i)
		case inPlain:
			i = t.plain(b, i)
		case inOpaque:
			if i = lineEnd(b, i); i < len(b) {
				t.mode = atStart
			}
		case inWord:
			i = t.readWord(b, i)
		case inName:
			i += t.readName(b[i])
		case inSetting:
			*t.setting(), t.mode = b[i], t.afterCommand()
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

// listening reports whether a command can be more than data at a line's start.
func (t *tracker) listening() bool { return !t.stored && !t.storedFormat && t.blockEnd == "" }

// begin looks at the first byte of a line, and returns 1 if it took it.
func (t *tracker) begin(c byte) int {
	switch {
	case isLineEnd(c) || isBlank(c):
		t.control = false
	case t.isPrefix(c) && !t.stored && t.blockEnd == "":
		t.startName(c, true)
	case c == '!' && t.blockEnd == "" && !t.storedFormat:
		t.startWords(wantBlank)
	case !t.format && t.mayBeKeyword(c):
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

func (t *tracker) plain(b []byte, i int) int {
	for ; ; i++ {
		switch i = t.nextMark(b, i); {
		case i == len(b):
			return i
		case isLineEnd(b[i]) || b[i] == esc:
			t.mode = atStart
			return i
		case t.isPrefix(b[i]):
			t.startName(b[i], false)
			return i + 1
		}
	}
}

// payload expects size raw bytes. A command may come straight after them.
func (t *tracker) payload(size int64) {
	if t.left, t.mode = size, inRaw; size == 0 {
		t.mode, t.text = atStart, false
	}
}

// grow appends a digit to a size.
func grow(size int64, base, digit byte) int64 {
	if size >= maxSize/int64(base) {
		return maxSize
	}
	return size*int64(base) + int64(digit)
}

// The searches below test eight bytes at a time. In the result of below, the
// lowest set bit is in the first byte of w that is less than limit.
const ones = 0x0101010101010101

func below(w uint64, limit byte) uint64 { return (w - ones*uint64(limit)) &^ w & (ones * 0x80) }

// lineEnd returns the index of the first CR or LF from i on, or len(b).
func lineEnd(b []byte, i int) int {
	for ; i+8 <= len(b); i += 8 {
		w := binary.LittleEndian.Uint64(b[i:])
		if found := below(w^(ones*'\r'), 1) | below(w^(ones*'\n'), 1); found != 0 {
			return i + bits.TrailingZeros64(found)/8
		}
	}
	for i < len(b) && !isLineEnd(b[i]) {
		i++
	}
	return i
}

// nextMark returns the index of the first control character or ZPL prefix from
// i on, or len(b).
func (t *tracker) nextMark(b []byte, i int) int {
	carets, tildes := ones*uint64(t.caret), ones*uint64(t.tilde)
	for ; i+8 <= len(b); i += 8 {
		w := binary.LittleEndian.Uint64(b[i:])
		if found := below(w, ' ') | below(w^carets, 1) | below(w^tildes, 1); found != 0 {
			return i + bits.TrailingZeros64(found)/8
		}
	}
	for i < len(b) && b[i] >= ' ' && !t.isPrefix(b[i]) {
		i++
	}
	return i
}
