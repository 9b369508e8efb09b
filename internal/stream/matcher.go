package stream

import (
	"bytes"

	"scardgw/scard"
)

const (
	esc    = 0x1B
	bom    = "\xEF\xBB\xBF"
	blanks = " \t"
	// fillers leave a line at its start: a form feed, and the NUL that ends a C string.
	fillers = "\f\x00"
)

// The openings that are the gateway's. A space stands for one or more blanks,
// an underscore for any number, and a dollar for a line end.
const (
	utilityPrefix = "_!_U1 "
	commandPrefix = utilityPrefix + "S-CARD"
	getvarPrefix  = utilityPrefix + "GETVAR"
	applNameLine  = getvarPrefix + ` "APPL.NAME"_$`
)

// verdict is what the start of a line has turned out to be.
type verdict uint8

const (
	undecided verdict = iota
	notOurs
	isStatus
	isCommand
	isGetvar
)

// matcher reads from a place where a line of the gateway's may start.
type matcher struct {
	opts    Options
	length  int    // bytes taken
	marked  int    // bytes taken of a byte-order mark
	escape  bool   // the first byte was ESC
	pattern string // empty until the first word
	at      int    // in pattern
	inBlank bool   // the space at pattern[at] has had a blank
}

// feed takes bytes until it has a verdict, and returns how many it took. A
// line end is never taken.
func (m *matcher) feed(b []byte) (int, verdict) {
	for i, c := range b {
		switch {
		case m.escape && c == 'h':
			return i + 1, isStatus
		case m.escape || m.length == scard.MaxLine:
			return i, notOurs
		case m.length == 0 && c == esc:
			m.escape = true
		case m.length == m.marked && m.marked < len(bom) && c == bom[m.marked]:
			m.marked++
		case m.marked%len(bom) != 0:
			return i, notOurs
		default:
			if v := m.step(upper(c)); v != undecided {
				return i, v
			}
		}
		m.length++
	}
	return len(b), undecided
}

// step matches one byte against the pattern.
func (m *matcher) step(c byte) verdict {
	if m.pattern == "" {
		m.pattern = commandPrefix
	}
	if m.isCommand() {
		if isBlank(c) || isLineEnd(c) {
			return isCommand
		}
		return notOurs
	}
	switch want := m.pattern[m.at]; {
	case (want == ' ' || want == '_') && isBlank(c):
		m.inBlank = true
		return undecided
	case want == '_' || want == ' ' && m.inBlank:
		m.at++
		m.inBlank = false
	}
	if m.at == len(utilityPrefix) && c == 'G' && (m.opts.ApplName || !m.opts.Printer) {
		m.pattern = applNameLine
	}
	switch want := m.pattern[m.at]; {
	case want == '$' && isLineEnd(c):
		m.at++
		return isGetvar
	case want != '$' && c == want:
		m.at++
		return undecided
	case !m.opts.Printer && m.pattern == applNameLine && m.at > len(getvarPrefix):
		return isGetvar
	}
	return notOurs
}

func (m *matcher) isCommand() bool  { return m.pattern == commandPrefix && m.at == len(commandPrefix) }
func (m *matcher) isApplName() bool { return m.at == len(applNameLine) }

func isBlank(c byte) bool   { return c == ' ' || c == '\t' }
func isFiller(c byte) bool  { return c == fillers[0] || c == fillers[1] }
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
