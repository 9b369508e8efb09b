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
	depth     int
	inString  bool
	isEscaped bool // the byte before was a backslash in a string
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
	return jsonUnfinished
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
