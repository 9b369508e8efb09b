package stream

import "bytes"

// sequence is the tracker's state for an escape or control sequence.
type sequence struct {
	header     [20]byte // its first bytes, which is all of any that has a payload
	length     int      // of the sequence so far
	candidates []*form  // those that start with its first two bytes
	ruledOut   uint     // a bit for each candidate that a byte has not fitted

	multipart *form // the form whose payloads are being read, if it has several
	partsLeft int
}

func isIntroducer(c byte) bool { return c == esc || c == gs || c == fs }

func (t *tracker) startSequence(introducer byte) {
	t.mode = readingSequence
	t.afterTildeCommand = false
	t.sequence = sequence{length: 1}
	t.sequence.header[0] = introducer
}

// readSequence returns 1 if it took c.
func (t *tracker) readSequence(c byte) int {
	s := &t.sequence
	if s.length == 1 {
		s.candidates = formsByStart[s.header[0]][c]
		if s.candidates == nil {
			return t.endUnknownSequence(c)
		}
	}
	var whole *form
	var mayGoOn bool
	for i, f := range s.candidates {
		switch {
		case s.ruledOut&(1<<i) != 0 || !f.allows(s.length, c):
			s.ruledOut |= 1 << i
		case f.endsWith(s.length, c):
			whole = f
			s.ruledOut |= 1 << i
		default:
			mayGoOn = true
		}
	}
	if whole == nil && !mayGoOn {
		t.endSequence()
		return 0
	}
	s.add(c)
	if !mayGoOn {
		t.startPayloads(whole)
	}
	return 1
}

// endUnknownSequence takes the byte after ESC for a command of one letter,
// unless it starts something itself. GS and FS alone are text, as in GS1 data.
// It returns 1 if it took c.
func (t *tracker) endUnknownSequence(c byte) int {
	if t.sequence.header[0] != esc {
		t.continueLine()
		return 0
	}
	t.endSequence()
	if c > ' ' && !t.isPrefix(c) {
		return 1
	}
	return 0
}

// endSequence leaves the job open, because a receipt has no end mark.
func (t *tracker) endSequence() {
	t.mode = atStart
	t.hasOpenText = true
}

func (s *sequence) add(c byte) {
	if s.length < len(s.header) {
		s.header[s.length] = c
	}
	s.length++
}

// mayGiveWay reports whether a line that starts with "!" may stand in place of the
// next byte. That is so where the byte could only be a name or a plain
// parameter: the printer's language may have the same sequence without it. It is
// not so in the size of a payload, whose first bytes could then complete the line.
func (s *sequence) mayGiveWay() bool {
	for i, f := range s.candidates {
		if s.ruledOut&(1<<i) == 0 && f.size != nil && f.allows(s.length, '!') {
			return false
		}
	}
	return true
}

// startPayloads goes on after a form's last parameter.
func (t *tracker) startPayloads(f *form) {
	s := &t.sequence
	switch {
	case f.nul == endsBarcodeText:
		t.mode = skippingBarcodeText
	case f.size == nil:
		t.endSequence()
	case f.parts == nil:
		t.expectSequencePayload(f.size(s.header[len(f.start):s.length]))
	default:
		s.multipart = f
		s.partsLeft = f.parts(s.header[len(f.start):s.length])
		t.nextPart()
	}
}

func (t *tracker) skipBarcodeText(b []byte) int {
	n := bytes.IndexByte(b, 0)
	if n < 0 {
		return len(b)
	}
	t.endSequence()
	return n + 1
}

// nextPart goes on after a payload, or before the first of several.
func (t *tracker) nextPart() {
	s := &t.sequence
	if s.partsLeft <= 0 {
		t.endSequence()
		return
	}
	s.partsLeft--
	t.mode = readingPartHeader
	s.length = s.multipart.length()
}

func (t *tracker) readPartHeader(c byte) {
	s := &t.sequence
	f := s.multipart
	s.add(c)
	if s.length == f.length()+f.partHeader {
		t.expectSequencePayload(f.size(s.header[len(f.start):s.length]))
	}
}

// expectSequencePayload expects size raw bytes. A negative size ends the sequence.
func (t *tracker) expectSequencePayload(size int64) {
	switch {
	case size < 0:
		t.endSequence()
	case size == 0:
		t.nextPart()
	default:
		t.mode = skippingSequencePayload
		t.payloadLeft = size
	}
}

// allows reports whether c may be the byte at an index.
func (f *form) allows(index int, c byte) bool {
	if index < len(f.start) {
		return c == f.start[index]
	}
	return f.parameters[index-len(f.start)].has(c)
}

// endsWith reports whether c, at an index, is the form's last byte.
func (f *form) endsWith(index int, c byte) bool {
	return index+1 == f.length() || (f.nul == endsParameters && c == 0)
}
