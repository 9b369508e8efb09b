package stream

import (
	"bytes"
	"time"
)

const (
	// pjlExit is PJL's "universal exit language", which stands round its lines.
	pjlExit = "\x1b%-12345X"
	// swipeTick is the unit of MCR's time-out.
	swipeTick = time.Second / 8
	// longestSwipeWait stands in for an MCR that waits for ever.
	longestSwipeWait = 24 * time.Hour
)

// anyForm chooses a language by the first byte. A question may be dropped, so a
// form that might also print or change something is none.
func (p *parser) anyForm() verdict {
	if p.at == len(p.text) {
		return isPrintData
	}
	switch c := p.text[p.at]; {
	case c == '!':
		return p.cpcl()
	case c == '{':
		return p.json()
	case p.at > 0: // in the other languages, blanks are print data
		return isPrintData
	case c == '@' || bytes.HasPrefix(p.text, []byte(pjlExit[:2])):
		return p.pjl()
	case p.job.isCaret(c):
		return p.caretCommand()
	case p.take(p.job.isTilde) && p.word("H"):
		return p.hostCommand()
	}
	p.at = 0 // DLE is a tilde too
	return p.sequence()
}

// ask notes a question that cannot be mistaken for anything else.
func (p *parser) ask(v verdict, answer Shape) verdict {
	p.token = Token{Kind: Query, Shape: answer}
	return v
}

// askBriefly notes a question of a few bytes, which binary data holds by chance.
func (p *parser) askBriefly(v verdict, answer Shape) verdict {
	p.token = Token{Kind: Query, Shape: answer, MayBeData: true}
	return v
}

// sequence reads the questions of CPCL and ESC/POS that start with a control byte.
func (p *parser) sequence() verdict {
	switch {
	case p.exactly("\x1bh"):
		// Only five bits are in use, which tells the answer from a swipe's text.
		p.token = Token{Kind: Status, Shape: oneByte{mask: 0b1110_0000}, MayBeData: true}
		return isLineQuestion
	case p.job.progress() == Done && p.exactly("\x1bi"): // after a receipt, it cuts the paper
		return p.askBriefly(isLineQuestion, oneByte{})
	case p.exactly("\x1bv"):
		return p.askBriefly(isPOSQuestion, &sensorsOrModel{})
	case p.exactly("\x10\x04", "\x01\x02\x03\x04\x05"), // DLE EOT n
		p.exactly("\x10\x04", "\x07\x08\x12", "\x01\x02\x03"): // DLE EOT n a
		// The fixed bits tell the answer from the status that GS a has sent unasked.
		return p.askBriefly(isPOSQuestion, oneByte{mask: 0b1001_0011, value: 0b0001_0010})
	case p.exactly("\x1bu", "\x00"+"0"), // the drawer
		p.exactly("\x1dr", "\x01\x02\x04"+"124"), // GS r: the paper, drawer or ink
		p.exactly("\x1dI", "\x01\x02\x03"+"123"): // GS I: the model, type or version
		return p.askBriefly(isPOSQuestion, oneByte{})
	case p.exactly("\x1dI", "ABCDE"): // the firmware, maker and so on, as text
		return p.askBriefly(isPOSQuestion, endedBy("_", 0))
	}
	return isPrintData
}

// hostCommand reads the rest of ZPL's ~HS and its like.
func (p *parser) hostCommand() verdict {
	switch {
	case p.word("S"):
		return p.askBriefly(isLineQuestion, zplStrings(3))
	case p.word("B"):
		return p.askBriefly(isLineQuestion, zplStrings(1))
	case p.word("I"), p.word("M"), p.word("D"), p.word("U"),
		p.word("Q") && p.take(isLetter) && p.take(isLetter):
		return p.askBriefly(isLineQuestion, nil)
	}
	return isPrintData
}

// caretCommand reads EPL's ^ee, or a ZPL format that holds only commands that report.
func (p *parser) caretCommand() verdict {
	if p.exactly("^ee") {
		return p.askBriefly(isLineQuestion, endedBy(anyByte, '\n'))
	}
	if !p.zplCommand("XA") {
		return isPrintData
	}
	isParameter := func(c byte) bool { return c == sdkComma || (c > '!' && !p.job.isPrefix(c)) }
	for reports := 0; ; {
		p.skip(isSpace)
		switch {
		case reports > 0 && p.zplCommand("XZ"):
			return p.ask(isLineQuestion, nil)
		case reports > 0 && p.zplCommand("FS"):
		case p.zplCommand("H") && p.take(isZPLReport):
			p.skip(isParameter)
			reports++
		default:
			return isPrintData
		}
	}
}

func (p *parser) zplCommand(name string) bool {
	start := p.at
	return (p.take(p.job.isCaret) && p.word(name)) || p.backTo(start)
}

// cpcl reads a line that starts with "!".
func (p *parser) cpcl() verdict {
	p.exactly("!")
	p.skip(isBlank)
	switch {
	case p.word("U1"):
		if p.blanks() {
			return p.utility()
		}
	case p.word("UTILITIES"), p.word("U"):
		if p.lineEnd() {
			return p.utilitySession()
		}
	}
	return isPrintData
}

// utility reads what follows "! U1".
func (p *parser) utility() verdict {
	switch {
	case p.word(cardWord):
		if p.sees(isSpace) {
			return isCardLine
		}
	case p.word("GETVAR"):
		if p.argument() {
			return p.ask(isGetvar, quotedString())
		}
	case p.word("MCR "), p.word("MCR\t"):
		return p.swipe()
	case p.word("MCR-CAN"):
		if p.lineEnd() {
			p.token = Token{Kind: Request, Wait: EndsWait}
			return isLineQuestion
		}
	case p.report():
		return p.ask(isLineQuestion, nil)
	}
	return isPrintData
}

// utilitySession reads the lines after "! UTILITIES", if they only report.
func (p *parser) utilitySession() verdict {
	for p.report() {
		if !p.word("PRINT") && !p.word("END") {
			continue
		}
		if p.lineEnd() {
			return p.ask(isLineQuestion, nil)
		}
		break
	}
	return isPrintData
}

// report reads a utility that only reports, with its line end.
func (p *parser) report() bool {
	switch {
	case p.word("VERSION"), p.word("CHECKSUM"), p.word("DIR"), p.word("MCR-QUERY"):
		return p.lineEnd()
	case p.word("TYPE"), p.word("GETVAR"):
		return p.argument()
	}
	return false
}

// argument reads the name of a file or variable, with the line end.
func (p *parser) argument() bool {
	if !p.blanks() {
		return false
	}
	p.skip(isArgument)
	return p.lineEnd()
}

// isArgument leaves out "!", which is more likely the start of the next line.
func isArgument(c byte) bool { return isPrintable(c) && c != '!' }

// swipe reads the time-out and the options of MCR. The printer remembers its
// options, and ECHO prints, so any but the choice of tracks make it a Request.
func (p *parser) swipe() verdict {
	p.skip(isBlank)
	digits := p.skip(isDigit)
	if len(digits) == 0 {
		return isPrintData
	}
	kind := Query
	for option := range bytes.FieldsSeq(bytes.ToUpper(p.skip(isArgument))) {
		switch string(option) {
		case "T1", "T2", "T3", "SINGLE":
		case "QUERY": // the swipe is kept for MCR-QUERY, so this line has no answer
			return isPrintData
		default:
			kind = Request
		}
	}
	if !p.lineEnd() {
		return isPrintData
	}
	p.token = Token{Kind: kind, Wait: swipeWait(digits)}
	return isLineQuestion
}

func swipeWait(digits []byte) time.Duration {
	var ticks int64
	for _, c := range digits {
		ticks = appendDigit(ticks, 10, c-'0')
	}
	if ticks == 0 || ticks > int64(longestSwipeWait/swipeTick) {
		return longestSwipeWait
	}
	return time.Duration(ticks) * swipeTick
}

// json reads a JSON command of Zebra's.
func (p *parser) json() verdict {
	if !p.exactly(jsonPrefix) || !p.sees(byteSet("{").has) {
		return isPrintData
	}
	var object jsonObject
	state := jsonUnfinished
	p.skip(func(c byte) bool {
		if state == jsonWhole {
			return false
		}
		state = object.feed(c)
		return state != jsonBroken
	})
	if state != jsonWhole {
		return isPrintData
	}
	return p.ask(isJSON, &jsonAnswer{})
}

// pjl reads a PJL question with the wrapping before it, or the wrapping after one.
func (p *parser) pjl() verdict {
	p.pjlWrapping()
	// Only the byte after it tells wrapping from the start of the next job or question.
	if p.afterPJL && p.at > 0 && p.sees(func(c byte) bool { return c != '@' }) {
		return isPJLWrapping
	}
	if !p.word("@PJL") || !p.blanks() {
		return isPrintData
	}
	asks := p.word("INFO") || p.word("INQUIRE") || p.word("DINQUIRE") || p.word("ECHO")
	if asks && p.blanks() {
		p.skip(isPrintable)
	}
	if asks && p.pjlLineEnd() {
		return p.ask(isPJL, endedBy("@", '\f'))
	}
	return isPrintData
}

// pjlWrapping moves past the exit sequence, empty PJL lines and comments.
func (p *parser) pjlWrapping() {
	p.exactly(pjlExit)
	for {
		start := p.at
		if !p.word("@PJL") {
			return
		}
		if p.blanks() && p.word("COMMENT") {
			p.skip(isPrintable)
		}
		if !p.pjlLineEnd() {
			p.at = start
			return
		}
	}
}

// pjlLineEnd moves past a line end, which in PJL always has an LF.
func (p *parser) pjlLineEnd() bool { return p.exactly("\r\n") || p.exactly("\n") }
