package history

// This file sorts what went to the printer into the clients' items.

import (
	"slices"
	"time"
)

// piece is an item, or the start of one, on its way to the printer.
type piece struct {
	kind     kind  // empty if too little of it is there to tell
	line     *line // nil if several have these bytes
	printout *printout
	isWhole  bool
	// taken is when the link took its first byte, and acked when it had delivered the last.
	taken, acked time.Duration
	answered     time.Duration // when the printer's answer was at the gateway
	isReceived   bool
}

func commonLength(a, b string) int {
	if len(a) >= len(b) && a[:len(b)] == b {
		return len(b)
	}
	n := 0
	for n < len(a) && n < len(b) && a[n] == b[n] {
		n++
	}
	return n
}

// matches returns the items that have the most in common with the start of text.
func (k *checker) matches(text string) (best []*line, length int) {
	for _, l := range k.lines {
		switch n := commonLength(text, l.forPrinter); {
		case n > length:
			best, length = append(best[:0], l), n
		case n == length && n > 0:
			best = append(best, l)
		}
	}
	return best, length
}

// mayStopShort reports whether the printer may get only the start of an item.
func (k *checker) mayStopShort(l *line) bool {
	return l.arrived < len(l.text) || min(l.conn.reset, l.conn.cutOff) != never || k.isStoppedEarly
}

func (k *checker) readPaper() {
	for _, p := range k.printouts {
		first := len(k.paper)
		for text, at := string(p.text), 0; at < len(text); {
			n := k.readPiece(p, text, at)
			if n == 0 {
				k.fail(ruleWholeJobs, "the printer got %+.80q, which is not what one client sent", text[at:])
				break
			}
			at += n
		}
		answers := p.answers
		for _, pc := range k.paper[first:] {
			if pc.isWhole && (item{kind: pc.kind}).hasAnswer() && len(answers) > 0 {
				pc.answered, answers = answers[0], answers[1:]
			}
		}
	}
}

// readPiece returns the length of the piece that starts at a place in text, or zero.
func (k *checker) readPiece(p *printout, text string, at int) int {
	lines, n := k.matches(text[at:])
	isWhole := n > 0 && n == len(lines[0].forPrinter) && !lines[0].isCardLine()
	if isAtEnd := at+n == len(text); !isWhole && !isAtEnd {
		// Only on a wire may something follow a job that stopped short, in a write of its own.
		if i, found := p.taken.find(at + n); !found && i > 0 {
			n = max(0, p.taken[i-1].total-at)
			lines, _ = k.matches(text[at : at+n])
		}
		if !k.printer.isWire() || !slices.ContainsFunc(lines, k.mayStopShort) {
			return 0
		}
	}
	if n == 0 {
		return 0
	}
	l := lines[0]
	pc := &piece{
		printout: p, isWhole: isWhole, isReceived: at+n <= p.received,
		taken: p.taken.reached(at + 1), acked: p.acked.reached(at + n), answered: never,
	}
	k.paper = append(k.paper, pc)
	if isWhole {
		pc.kind = l.kind
	}
	if len(lines) > 1 || l.isNameless() {
		return n
	}
	if l.piece != nil {
		k.fail(ruleWholeJobs, "the printer got %s twice", l)
	}
	pc.kind, pc.line, l.piece = l.kind, l, pc
	if l.kind == kindHalfJob && at+n < len(text) && !k.printer.isWire() {
		k.fail(ruleWholeJobs, "%+.80q went into %s", text[at+n:], l)
	}
	return n
}

// checkNameless holds the items that cannot be told apart to their numbers.
func (k *checker) checkNameless() {
	left := map[kind]int{}
	for _, l := range k.lines {
		left[l.kind]++
	}
	for _, pc := range k.paper {
		if left[pc.kind]--; pc.isWhole && left[pc.kind] < 0 {
			k.fail(ruleWholeJobs, "the printer got %s more often than it was sent", pc.kind)
		}
	}
}
