package stream

import (
	"bytes"
	"encoding/json"
	"strings"
)

const (
	nameVariable = "appl.name"
	// unknownValue is what a printer says of a variable that it lacks.
	unknownValue = "?"
)

// getvarToken returns the token for a getvar line with its line end.
func (o Options) getvarToken(line []byte) Token {
	_, variable, _ := bytes.Cut(bytes.ToLower(line), []byte("getvar"))
	if o.ApplName != "" && string(bytes.TrimSpace(variable)) == `"`+nameVariable+`"` {
		return Token{Kind: Answered, Answer: []byte(`"` + o.ApplName + `"`)}
	}
	return o.queryToken(line, []byte(`"`+unknownValue+`"`))
}

// jsonToken returns the token for a whole JSON command. A printer does not
// answer one that is not valid, so that is Data.
func (o Options) jsonToken(command []byte) Token {
	_, object, _ := bytes.Cut(command, []byte(jsonPrefix))
	keys, ok := keysOf(object)
	if !ok {
		return Token{Kind: Data, Bytes: command}
	}
	members := make([]string, len(keys))
	needsPrinter := len(keys) == 0
	for i, key := range keys {
		if o.ApplName != "" && strings.EqualFold(key, nameVariable) {
			members[i] = jsonString(key) + ":" + jsonString(o.ApplName)
		} else {
			members[i] = jsonString(key) + ":null"
			needsPrinter = true
		}
	}
	answer := []byte("{" + strings.Join(members, ",") + "}")
	if !needsPrinter {
		return Token{Kind: Answered, Answer: answer}
	}
	token := o.queryToken(command, answer)
	if token.Kind == Query && o.ApplName != "" {
		// Not only if the name is among the keys: "appl" asks for its whole branch.
		token.Rewrite = (&nameRewriter{name: jsonString(o.ApplName)}).rewrite
	}
	return token
}

func (o Options) queryToken(query, answer []byte) Token {
	if !o.Printer {
		return Token{Kind: Answered, Answer: answer}
	}
	return Token{Kind: Query, Bytes: query, Answer: answer}
}

// keysOf returns the keys of a JSON object in their order.
func keysOf(object []byte) (keys []string, ok bool) {
	if !json.Valid(object) {
		return nil, false
	}
	decoder := json.NewDecoder(bytes.NewReader(object))
	_, err := decoder.Token() // the opening brace
	for err == nil && decoder.More() {
		token, _ := decoder.Token() // an error shows again in Decode
		key, _ := token.(string)
		keys = append(keys, key)
		err = decoder.Decode(new(json.RawMessage))
	}
	return keys, err == nil
}

func jsonString(s string) string {
	quoted, _ := json.Marshal(s) // a string always has a JSON form
	return string(quoted)
}

// nameMember is what stands before the printer's name in its JSON, less white space.
const nameMember = `"` + nameVariable + `":"`

// nameRewriter replaces the value of appl.name in a printer's JSON. It holds
// nothing back, so it needs no word of the reply's end.
type nameRewriter struct {
	name      string // as a JSON string
	matched   int    // bytes of nameMember; all of them inside the printer's name
	isEscaped bool   // the byte before was a backslash in that name
}

func (r *nameRewriter) rewrite(reply []byte) []byte {
	out := make([]byte, 0, len(reply))
	for _, c := range reply {
		if r.matched == len(nameMember) {
			r.dropFromName(c)
			continue
		}
		switch {
		case upper(c) == upper(nameMember[r.matched]):
			r.matched++
		case c == '"':
			r.matched = 1
		case !isBlank(c) && !isLineEnd(c):
			r.matched = 0
		}
		if r.matched == len(nameMember) {
			out = append(out, r.name...)
		} else {
			out = append(out, c)
		}
	}
	return out
}

func (r *nameRewriter) dropFromName(c byte) {
	if c == '"' && !r.isEscaped {
		r.matched = 0
	}
	r.isEscaped = c == '\\' && !r.isEscaped
}
