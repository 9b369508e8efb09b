package stream

import (
	"bytes"
	"strings"

	"scardgw/scard"
)

const (
	esc    = 0x1B
	bom    = "\xEF\xBB\xBF"
	blanks = " \t"
	// textEnders are the controls of one byte that a printer acts on at once: the
	// bell, backspace, form feed and cancel.
	textEnders = "\a\b\f\x18"
)

// The openings that are the gateway's. A space stands for one or more blanks,
// and an underscore for any number.
const (
	utilityOpening = "_!_U1 "
	commandOpening = utilityOpening + "S-CARD"
	getvarOpening  = utilityOpening + "GETVAR"
	jsonOpening    = "_" + jsonPrefix
)

const (
	// maxQuery is the longest query that is held back until it is whole.
	maxQuery = 4 << 10
	// maxIndent is how many blanks are held back before a line's first word. It
	// leaves room for the opening, so that the limit on a line cannot split that.
	maxIndent = scard.MaxLine - 1<<10
)

// verdict is what the start of a line has turned out to be.
type verdict uint8

const (
	undecided verdict = iota
	notOurs
	isStatus
	isCommand // the words that open an S-CARD line
	isGetvar  // a whole getvar line, up to its line end
	isJSON    // a whole JSON command
)

// matcher reads from a place where a line of the gateway's may start.
type matcher struct {
	length       int    // bytes taken
	bomLength    int    // bytes taken of a byte-order mark
	isEscape     bool   // the first byte was ESC
	opening      string // the one that fits so far; empty before the first byte
	matched      int    // bytes of opening
	sawBlank     bool   // the space at opening[matched] has had a blank
	hasArguments bool   // something has come after the opening of a query
	object       jsonObject
}

// feed takes bytes until it has a verdict, and returns how many it took. The
// line end after a line of the gateway's is never taken.
func (m *matcher) feed(b []byte) (int, verdict) {
	for i, c := range b {
		switch v := m.next(c); v {
		case undecided:
			m.length++
		case isStatus, isJSON:
			return i + 1, v
		default:
			return i, v
		}
	}
	return len(b), undecided
}

func (m *matcher) next(c byte) verdict {
	switch {
	case m.isEscape && c == 'h':
		return isStatus
	case m.isEscape || m.length == scard.MaxLine || m.length == maxIndent && m.matched == 0:
		return notOurs
	case m.length == 0 && c == esc:
		m.isEscape = true
	case m.length == m.bomLength && m.bomLength < len(bom) && c == bom[m.bomLength]:
		m.bomLength++
	case m.bomLength%len(bom) != 0:
		return notOurs
	case m.opening == "" || m.matched < len(m.opening):
		return m.matchOpening(upper(c))
	case m.opening == commandOpening && (isBlank(c) || isLineEnd(c)):
		return isCommand
	case m.opening == commandOpening || m.length >= maxQuery:
		return notOurs
	case m.opening == getvarOpening:
		return m.matchGetvar(c)
	default:
		return m.matchJSON(c)
	}
	return undecided
}

func (m *matcher) matchOpening(c byte) verdict {
	if m.opening == "" {
		m.opening = commandOpening
	}
	switch want := m.opening[m.matched]; {
	case (want == ' ' || want == '_') && isBlank(c):
		m.sawBlank = true
		return undecided
	case want == '_' || want == ' ' && m.sawBlank:
		m.matched++
		m.sawBlank = false
	}
	switch {
	case m.matched == 1 && c == '{':
		m.opening = jsonOpening
	case m.matched == len(utilityOpening) && c == 'G':
		m.opening = getvarOpening
	}
	if c != m.opening[m.matched] {
		return notOurs
	}
	m.matched++
	return undecided
}

func (m *matcher) matchGetvar(c byte) verdict {
	switch {
	case !m.hasArguments && !isBlank(c):
		return notOurs
	case isLineEnd(c):
		return isGetvar
	case c == '!' || c < ' ' && !isBlank(c): // no variable has these in its name
		return notOurs
	}
	m.hasArguments = true
	return undecided
}

func (m *matcher) matchJSON(c byte) verdict {
	if !m.hasArguments && c != '{' {
		return notOurs
	}
	m.hasArguments = true
	switch m.object.feed(c) {
	case jsonWhole:
		return isJSON
	case jsonBroken:
		return notOurs
	}
	return undecided
}

func (m *matcher) inJSONObject() bool { return m.opening == jsonOpening && m.hasArguments }

func (m *matcher) hasCommandOpening() bool {
	return m.opening == commandOpening && m.matched == len(commandOpening)
}

func isBlank(c byte) bool   { return c == ' ' || c == '\t' }
func endsText(c byte) bool  { return c < ' ' && strings.IndexByte(textEnders, c) >= 0 }
func isLineEnd(c byte) bool { return c == '\r' || c == '\n' }
func isDigit(c byte) bool   { return c-'0' <= 9 }
func isLetter(c byte) bool  { return upper(c)-'A' <= 'Z'-'A' }

// lineEnd returns the index of the first CR or LF from i on, or len(b).
func lineEnd(b []byte, i int) int {
	// In steps, so that the search for the kind that is absent stays short.
	const step = 256
	for ; i < len(b); i += step {
		part := b[i:min(i+step, len(b))]
		lf := bytes.IndexByte(part, '\n')
		if lf >= 0 {
			part = part[:lf]
		}
		if cr := bytes.IndexByte(part, '\r'); cr >= 0 {
			return i + cr
		}
		if lf >= 0 {
			return i + lf
		}
	}
	return len(b)
}

func upper(c byte) byte {
	if c-'a' <= 'z'-'a' {
		return c - 'a' + 'A'
	}
	return c
}
