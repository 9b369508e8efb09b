package stream

import "bytes"

// mode is what the tracker expects of the next byte.
type mode uint8

const (
	atStart      mode = iota // of a line, or another place where a command may start
	readingText              // line-print text, in which ZPL or a sequence may begin
	skippingLine             // a CPCL line in which nothing has a meaning
	readingEmbedded
	skippingPayload // a payload of known size

	// CPCL
	readingWords    // the words that start a line
	readingFileHead // the lines after ! CISDFCRC16
	readingPCX

	// ZPL
	readingName            // the two letters of a command
	readingPrefix          // the character that ^CC, ^CT or ^CD sets
	afterTildeName         // straight after a command such as ~JA, outside a format
	readingTildeParameters // of such a command
	readingFormat          // between ^XA and ^XZ
	readingField           // the text of ^FD, ^FV or ^FX
	readingSizes           // the parameters of ^GF or ~DY

	// Escape and control sequences
	readingSequence   // up to its payload
	readingPartHeader // the size of one of several payloads
	skippingSequencePayload
	skippingBarcodeText

	// Zebra's JSON
	readingJSON
	afterJSONPrefix
	readingBoundary // the first line of an upload
	readingUpload
)

// event is something in the print data that the scanner must tell of.
type event uint8

const (
	noEvent            event = iota
	cardWordsInText          // "! U1 S-CARD" has come in the middle of a line
	answeringFormatEnd       // the ^XZ of a format that holds ^HV or the like
)

// maxSize is where sizes saturate. They are only ever counted down.
const maxSize = 1 << 62

// jobStop is whether scan also stops at the end of a job.
type jobStop uint8

const (
	pastJobEnds  jobStop = iota
	afterNextJob         // once one has begun
	afterThisJob
)

// tracker follows print data far enough to know where an S-CARD line or a
// question would be only data, and where a job ends.
type tracker struct {
	mode        mode
	event       event // scan stops after one, and its caller clears it
	jobStop     jobStop
	hasOpenText bool  // line-print text has come since the last job's end
	payloadLeft int64 // bytes still to come, or the size so far while a header is read

	cpcl
	zpl
	file     fileHead
	pcx      pcxImage
	sequence sequence
	json     jsonObject
	upload   upload
	embedded embeddedWords
}

func newTracker() tracker { return tracker{zpl: zpl{caret: '^', tilde: '~', comma: ','}} }

func (t *tracker) progress() Progress {
	if t.inCPCL() || t.inLabelHeader() || t.awaitsEndMark() || t.inPayload() {
		return Open
	}
	if t.hasOpenText {
		return Text
	}
	switch t.mode {
	case atStart, afterTildeName, readingTildeParameters, afterJSONPrefix:
		return Done
	}
	return Text
}

// inPayload reports whether raw bytes, or the header before them, are being read.
func (t *tracker) inPayload() bool {
	switch t.mode {
	case readingSizes, readingFileHead, skippingPayload, readingPCX, readingPartHeader, skippingSequencePayload,
		readingBoundary, readingUpload:
		return true
	}
	return false
}

// inTextBlock reports whether whole lines are data until an end word comes.
func (t *tracker) inTextBlock() bool {
	return t.session == storedFile || t.format == storedFormat || t.block != noBlock
}

// awaitsEndMark reports whether an S-CARD line may be taken for data until an
// end word or an end mark comes.
func (t *tracker) awaitsEndMark() bool {
	return t.inTextBlock() || t.inFormat() || t.mode == readingJSON || t.mode == skippingBarcodeText
}

// scan follows b, and returns how far it has come. From the index from on, it
// stops after an event, and wherever an S-CARD line or a question may start.
func (t *tracker) scan(b []byte, from int) int {
	for i := 0; i < len(b); {
		if i >= from && t.stopsBefore(b[i]) {
			return i
		}
		if t.mode == atStart && i < from && bytes.HasPrefix(b[i:from], []byte(bom)) {
			i += len(bom) // it prints nothing, so the line is still at its start
			continue
		}
		i += t.step(b[i:])
		if t.jobStop == afterNextJob && t.progress() != Done {
			t.jobStop = afterThisJob
		}
	}
	return len(b)
}

func (t *tracker) stopsBefore(c byte) bool {
	if t.event != noEvent {
		return true
	}
	switch t.mode {
	case atStart:
		return t.isAtAwaitedEnd(c) || (t.mayOpen(c) && !t.inTextBlock())
	case readingText:
		return t.isPrefix(c)
	case readingFormat:
		return t.isTilde(c) && !t.inTextBlock()
	case readingSequence:
		return c == '!' && t.sequence.mayGiveWay()
	}
	return false
}

// mayOpen reports whether an S-CARD line or a question may start with c.
func (t *tracker) mayOpen(c byte) bool {
	switch c {
	case '!', '{', '@', ' ', '\t', bom[0], esc, gs:
		return true
	}
	return t.isTilde(c) || (t.isCaret(c) && !t.inFormat())
}

// isAtAwaitedEnd reports whether scan stops before next, which is no part of the last job.
func (t *tracker) isAtAwaitedEnd(next byte) bool {
	return t.jobStop == afterThisJob && t.progress() == Done && !isLineEnd(next)
}

// step returns how many bytes it took. If that is none, the mode has changed.
func (t *tracker) step(b []byte) int {
	switch t.mode {
	case atStart:
		return t.startLine(b[0])
	case readingText:
		return t.readText(b)
	case skippingLine:
		return t.skipLine(b)
	case readingEmbedded:
		return t.readEmbedded(b[0])
	case skippingPayload:
		n := t.countPayload(b)
		t.expectPayload(t.payloadLeft)
		return n
	case readingWords:
		return t.readWord(b)
	case readingFileHead:
		return t.readFileHead(b[0])
	case readingPCX:
		return t.readPCX(b)
	case readingName:
		return t.readName(b)
	case readingPrefix:
		t.setPrefix(b[0])
		return 1
	case afterTildeName, readingTildeParameters:
		return t.readTildeParameter(b[0])
	case readingFormat:
		return t.readFormat(b)
	case readingField:
		return t.readField(b)
	case readingSizes:
		return t.readSizes(b[0])
	case readingSequence:
		return t.readSequence(b[0])
	case readingPartHeader:
		t.readPartHeader(b[0])
		return 1
	case skippingSequencePayload:
		n := t.countPayload(b)
		t.expectSequencePayload(t.payloadLeft)
		return n
	case skippingBarcodeText:
		return t.skipBarcodeText(b)
	case readingJSON:
		return t.readJSON(b)
	case afterJSONPrefix:
		t.followJSONPrefix(b[0])
		return 0
	case readingBoundary:
		return t.readBoundary(b[0])
	default:
		return t.readUpload(b)
	}
}

// endTextBlock gives up on text that waits for an end word or an end mark. The
// label or format around it stays open.
func (t *tracker) endTextBlock() {
	if !t.awaitsEndMark() || t.inPayload() {
		return
	}
	if t.session == storedFile {
		t.session = noSession
	}
	if t.format == storedFormat {
		t.format = plainFormat
	}
	t.block = noBlock
	if !t.mayBeBeforePayload() {
		t.mode = atStart
	}
}

// mayBeBeforePayload reports whether a command that may have a payload is half read.
func (t *tracker) mayBeBeforePayload() bool {
	if t.mode == readingWords {
		return t.want == wantGraphics || t.want == wantPosition
	}
	return t.mode == readingName
}

// passLine notes that an S-CARD line or a question stood where scan stopped.
func (t *tracker) passLine() {
	if t.mode == readingSequence {
		t.endSequence()
	}
	t.startOver()
}

// startOver notes a place where a command may start.
func (t *tracker) startOver() {
	t.mode = atStart
	t.afterTildeCommand = false
}

// endJob notes an end mark.
func (t *tracker) endJob() {
	t.startOver()
	t.hasOpenText = false
}

// startLine looks at the first byte of a line, and returns 1 if it took it.
func (t *tracker) startLine(c byte) int {
	switch {
	case isSpace(c):
		t.startOver()
	case t.isPrefix(c) && t.session != storedFile && t.block == noBlock:
		t.startName(c, true)
	case isIntroducer(c) && !t.inTextBlock():
		t.startSequence(c)
	case c < ' ' && c != esc: // it prints nothing, so the line is still at its start
		t.startOver()
	case c == '{' && !t.inCPCL() && !t.inFormat():
		t.startJSON()
		return 0
	case c == '!' && t.block == noBlock && t.format != storedFormat:
		t.startWords(wantBlank)
	case isLetter(c) && !t.inFormat() && !t.afterTildeCommand:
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
	case t.inFormat():
		t.mode = readingFormat
	case t.afterTildeCommand:
		t.mode = readingTildeParameters
	default:
		t.mode = readingText
		t.hasOpenText = true
	}
}

// breaksText marks the bytes that may matter in line-print text, with any ZPL prefixes.
var breaksText = [256]bool{
	'\r': true, '\n': true, '\a': true, '\b': true, '\f': true, cancel: true,
	esc: true, gs: true, fs: true, sdkCaret: true, sdkTilde: true, '!': true,
}

// readText passes over plain text, or takes the one byte that ends it.
func (t *tracker) readText(b []byte) int {
	n := 0
	for n < len(b) && !breaksText[b[n]] && b[n] != t.caret && b[n] != t.tilde {
		n++
	}
	switch c := b[0]; {
	case n > 0:
		return n
	case isIntroducer(c):
		t.mode = atStart
		return 0
	case t.isPrefix(c):
		t.startName(c, false)
	case c == '!':
		t.startEmbedded()
	default: // a line end, or a control that a printer acts on at once
		t.startOver()
	}
	return 1
}

// skipLine passes over the rest of a CPCL line.
func (t *tracker) skipLine(b []byte) int {
	for i, c := range b {
		switch {
		case c > '!':
		case isLineEnd(c):
			t.startOver()
			return i + 1
		case c == '!' && !t.inCPCL():
			t.startEmbedded()
			return i + 1
		}
	}
	return len(b)
}

// expectPayload expects size raw bytes. A command may come straight after them.
func (t *tracker) expectPayload(size int64) {
	t.mode = skippingPayload
	t.payloadLeft = size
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

// appendDigit appends a digit to a size, which saturates at maxSize.
func appendDigit(size int64, base, digit byte) int64 {
	if size >= maxSize/int64(base) {
		return maxSize
	}
	return size*int64(base) + int64(digit)
}
