package stream

import (
	"bytes"
	"slices"

	"scardgw/scard"
)

// split scans bytes that need no more decoding.
func (s *Scanner) split(b []byte) {
	for len(b) > 0 {
		if s.wasPaused {
			s.resume(b[0])
		}
		switch s.phase {
		case inData:
			b = s.readData(b)
		case inOpening:
			b = s.readOpening(b)
		case inCommand, inExcess:
			b = s.readCommand(b)
		case beforeLineEnd, beforeLF:
			b = s.readLineEnd(b)
		}
	}
}

// resume drops the line in progress if c, after a silence, starts something new.
func (s *Scanner) resume(c byte) {
	s.wasPaused = false
	if c != '!' && c != bom[0] && !isIntroducer(c) && !s.job.isPrefix(c) {
		return
	}
	if s.phase == inCommand {
		s.emit(Token{Kind: Abandoned})
	}
	s.phase = inData
}

// readData passes on print data, in one piece, up to what may be an S-CARD line
// or a question. A job from earlier input ends the piece too, or the jobs after
// it would take over its place in the queue. Like the other read methods, it
// returns the bytes that it has not taken.
func (s *Scanner) readData(b []byte) []byte {
	switch {
	case s.job.progress() != Done, s.dataEndedInCR && b[0] == '\n':
		s.job.jobStop = afterThisJob
	case s.separateJobs > 0:
		s.job.jobStop = afterNextJob
		s.separateJobs--
	default:
		s.job.jobStop = pastJobEnds
	}
	at := 0
	known := 0 // bytes from at on that the parser has found to be print data
	for {
		at += s.job.scan(b[at:], known)
		if at == len(b) || s.job.event != noEvent || s.job.isAtAwaitedEnd(b[at]) {
			s.emitData(b[:at])
			return b[at:]
		}
		p := s.parser(b[at:])
		p.afterPJL = p.afterPJL && at == 0
		v, n := p.parse()
		if v == isPrintData {
			known = n
			continue
		}
		s.emitData(b[:at])
		s.phase = inOpening
		s.line = append(s.line[:0], b[at:at+n]...)
		s.released = 0
		s.isInvalid = s.inDamagedBytes
		s.decide(v, p.token)
		return b[at+n:]
	}
}

// readOpening tries again to tell what an opening is.
func (s *Scanner) readOpening(b []byte) []byte {
	held := len(s.line)
	p := s.parser(append(s.line, b[:min(len(b), 2*maxHeld)]...))
	v, n := p.parse()
	s.line = append(s.line, b[:n-held]...)
	s.decide(v, p.token)
	return b[n-held:]
}

// decide acts on what the opening has turned out to be.
func (s *Scanner) decide(v verdict, question Token) {
	question.Bytes = s.line
	switch {
	case v == undecided:
		return
	case v == isCardLine:
		s.startCommand()
	case v == isPrintData, s.released > 0 && s.opts.Printer:
		s.phase = inData
		s.job.scan(s.line, len(s.line))
		s.emitData(s.line[s.released:])
	case v == isPJLWrapping:
		s.emitQuestion(Token{Kind: Trailer, Bytes: s.line})
	case v == isPOSQuestion:
		s.emitQuestion(question)
		s.phase = inData
	case v == isGetvar:
		s.emitQuestion(s.opts.answerGetvar(question))
	case v == isJSON:
		s.emitQuestion(s.opts.answerJSON(question))
	default:
		s.emitQuestion(question)
	}
	s.afterPJL = v == isPJL || v == isPJLWrapping
}

// emitQuestion emits the question that s.line holds. An app that asks the printer
// has finished its text, unless the question may be part of that.
func (s *Scanner) emitQuestion(token Token) {
	s.job.passLine()
	if token.Kind != Answered && !token.MayBeData {
		s.job.endJob()
	}
	s.emit(token)
	s.expectLineEnd(token, s.line[len(s.line)-1])
}

// expectLineEnd expects whatever a token that ended in last lacks of a line end.
func (s *Scanner) expectLineEnd(token Token, last byte) {
	s.previous = Token{Kind: token.Kind, MayBeData: token.MayBeData}
	switch {
	case last == '\n' || token.Kind == Data:
		s.phase = inData
	case last == '\r':
		s.phase = beforeLF
	default:
		s.phase = beforeLineEnd
	}
}

// readLineEnd takes a line end, which goes where the line before it went.
func (s *Scanner) readLineEnd(b []byte) []byte {
	n := 0
	if s.phase == beforeLineEnd && b[0] == '\r' {
		n++
	}
	if n < len(b) && b[n] == '\n' {
		n++
	}
	if n == 0 {
		s.phase = inData
		return b
	}
	if s.previous.Kind != Command && s.previous.Kind != Answered {
		s.emit(Token{Kind: Trailer, Bytes: b[:n], MayBeData: s.previous.MayBeData})
	}
	s.expectLineEnd(s.previous, b[n-1])
	return b[n:]
}

func (s *Scanner) startCommand() {
	s.job.passLine()
	s.phase = inCommand
	if len(bytes.Trim(s.line[:s.released], blanks+bom)) > 0 {
		s.emitData([]byte("\r\n")) // or the next job would continue those words
	}
}

// readCommand reads on to the end of an S-CARD line.
func (s *Scanner) readCommand(b []byte) []byte {
	end := lineLength(b)
	if s.phase == inCommand {
		s.store(b[:end])
	}
	if end == len(b) {
		return nil
	}
	switch {
	case s.phase == inCommand && s.isInvalid:
		s.emit(Token{Kind: Invalid})
	case s.phase == inCommand:
		s.emit(Token{Kind: Command, Bytes: s.line})
	}
	if cap(s.line) > keptLine {
		s.line = nil
	}
	s.expectLineEnd(Token{Kind: Command}, b[end])
	return b[end+1:]
}

// store adds to an S-CARD line. A long one gets all its room in one step.
func (s *Scanner) store(b []byte) {
	switch length := len(s.line) + len(b); {
	case length > scard.MaxLine:
		s.phase = inExcess
		s.line = nil
		s.emit(Token{Kind: TooLong})
		return
	case length > keptLine:
		s.line = slices.Grow(s.line, scard.MaxLine-len(s.line))
	}
	s.line = append(s.line, b...)
}

// emitData emits print data that the tracker has followed, and the event at its end.
func (s *Scanner) emitData(b []byte) {
	token := Token{Kind: Data, Bytes: b}
	if s.job.event == answeringFormatEnd {
		token.Kind = Request
		s.previous = Token{Kind: Request}
		s.phase = beforeLineEnd
	}
	if len(b) > 0 {
		s.afterPJL = false
		s.emit(token)
	}
	if s.job.event == cardWordsInText {
		s.masker.reportLine()
		s.emitEmbedded()
	}
	s.job.event = noEvent
}

// emit delivers a token. It is the only way out, so that no byte for the printer
// can miss the masker.
func (s *Scanner) emit(token Token) {
	token.Progress = max(token.Progress, s.job.progress())
	if token.Kind != Command {
		token.Bytes = s.masker.mask(token.Bytes)
	}
	s.dataEndedInCR = token.Kind == Data && bytes.HasSuffix(token.Bytes, []byte{'\r'})
	s.deliver(token)
	s.emitEmbedded()
}

func (s *Scanner) emitEmbedded() {
	for ; s.masker.unreported > 0; s.masker.unreported-- {
		s.deliver(Token{Kind: Embedded, Progress: s.job.progress()})
	}
}
