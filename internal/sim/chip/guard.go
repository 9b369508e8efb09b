package chip

import "math/bits"

// Guard is the security logic of an SLE4442 or SLE4428.
type Guard struct {
	// Counter has one set bit for each try that is left.
	Counter byte
	// Code is the programmable security code.
	Code []byte
	// Tries counts the counter bits ever cleared, by right and wrong codes alike.
	Tries int

	verified bool // since the power came on
	inTry    bool // a counter bit was cleared, and nothing but matches followed
	matched  int
}

// Verified reports whether the chip takes writes. One without a guard always does.
func (g *Guard) Verified() bool { return g == nil || g.verified }

func (g *Guard) powerOff() {
	if g != nil {
		g.verified, g.inTry = false, false
	}
}

// interrupt ends a try: the data sheets allow no other command inside one.
func (g *Guard) interrupt() {
	if g != nil {
		g.inTry = false
	}
}

// lower programs the counter without erasing it, which needs no code.
func (g *Guard) lower(value byte) {
	cleared := bits.OnesCount8(g.Counter &^ value)
	g.Counter &= value
	g.Tries += cleared
	g.inTry, g.matched = cleared > 0, 0
}

func (g *Guard) compare(index int, value byte) {
	g.inTry = g.inTry && index == g.matched && g.Code[index] == value
	g.matched++
	if g.inTry && g.matched == len(g.Code) {
		g.verified, g.inTry = true, false
	}
}

// shown returns the counter and the code, which reads as zero until verified.
func (g *Guard) shown() []byte {
	out := make([]byte, 1+len(g.Code))
	out[0] = g.Counter
	if g.verified {
		copy(out[1:], g.Code)
	}
	return out
}
