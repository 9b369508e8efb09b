package stream

const (
	dle    = 0x10
	cancel = 0x18
	esc    = 0x1B
	fs     = 0x1C
	gs     = 0x1D

	bom    = "\xEF\xBB\xBF" // UTF-8's byte-order mark
	blanks = " \t"
)

func isBlank(c byte) bool     { return c == ' ' || c == '\t' }
func isLineEnd(c byte) bool   { return c == '\r' || c == '\n' }
func isSpace(c byte) bool     { return isBlank(c) || isLineEnd(c) }
func isPrintable(c byte) bool { return c >= ' ' || c == '\t' }
func isDigit(c byte) bool     { return '0' <= c && c <= '9' }
func isLetter(c byte) bool    { return 'A' <= upper(c) && upper(c) <= 'Z' }
func isHexDigit(c byte) bool  { return isDigit(c) || (isLetter(c) && upper(c) <= 'F') }

func upper(c byte) byte {
	if 'a' <= c && c <= 'z' {
		return c - 'a' + 'A'
	}
	return c
}

// lineLength returns the index of the first CR or LF, or len(b).
func lineLength(b []byte) int {
	for i, c := range b {
		if isLineEnd(c) {
			return i
		}
	}
	return len(b)
}

// advance returns how many bytes of word have been seen after c, in any letter
// case, if matched had been before it. The word's first byte must not recur in it.
func advance(word string, matched int, c byte) int {
	switch upper(c) {
	case word[matched]:
		return matched + 1
	case word[0]:
		return 1
	}
	return 0
}
