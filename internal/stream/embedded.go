package stream

// cardOpening is "! U1 S-CARD" without its blanks.
const cardOpening = "!U1" + cardWord

// embeddedWords is the tracker's state for the words "! U1 S-CARD" in the middle
// of text. They stay text, but the sender has probably left out a line end.
type embeddedWords struct {
	matched int  // bytes of cardOpening
	resume  mode // for the rest of the line
}

// startEmbedded goes on after a "!".
func (t *tracker) startEmbedded() {
	t.embedded = embeddedWords{matched: 1, resume: t.mode}
	t.mode = readingEmbedded
}

// readEmbedded returns 1 if it took c.
func (t *tracker) readEmbedded(c byte) int {
	e := &t.embedded
	switch {
	case isBlank(c) && (e.matched == len("!") || e.matched == len("!U1")):
	case upper(c) == cardOpening[e.matched]:
		e.matched++
	default:
		t.mode = e.resume
		return 0
	}
	if e.matched == len(cardOpening) {
		t.mode = e.resume
		t.event = cardWordsInText
	}
	return 1
}
