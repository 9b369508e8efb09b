package stream

// jsonPrefix is the empty object with which a Zebra printer's JSON commands start.
const jsonPrefix = "{}"

// jsonValueBytes are those of separators, numbers, true, false and null.
const jsonValueBytes byteSet = ":,+-.0123456789Eaeflnrstu"

// jsonState is how far a JSON object has come.
type jsonState uint8

const (
	jsonUnfinished jsonState = iota
	jsonWhole
	jsonBroken // the last byte cannot be part of JSON
)

// jsonPlace is where in an object the last byte stood.
type jsonPlace uint8

const (
	outsideString jsonPlace = iota
	inIndent                // only blanks have come since a line end
	inString
	afterBackslash // in a string
)

// jsonObject finds the end of a JSON object. It checks just enough that no S-CARD
// line can be taken for part of one: a string holds no line end, and nothing but
// a string holds a "!".
type jsonObject struct {
	length int
	depth  int
	place  jsonPlace
}

// feed takes the next byte. The first must be the opening brace.
func (o *jsonObject) feed(c byte) jsonState {
	o.length++
	if o.place == inString || o.place == afterBackslash {
		return o.feedString(c)
	}
	switch {
	case isBlank(c):
	case isLineEnd(c):
		o.place = inIndent
	case c == '"':
		o.place = inString
	case c == '{' || c == '[':
		o.place = outsideString
		o.depth++
	case c == '}' || c == ']':
		o.place = outsideString
		o.depth--
	case jsonValueBytes.has(c):
		o.place = outsideString
	default:
		return jsonBroken
	}
	if o.depth == 0 {
		return jsonWhole
	}
	return jsonUnfinished
}

func (o *jsonObject) feedString(c byte) jsonState {
	switch {
	case !isPrintable(c):
		return jsonBroken
	case o.place == afterBackslash:
		o.place = inString
	case c == '\\':
		o.place = afterBackslash
	case c == '"':
		o.place = outsideString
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
			if t.json.place == inIndent {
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
