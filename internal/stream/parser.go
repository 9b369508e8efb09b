package stream

// maxHeld is the longest question that is held back until it is whole, and the
// longest run of blanks before one.
const maxHeld = 4 << 10

// verdict is what the bytes at a place for a command have turned out to be.
type verdict uint8

const (
	undecided verdict = iota // more bytes must come
	isPrintData
	isCardLine // the words that open an S-CARD line
	isGetvar
	isJSON
	isPJL
	isPJLWrapping  // what is left of it after a PJL question
	isPOSQuestion  // a line end after it feeds paper
	isLineQuestion // any other; a line end after it is its own
)

// parser reads a question, or the opening of an S-CARD line. It keeps nothing
// from one try to the next: when more bytes have come, a new one starts again.
type parser struct {
	text     []byte
	job      *tracker
	afterPJL bool // a PJL question came just before

	at    int
	reach int   // how far the longest attempt has come
	token Token // the question that was found, without its bytes
}

// parse returns a verdict, and the number of bytes that it is about. That is
// never less than what an undecided verdict on the start of the same text covered.
func (p *parser) parse() (verdict, int) {
	text := p.text
	p.text = text[:min(len(text), maxHeld)]
	p.exactly(bom)
	p.skip(isBlank)
	limit := maxHeld
	if p.at < maxHeld {
		limit += p.at
		p.text = text[:min(len(text), limit)]
	}
	switch v := p.anyForm(); {
	case v != isPrintData:
		return v, p.at
	case p.reach == len(p.text) && p.reach < limit:
		return undecided, p.reach
	}
	return isPrintData, max(1, p.reach)
}

// take moves past one byte, if that passes the test.
func (p *parser) take(test func(byte) bool) bool {
	if !p.sees(test) {
		return false
	}
	p.at++
	p.reach = max(p.reach, p.at)
	return true
}

// sees reports whether there is a next byte, and it passes the test.
func (p *parser) sees(test func(byte) bool) bool { return p.at < len(p.text) && test(p.text[p.at]) }

// skip moves past all bytes that pass the test, and returns them.
func (p *parser) skip(test func(byte) bool) []byte {
	start := p.at
	for p.at < len(p.text) && test(p.text[p.at]) {
		p.at++
	}
	p.reach = max(p.reach, p.at)
	return p.text[start:p.at]
}

func (p *parser) blanks() bool { return len(p.skip(isBlank)) > 0 }

// exactly moves past fixed bytes and one of each set, or does not move.
func (p *parser) exactly(fixed string, sets ...byteSet) bool {
	start := p.at
	for _, want := range []byte(fixed) {
		if !p.take(func(c byte) bool { return c == want }) {
			return p.backTo(start)
		}
	}
	for _, set := range sets {
		if !p.take(set.has) {
			return p.backTo(start)
		}
	}
	return true
}

// word moves past a word in any letter case, or does not move.
func (p *parser) word(word string) bool {
	start := p.at
	for _, want := range []byte(word) {
		if !p.take(func(c byte) bool { return upper(c) == want }) {
			return p.backTo(start)
		}
	}
	return true
}

// lineEnd moves past blanks and a line end. It does not wait for the LF after a
// CR, because a client that sends none is waiting for its answer.
func (p *parser) lineEnd() bool {
	p.skip(isBlank)
	hasCR := p.exactly("\r")
	return p.exactly("\n") || hasCR
}

// backTo ends an attempt that has failed, and returns false.
func (p *parser) backTo(start int) bool {
	p.at = start
	return false
}
