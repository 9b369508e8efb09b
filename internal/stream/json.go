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

// jsonObject finds the end of a JSON object. It checks just enough that no S-CARD
// line can be taken for part of one: a string holds no line end,
// and nothing but a string holds a "!".
type jsonObject struct {
	length      int
	depth       int
	inString    bool
	isEscaped   bool // the byte before was a backslash in a string
	atLineStart bool // only blanks have come since a line end
}

// feed takes the next byte. The first must be the opening brace.
func (o *jsonObject) feed(c byte) jsonState {
	o.length++
	switch {
	case o.inString && !isPrintable(c):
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
	if !isBlank(c) {
		o.atLineStart = isLineEnd(c)
	}
	return jsonUnfinished
}

func (t *tracker) startJSON() {
	t.mode = readingJSON
	t.json = jsonObject{}
	t.afterTildeCommand = false
}

// readJSON passes over an object, and returns how many bytes it took. One that
// turns out not to be JSON was text.
func (t *tracker) readJSON(b []byte) int {
	for i, c := range b {
		switch t.json.feed(c) {
		case jsonWhole:
			t.mode = atStart
			if t.json.length == len(jsonPrefix) {
				t.mode = afterJSONPrefix
			}
			return i + 1
		case jsonBroken:
			t.hasOpenText = true
			t.mode = readingText
			if t.json.atLineStart {
				t.mode = atStart
			}
			return i
		}
	}
	return len(b)
}

// followJSONPrefix looks at the byte after "{}", which may start an upload.
func (t *tracker) followJSONPrefix(c byte) {
	t.mode = atStart
	if c == '-' {
		t.mode = readingBoundary
		t.upload = upload{}
	}
}

// mayStandInJSON reports whether c may be part of a number, a literal, a
// separator or white space.
func mayStandInJSON(c byte) bool {
	switch c {
	case ':', ',', '+', '-', '.', 'E', 'a', 'e', 'f', 'l', 'n', 'r', 's', 't', 'u':
		return true
	}
	return isDigit(c) || isSpace(c)
}
