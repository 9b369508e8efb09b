package stream

import (
	"encoding/binary"
	"strings"
	"sync"
)

// role is a set of things that a pair of adjacent bytes may be.
type role uint8

const (
	stopInLabel  role = 1 << iota // worth a look among a CPCL label's lines
	stopInText                    // in line-print text
	stopInLine                    // in a CPCL line outside a label
	stopInFormat                  // between ^XA and ^XZ
	startsWord                    // the start of a keyword
	startsText                    // the start of a keyword that matters only outside a label
	startsName                    // the name of a ZPL command that matters in a format
)

// pairRoles lets the tracker pass over the bulk of a job without a branch for
// each byte. It may name too much, but never too little.
var pairRoles = sync.OnceValue(func() *[1 << 16]role {
	const (
		carets   = "^\x1e"
		prefixes = carets + "~\x10"
		lineEnds = "\r\n"
	)
	// What may matter at the start of a line: a line of the gateway's, a sequence,
	// or a byte that leaves the line at its start.
	openers := "!{\xEF" + strings.NewReplacer("\r", "", "\n", "").Replace(string(between(0, ' ')))
	var roles [1 << 16]role
	anything := string(between(0, 0xFF))
	mark := func(r role, firsts, seconds string) {
		for _, first := range []byte(firsts) {
			for _, second := range []byte(seconds) {
				roles[uint16(first)|uint16(second)<<8] |= r
			}
		}
	}
	anyCase := func(letters string) string { return letters + strings.ToLower(letters) }
	markWords := func(r, stops role, words ...string) {
		for _, word := range words {
			second := blanks + lineEnds
			if len(word) > 1 {
				second = anyCase(word[1:2])
			}
			mark(r, anyCase(word[:1]), second)
			mark(stops, lineEnds, anyCase(word[:1]))
			mark(stopInText, textEnders, anyCase(word[:1]))
		}
	}
	markWords(startsWord, stopInLabel|stopInText, "ABORT", "B", "BARCODE", "CG", "COMPRESSED-GRAPHICS",
		"END", "ML", "MULTILINE", "PCX", "PRINT", "VB", "VCG")
	markWords(startsText, stopInText, "T", "TEXT", "T90", "T180", "T270", "VT")
	markWords(startsName, 0, "CC", "CD", "CT", "DF", "GF", "XZ")
	mark(stopInLabel|stopInText, lineEnds, openers+prefixes)
	mark(stopInText, textEnders, openers+prefixes)
	mark(stopInText, "\x1b", anything)
	for introducer, byName := range formsByStart() {
		for name, forms := range byName {
			if forms != nil {
				roles[introducer|name<<8] |= stopInText
			}
		}
	}
	mark(stopInText|stopInLine, "!", blanks+anyCase("U"))
	mark(stopInLine, lineEnds, anything)
	mark(stopInText, prefixes, anyCase("DGX"))
	mark(stopInFormat, lineEnds, openers)
	mark(stopInFormat, "~\x10", anyCase("CD"))
	mark(stopInFormat, carets, anyCase("CDGX"))
	return &roles
})

func pair(b []byte) uint16 { return binary.LittleEndian.Uint16(b) }

func (t *tracker) roleAt(b []byte, i int) role { return t.roles[pair(b[i:])] }

// skip returns the index of the first pair from i on that has the role, or else
// of the last byte.
func (t *tracker) skip(b []byte, i int, r role) int {
	roles := t.roles
	for rest := b[i:]; len(rest) > 8; rest, i = rest[8:], i+8 {
		w := (*[9]byte)(rest)
		if (roles[pair(w[0:])]|roles[pair(w[1:])]|roles[pair(w[2:])]|roles[pair(w[3:])]|
			roles[pair(w[4:])]|roles[pair(w[5:])]|roles[pair(w[6:])]|roles[pair(w[7:])])&r != 0 {
			for at := range 8 {
				if roles[uint16(w[at])|uint16(w[at+1])<<8]&r != 0 {
					return i + at
				}
			}
		}
	}
	for i+1 < len(b) && roles[pair(b[i:])]&r == 0 {
		i++
	}
	return i
}

// updateRoles follows a change of the ZPL prefixes, which has freed a character.
// The tracker then has a table of its own, in which they count as ^ and ~ do.
func (t *tracker) updateRoles(freed byte) {
	const anyStop = stopInLabel | stopInText | stopInLine | stopInFormat
	usual := pairRoles()
	if t.roles == usual {
		t.roles = new(*usual)
	}
	at := func(first, second byte) uint16 { return uint16(first) | uint16(second)<<8 }
	for c := range 0x100 {
		before, after := at(byte(c), freed), at(freed, byte(c))
		t.roles[before], t.roles[after] = usual[before], usual[after]
	}
	for _, prefix := range [...]byte{t.caret, t.tilde} {
		for c := range 0x100 {
			if c < ' ' { // the prefix may start a line
				t.roles[at(byte(c), prefix)] |= anyStop
			}
			if prefix < ' ' || usual[at('^', byte(c))] != 0 {
				t.roles[at(prefix, byte(c))] |= anyStop
			}
		}
	}
}

// isEscapeWithinText reports whether b starts with an escape of one letter and
// then more text, which binary data is full of and which changes nothing.
func (t *tracker) isEscapeWithinText(b []byte) bool {
	if len(b) < 3 || b[1] <= '!' || b[1] == 'h' || t.forms[esc][b[1]] != nil {
		return false
	}
	mattersAtStart := t.roles['\n'|uint16(b[2])<<8]&stopInText != 0
	return !mattersAtStart && !t.isPrefix(b[0]) && !t.isPrefix(b[1]) && !t.isPrefix(b[2])
}

// mayBeKeyword spares most lines the reading of their first word.
func (t *tracker) mayBeKeyword(b []byte, i int) bool {
	if i+1 == len(b) {
		return isLetter(b[i])
	}
	r := t.roleAt(b, i)
	return r&startsWord != 0 || r&startsText != 0 && !t.inCPCL()
}
