package stream

// oneByte is an answer of one byte, in which the bits of mask have a fixed value.
type oneByte struct{ mask, value byte }

func (s oneByte) Starts(c byte) bool { return c&s.mask == s.value }

func (oneByte) Take(b []byte) (int, bool) { return min(1, len(b)), len(b) > 0 }

// delimited is an answer that is whole when its end byte has come often enough.
type delimited struct {
	first    byteSet
	end      byte
	endsLeft int
}

func quotedString() Shape { return &delimited{first: `"`, end: '"', endsLeft: 2} }

// zplStrings is n times STX, text, ETX, CR and LF.
func zplStrings(n int) Shape { return &delimited{first: "\x02", end: '\n', endsLeft: n} }

func endedBy(first byteSet, end byte) Shape { return &delimited{first: first, end: end, endsLeft: 1} }

func (s *delimited) Starts(c byte) bool { return s.first.has(c) }

func (s *delimited) Take(b []byte) (int, bool) {
	for i, c := range b {
		if c != s.end {
			continue
		}
		s.endsLeft--
		if s.endsLeft == 0 {
			return i + 1, true
		}
	}
	return len(b), false
}

// sensorsOrModel is the answer to ESC v. In ESC/POS that is one byte for the
// paper sensors, which is no printable one. In CPCL it is text up to a NUL.
type sensorsOrModel struct{ inText bool }

func (*sensorsOrModel) Starts(byte) bool { return true }

func (s *sensorsOrModel) Take(b []byte) (int, bool) {
	for i, c := range b {
		if c == 0 || (c < ' ' && !s.inText) {
			return i + 1, true
		}
		s.inText = true
	}
	return len(b), false
}

// jsonAnswer is one JSON object.
type jsonAnswer struct{ object jsonObject }

func (*jsonAnswer) Starts(c byte) bool { return c == '{' }

func (s *jsonAnswer) Take(b []byte) (int, bool) {
	for i, c := range b {
		if s.object.feed(c) == jsonWhole {
			return i + 1, true
		}
	}
	return len(b), false
}
