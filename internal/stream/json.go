package stream

// jsonPrefix is the empty object with which a Zebra printer's JSON commands start.
const jsonPrefix = "{}"

// jsonState is how far a JSON object has come.
type jsonState uint8

const (
	jsonUnfinished jsonState = iota
	jsonWhole
	jsonBroken // the last byte cannot be part of JSON
)

// jsonObject finds the end of a JSON object. It checks just enough that no line
// of the gateway's can be taken for part of one: a string holds no line end,
// and nothing but a string holds a "!".
type jsonObject struct {
	depth       int
	inString    bool
	isEscaped   bool // the byte before was a backslash in a string
	atLineStart bool // only blanks have come since a line end
}

// feed takes the next byte. The first must be the opening brace.
func (o *jsonObject) feed(c byte) jsonState {
	switch {
	case o.inString && c < ' ' && c != '\t':
		return jsonBroken
	case o.isEscaped:
		o.isEscaped = false
	case c == '"':
		o.inString = !o.inString
	case o.inString:
		o.isEscaped = c == '\\'
	case c == '{' || c == '[':
		o.depth++
	case c == '}' || c == ']':
		o.depth--
		if o.depth == 0 {
			return jsonWhole
		}
	case !mayStandInJSON(c):
		return jsonBroken
	}
	o.atLineStart = isLineEnd(c) || o.atLineStart && isBlank(c)
	return jsonUnfinished
}

// readJSON passes over an object. One that turns out not to be JSON was text.
func (t *tracker) readJSON(b []byte, i int) int {
	for ; i < len(b); i++ {
		switch t.json.feed(b[i]) {
		case jsonWhole:
			t.mode, t.afterTildeCommand = atStart, false
			return i + 1
		case jsonBroken:
			t.hasOpenText, t.afterTildeCommand = true, false
			t.mode = readingText
			if t.json.atLineStart {
				t.mode = atStart
			}
			return i
		}
	}
	return i
}

// mayStandInJSON reports whether c may be part of a number, a literal, a
// separator or white space.
func mayStandInJSON(c byte) bool {
	switch c {
	case ':', ',', '+', '-', '.', 'E', 'a', 'e', 'f', 'l', 'n', 'r', 's', 't', 'u':
		return true
	}
	return isDigit(c) || isBlank(c) || isLineEnd(c)
}
