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

// answerGetvar gives a getvar line the gateway's own answer.
func (o Options) answerGetvar(token Token) Token {
	_, variable, _ := bytes.Cut(bytes.ToLower(token.Bytes), []byte("getvar"))
	if o.ApplName != "" && string(bytes.TrimSpace(variable)) == `"`+nameVariable+`"` {
		return Token{Kind: Answered, Answer: []byte(`"` + o.ApplName + `"`)}
	}
	token.Answer = []byte(`"` + unknownValue + `"`)
	if !o.Printer {
		return Token{Kind: Answered, Answer: token.Answer}
	}
	return token
}

// answerJSON gives a JSON command the gateway's own answer. A printer does not
// answer one that is not valid, so that is Data.
func (o Options) answerJSON(token Token) Token {
	_, object, _ := bytes.Cut(token.Bytes, []byte(jsonPrefix))
	members, ok := membersOf(object)
	if !ok {
		return Token{Kind: Data, Bytes: token.Bytes}
	}
	answers := make([]string, len(members))
	asksOnlyName := len(members) > 0
	for i, m := range members {
		if string(m.value) != "null" {
			token.Kind = Request
		}
		if o.ApplName != "" && strings.EqualFold(m.key, nameVariable) {
			answers[i] = jsonString(m.key) + ":" + jsonString(o.ApplName)
		} else {
			answers[i] = jsonString(m.key) + ":null"
			asksOnlyName = false
		}
	}
	token.Answer = []byte("{" + strings.Join(answers, ",") + "}")
	if !o.Printer || (asksOnlyName && token.Kind == Query) {
		return Token{Kind: Answered, Answer: token.Answer}
	}
	if o.ApplName != "" {
		// Not only if the name is among the keys: "appl" asks for its whole branch.
		token.Rewrite = (&nameRewriter{name: jsonString(o.ApplName)}).rewrite
	}
	return token
}

type member struct {
	key   string
	value json.RawMessage
}

// membersOf returns the members of a JSON object in their order.
func membersOf(object []byte) (members []member, ok bool) {
	if !json.Valid(object) {
		return nil, false
	}
	decoder := json.NewDecoder(bytes.NewReader(object))
	_, err := decoder.Token() // the opening brace
	for err == nil && decoder.More() {
		var m member
		key, _ := decoder.Token() // an error shows again in Decode
		m.key, _ = key.(string)
		err = decoder.Decode(&m.value)
		members = append(members, m)
	}
	return members, err == nil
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
		case !isSpace(c):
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
