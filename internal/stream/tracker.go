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
	atStart                mode = iota // of a line, or another place where a command may start
	readingTildeParameters             // the parameters of a ZPL command such as ~HS
	readingText                        // line-print text, in which ZPL or a sequence may begin
	skippingLine                       // a line in which nothing has a meaning
	readingWords                       // the words that start a CPCL line
	readingName                        // the two letters of a ZPL command
	readingPrefix                      // the character that ^CC, ^CT or ^CD sets
	readingFormat                      // between ^XA and ^XZ
	readingField                       // the text of ^FD, ^FV or ^FX
	readingSizes                       // the parameters of ^GF or ~DY
	readingFileHead                    // the lines after ! CISDFCRC16
	skippingPayload                    // a payload of known size
	readingPCX
	readingSequence   // an escape or control sequence, up to its payload
	readingPartHeader // the size of one of a sequence's several payloads
	skippingSequencePayload
	skippingBarcodeText
	readingJSON
	readingEmbedded // what may be the words "! U1 S-CARD" in the middle of text
)

// maxSize is where sizes saturate. They are only ever counted down.
const maxSize = 1 << 62

// tracker follows print data far enough to know where an S-CARD line would be
// only data, and where a job ends.
type tracker struct {
	roles *[1 << 16]role
	forms *formIndex

	awaitsJobEnd bool // scan also stops where the job in progress has ended

	mode        mode
	hasOpenText bool  // line-print text has come since the last job's end
	payloadLeft int64 // bytes still to come, or the size so far while a header is read
	cpcl
	zpl
	file     fileHead
	pcx      pcxImage
	sequence sequence
	json     jsonObject
	embedded embeddedWords
}

func newTracker() tracker {
	return tracker{roles: pairRoles(), forms: formsByStart(), zpl: zpl{caret: '^', tilde: '~', comma: ','}}
}

func (t *tracker) progress() Progress {
	switch {
	case t.inCPCL() || t.awaitsEndMark() || t.inCountedData():
		return Open
	case t.hasOpenText || t.mode != atStart && t.mode != readingTildeParameters:
		return Text
	}
	return Done
}

// inCountedData reports whether a payload or its header is being read.
func (t *tracker) inCountedData() bool {
	switch t.mode {
	case readingSizes, readingFileHead, skippingPayload, readingPCX, readingPartHeader, skippingSequencePayload:
		return true
	}
	return false
}

// inTextBlock reports whether whole lines are data until an end word comes.
func (t *tracker) inTextBlock() bool {
	return t.inStoredFile || t.inStoredFormat || t.block != noBlock
}

// awaitsEndMark reports whether a line of the gateway's may be taken for data
// until an end word or an end mark comes.
func (t *tracker) awaitsEndMark() bool {
	return t.inTextBlock() || t.inFormat || t.mode == readingJSON || t.mode == skippingBarcodeText
}

// scan follows b to its end, or to the first place from index from on where a
// line of the gateway's may start. It returns that index.
func (t *tracker) scan(b []byte, from int) int {
	for i := 0; i < len(b); {
		switch t.mode {
		case atStart:
			if i >= from && (t.mayBeOurs(b[i:]) || t.isAtAwaitedEnd(b[i])) {
				return i
			}
			if b[i] == bom[0] && i < from && bytes.HasPrefix(b[i:from], []byte(bom)) {
				i += len(bom)
			} else {
				i += t.startLine(b, i)
			}
		case readingTildeParameters:
			i = t.readTildeParameters(b, i)
		case readingText:
			i = t.readText(b, i)
		case skippingLine:
			i = t.skipLine(b, i)
		case readingWords:
			i = t.readWord(b, i)
		case readingName:
			i += t.readName(b[i])
		case readingPrefix:
			t.setPrefix(b[i])
			i++
		case readingFormat, readingField:
			i = t.readFormat(b, i)
		case readingSizes:
			i += t.readSizes(b[i])
		case readingFileHead:
			i += t.readFileHead(b[i])
		case skippingPayload:
			i += t.countPayload(b[i:])
			t.expectPayload(t.payloadLeft)
		case readingPCX:
			i = t.readPCX(b, i)
		case readingSequence:
			if b[i] == '!' && i >= from && t.sequence.mayGiveWay() {
				return i
			}
			i += t.readSequence(b[i])
		case readingPartHeader:
			t.readPartHeader(b[i])
			i++
		case skippingSequencePayload:
			i += t.countPayload(b[i:])
			t.expectSequencePayload(t.payloadLeft)
		case skippingBarcodeText:
			i = t.skipBarcodeText(b, i)
		case readingJSON:
			i = t.readJSON(b, i)
		case readingEmbedded:
			i += t.readEmbedded(b[i])
		}
	}
	return len(b)
}

// isAtAwaitedEnd reports whether scan stops before next, which is no part of the last job.
func (t *tracker) isAtAwaitedEnd(next byte) bool {
	return t.awaitsJobEnd && t.progress() == Done && !isLineEnd(next)
}

// endTextBlock gives up on text that waits for an end word or an end mark. The
// label or format around it stays open.
func (t *tracker) endTextBlock() {
	if !t.awaitsEndMark() || t.inCountedData() {
		return
	}
	t.inLabel = t.inLabel && !t.inStoredFile // a stored file's header opens no label
	t.inStoredFile, t.inStoredFormat, t.block = false, false, noBlock
	if !t.mayBeBeforePayload() {
		t.mode = atStart
	}
}

// mayBeBeforePayload reports whether a command that may have a payload is half read.
func (t *tracker) mayBeBeforePayload() bool {
	return t.mode == readingName || t.mode == readingWords && (t.want == wantGraphics || t.want == wantPosition)
}

// passLine notes that a line of the gateway's stood where scan stopped.
func (t *tracker) passLine() {
	if t.mode == readingSequence {
		t.endSequence()
	}
	t.afterTildeCommand = false
}

// mayBeOurs reports whether a line of the gateway's may start with b.
func (t *tracker) mayBeOurs(b []byte) bool {
	var mayStart bool
	switch b[0] {
	case esc:
		mayStart = len(b) == 1 || b[1] == 'h'
	case '!':
		mayStart = !isLabelHeader(b)
	case '{', bom[0], ' ', '\t':
		mayStart = true
	}
	return mayStart && !t.inTextBlock()
}

func isLabelHeader(b []byte) bool { return len(b) > 3 && string(b[:4]) == "! 0 " }

// startLine looks at the first byte of a line, and returns 1 if it took it.
func (t *tracker) startLine(b []byte, i int) int {
	switch c := b[i]; {
	case isLineEnd(c) || isBlank(c):
		t.afterTildeCommand = false
	case t.isPrefix(c) && !t.inStoredFile && t.block == noBlock:
		t.startName(c, true)
	case isIntroducer(c) && !t.inTextBlock():
		t.startSequence(c)
	case c < ' ' && c != esc: // it prints nothing, so the line is still at its start
		t.afterTildeCommand = false
	case c == '{' && !t.inCPCL() && !t.inFormat:
		t.mode, t.json = readingJSON, jsonObject{}
		return 0
	case c == '!' && t.block == noBlock && !t.inStoredFormat:
		if isLabelHeader(b[i:]) { // a short cut for the usual form
			t.startLabel()
		} else {
			t.startWords(wantBlank)
		}
	case !t.inFormat && !t.afterTildeCommand && t.mayBeKeyword(b, i):
		t.startWords(wantKeyword)
		return 0
	default:
		t.continueLine()
	}
	return 1
}

// continueLine goes on in a line that has turned out to be nothing special.
func (t *tracker) continueLine() {
	switch {
	case t.inCPCL():
		t.mode = skippingLine
	case t.inFormat:
		t.mode = readingFormat
	case t.afterTildeCommand:
		t.mode = readingTildeParameters
	default:
		t.mode, t.hasOpenText = readingText, true
	}
}

// readText passes over line-print text, and any ordinary lines after it.
func (t *tracker) readText(b []byte, i int) int {
	i = t.skip(b, i, stopInText)
	for b[i] == esc && t.isEscapeWithinText(b[i:]) {
		i = t.skip(b, i+2, stopInText)
	}
	switch {
	case isLineEnd(b[i]) || endsText(b[i]):
		t.mode, t.afterTildeCommand = atStart, false
	case isIntroducer(b[i]):
		t.mode = atStart
		return i
	case t.isPrefix(b[i]):
		t.startName(b[i], false)
	case b[i] == '!':
		t.startEmbedded()
		return i
	}
	return i + 1
}

// skipLine passes over the rest of a line, and in a label any ordinary lines after it.
func (t *tracker) skipLine(b []byte, i int) int {
	if t.inCPCL() {
		i = t.skip(b, i, stopInLabel)
	} else {
		i = t.skip(b, i, stopInLine)
		if b[i] == '!' {
			t.startEmbedded()
			return i
		}
	}
	if isLineEnd(b[i]) {
		t.mode, t.afterTildeCommand = atStart, false
	}
	return i + 1
}

// expectPayload expects size raw bytes. A command may come straight after them.
func (t *tracker) expectPayload(size int64) {
	t.mode, t.payloadLeft = skippingPayload, size
	if size == 0 {
		t.endJob()
	}
}

// countPayload returns how many bytes of b are the payload's, and counts them off.
func (t *tracker) countPayload(b []byte) int {
	n := min(t.payloadLeft, int64(len(b)))
	t.payloadLeft -= n
	return int(n)
}

// endJob notes an end mark, after which anything may start.
func (t *tracker) endJob() { t.mode, t.hasOpenText, t.afterTildeCommand = atStart, false, false }

// appendDigit appends a digit to a size, which saturates at maxSize.
func appendDigit(size int64, base, digit byte) int64 {
	if size >= maxSize/int64(base) {
		return maxSize
	}
	return size*int64(base) + int64(digit)
}
