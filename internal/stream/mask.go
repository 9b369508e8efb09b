package stream

import (
	"bytes"
	"strings"
)

const (
	cardWord = "S-CARD"
	dataWord = "CT_DATA"
	// headerDigits is how much of an APDU stays readable: CLA, INS, P1, P2 and Lc.
	headerDigits = 10
)

// maskState is how far the masker has come in an S-CARD line.
type maskState uint8

const (
	seekingCardWord maskState = iota
	seekingDataWord
	inHeader // the length, and the APDU's first five bytes
	inSecret
)

// masker hides the data field of any CT_DATA line among the printer's bytes. It
// knows nothing of print languages, so no mistake of the tracker's can leak a PIN.
type masker struct {
	state      maskState
	matched    int    // bytes of the word that is sought
	header     []byte // the hex digits after CT_DATA, with a space between groups
	isReported bool   // the current line is counted
	unreported int    // lines for which Embedded is due
}

// mask returns b, or a copy in which the secret digits are "*".
func (m *masker) mask(b []byte) []byte {
	var masked []byte
	for i := 0; i < len(b); i++ {
		if m.state == seekingCardWord {
			i += m.seekCardWord(b[i:]) - 1
			continue
		}
		if !m.isSecret(b[i]) {
			continue
		}
		if masked == nil {
			masked = bytes.Clone(b)
		}
		masked[i] = '*'
		m.reportLine()
	}
	if masked == nil {
		return b
	}
	return masked
}

// reportLine counts the current line, unless it is counted already.
func (m *masker) reportLine() {
	if !m.isReported {
		m.isReported = true
		m.unreported++
	}
}

// seekCardWord returns how many bytes it has read, up to the end of the word.
func (m *masker) seekCardWord(b []byte) int {
	const lowerCase = 'a' - 'A'
	matched := m.matched
	for i, c := range b {
		if (matched == 0 && c&^lowerCase != cardWord[0]) || c == 0 {
			continue
		}
		matched = advance(cardWord, matched, c)
		if matched == len(cardWord) {
			*m = masker{state: seekingDataWord, unreported: m.unreported}
			return i + 1
		}
	}
	m.matched = matched
	return len(b)
}

// isSecret takes the next byte after the card word.
func (m *masker) isSecret(c byte) bool {
	switch {
	case c == 0: // the other half of a UTF-16 character
	case m.endsLine(c):
		m.state = seekingCardWord
		m.matched = 0
	case m.state == seekingDataWord:
		m.matched = advance(dataWord, m.matched, c)
		if m.matched == len(dataWord) {
			m.state = inHeader
		}
	case m.state == inHeader:
		m.readHeader(c)
	}
	return m.state == inSecret && isHexDigit(c)
}

// endsLine reports whether c ends the line, or the ZPL field or the string that
// holds it. Any other byte may be a typing mistake, with more digits behind it.
func (m *masker) endsLine(c byte) bool {
	switch c {
	case '^', sdkCaret:
		return true
	case '"':
		return m.state == inSecret
	}
	return isLineEnd(c)
}

func (m *masker) readHeader(c byte) {
	switch {
	case isHexDigit(c):
		m.header = append(m.header, c)
		if apduDigits(string(m.header)) > headerDigits {
			m.state = inSecret
		}
	case upper(c) == 'X' && bytes.HasSuffix(m.header, []byte("0")): // as in 0x1A
		m.header = m.header[:len(m.header)-1]
	case !bytes.HasSuffix(m.header, []byte(" ")):
		m.header = append(m.header, ' ')
	}
}

// apduDigits counts the digits of a header, less those of its length.
func apduDigits(header string) int {
	groups := strings.Fields(header)
	if len(groups) > 1 && isLength(groups[0], groups[1]) {
		groups = groups[1:]
	}
	return len(strings.Join(groups, ""))
}

// isLength tells a length from the first group of an APDU that came without one.
// In doubt it is the APDU's, which hides a byte too many and not one too few.
func isLength(first, next string) bool {
	const longest = len("262144")
	switch {
	case first[0] == '0' || len(first) > longest:
		return false
	case first[0] < '8' || len(first)%2 == 1: // the usual class bytes are 0x, and 80 to FF
		return true
	}
	return len(first) == 2 && len(next) > headerDigits-2 // the hex is not in groups
}
