package stream

import (
	"bytes"
	"slices"

	"scardgw/scard"
)

// Options say which lines are the gateway's to answer.
type Options struct {
	Printer  bool   // there is a printer to answer queries
	ApplName string // the gateway's value for appl.name; if empty, that is a query like any other
}

// phase is where the scanner stands with regard to S-CARD lines and questions.
type phase uint8

const (
	inData        phase = iota
	inOpening           // what has come may yet become an S-CARD line or a question
	inCommand           // an S-CARD line
	inExcess            // the rest of one that is too long
	beforeLineEnd       // a question is whole, but a line end may follow
	beforeLF            // a line has ended in CR, but its LF may follow
)

// keptLine is the largest line buffer that is kept for the next line.
const keptLine = 4 * maxHeld

// Scanner splits one client's stream into tokens. How the stream is cut into
// calls changes only how Data is cut, and whether the LF after a question's CR
// comes with it or as a Trailer. It stores at most one line.
type Scanner struct {
	opts    Options
	deliver func(Token)

	encoding encoding
	job      tracker
	masker   masker

	phase    phase
	line     []byte // the opening or the S-CARD line in progress
	released int    // how much of an opening has gone to the printer
	previous Token  // the Kind and MayBeData of the line or question that has just ended

	afterPJL       bool // only a PJL question and its wrapping have come since the last Data
	dataEndedInCR  bool // so the job's last byte may be still to come
	wasPaused      bool // there was a silence in the middle of the line
	isInvalid      bool // the line must not become a Command
	inDamagedBytes bool // the bytes being scanned came with a line error
}

// NewScanner returns a scanner that hands each token to emit.
func NewScanner(opts Options, emit func(Token)) *Scanner {
	return &Scanner{opts: opts, deliver: emit, job: newTracker()}
}

// Scan takes the next bytes of the stream.
func (s *Scanner) Scan(b []byte) { s.decode(b) }

// Damaged is Scan for bytes of which some may be wrong or missing. Every S-CARD
// line that has a part in them is Invalid.
func (s *Scanner) Damaged(b []byte) {
	s.InvalidateLine()
	s.inDamagedBytes = true
	s.Scan(b)
	s.inDamagedBytes = false
}

// InvalidateLine keeps the line in progress, if there is one, from becoming a Command.
func (s *Scanner) InvalidateLine() { s.isInvalid = true }

// Holding reports whether bytes are held back that may be the printer's.
func (s *Scanner) Holding() bool {
	return len(s.encoding.opening) > 0 || (s.phase == inOpening && s.released < len(s.line))
}

// Release gives up the bytes that are held back. They are part of a question, or
// at most the words "! U1 S-CARD": if the line does go on as a command, the
// printer gets only a line end for the rest.
func (s *Scanner) Release() {
	s.decideEncoding()
	if !s.Holding() {
		return
	}
	switch {
	case s.verdictWith("\x00") == isPJLWrapping:
		s.decide(isPJLWrapping, Token{})
	case mayBeTyped(s.line):
		s.emit(Token{Kind: Data, Bytes: s.line[s.released:], Progress: Text})
		s.released = len(s.line)
	default:
		s.decide(isPrintData, Token{})
	}
}

// mayBeTyped reports whether an opening may be a "! U1" line that a person is typing.
func mayBeTyped(opening []byte) bool {
	words := bytes.TrimLeft(opening, blanks+bom)
	if len(words) == 0 {
		return true
	}
	return words[0] == '!' && !bytes.ContainsAny(words, "\r\n")
}

// verdictWith says what the opening would be if next came after it.
func (s *Scanner) verdictWith(next string) verdict {
	p := s.parser(append(s.line, next...))
	v, _ := p.parse()
	return v
}

func (s *Scanner) parser(text []byte) parser {
	return parser{text: text, job: &s.job, afterPJL: s.afterPJL}
}

// Silence ends the print job in progress, on a line that never hangs up. It
// reports whether that cut a job short. An S-CARD line may still be typed to
// its end.
func (s *Scanner) Silence() (wasCutShort bool) {
	s.Release()
	wasCutShort = s.job.progress() == Open
	s.job = newTracker()
	s.emit(Token{Kind: Data})
	switch s.phase {
	case inOpening, inCommand:
		s.wasPaused = true
		return wasCutShort
	case inExcess, beforeLineEnd:
		s.phase = inData
	}
	s.encoding = encoding{}
	return wasCutShort
}

// EndTextBlock ends text that waits for its end, such as multi-line text, a
// stored file or a JSON object, so that an S-CARD line is a command again. It
// never ends a counted payload. It is for a long silence on a connection,
// whatever the Progress, and includes Release.
func (s *Scanner) EndTextBlock() {
	s.Release()
	before := s.job.progress()
	s.job.endTextBlock()
	if s.job.progress() != before {
		s.emit(Token{Kind: Data})
	}
}

// End marks the end of the stream. An S-CARD line that has no line end is a
// Command only if it is a whole CT_CLOSE, which can do no harm.
func (s *Scanner) End() {
	s.decideEncoding()
	switch {
	case s.phase == inCommand && !s.isInvalid && isClose(s.line):
		s.emit(Token{Kind: Command, Bytes: s.line})
	case s.phase == inCommand, s.phase == inOpening && s.verdictWith("\n") == isCardLine:
		s.emit(Token{Kind: Unterminated})
	default:
		s.Release()
	}
	s.phase = inData
}

func isClose(line []byte) bool {
	cmd, err := scard.Parse(line)
	return err == nil && cmd.Op == scard.OpClose
}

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
	s.job.awaitsJobEnd = s.job.progress() != Done || (s.dataEndedInCR && b[0] == '\n')
	at := 0
	for known := 0; ; { // so many bytes from at on are known to be print data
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
	case v == isCardLine:
		s.startCommand()
	case v == isPrintData, s.released > 0 && s.opts.Printer:
		s.phase = inData
		s.job.scan(s.line, len(s.line))
		s.emitData(s.line[s.released:])
	case v == isPJLWrapping:
		s.emitQuestion(Token{Kind: Trailer, Bytes: s.line})
	case v == isGetvar:
		s.emitQuestion(s.opts.answerGetvar(question))
	case v == isJSON:
		s.emitQuestion(s.opts.answerJSON(question))
	default:
		s.emitQuestion(question)
	}
	if v == isPOSQuestion {
		s.phase = inData
	}
	if v != undecided {
		s.afterPJL = v == isPJL || v == isPJLWrapping
	}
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
	switch {
	case s.phase == beforeLineEnd && bytes.HasPrefix(b, []byte("\r\n")):
		n = 2
	case s.phase == beforeLineEnd && b[0] == '\r', b[0] == '\n':
		n = 1
	default:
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
	if len(b) > 0 {
		s.afterPJL = false
		s.emit(Token{Kind: Data, Bytes: b})
	}
	switch s.job.event {
	case cardWordsInText:
		s.masker.reportLine()
		s.emitEmbedded()
	case answeringFormatEnd:
		s.emit(Token{Kind: Request})
		s.expectLineEnd(Token{Kind: Request}, 'Z')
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
