package stream

// embeddedWords is the tracker's state for the words "! U1 S-CARD" in the middle
// of text. They stay text, but the sender has probably left out a line end.
type embeddedWords struct {
	matcher    matcher
	resume     mode // for the rest of the line
	unreported int  // how often they have been seen since the scanner last said so
}

// startEmbedded expects the "!" next.
func (t *tracker) startEmbedded() {
	t.embedded.matcher, t.embedded.resume = matcher{}, t.mode
	t.mode = readingEmbedded
}

// readEmbedded returns 1 if it took c.
func (t *tracker) readEmbedded(c byte) int {
	e := &t.embedded
	if e.matcher.matchOpening(upper(c)) == notOurs || e.matcher.opening != commandOpening {
		t.mode = e.resume
		return 0
	}
	if e.matcher.hasCommandOpening() {
		t.mode = e.resume
		e.unreported++
	}
	return 1
}
