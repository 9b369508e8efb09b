package stream

import (
	"bytes"
	"slices"
	"time"

	"scardgw/scard"
)

// Kind says what a token is.
type Kind uint8

// Only Data, Status and Query carry bytes for the printer.
const (
	// Data is print data. It is empty if only the Progress has changed.
	Data Kind = iota
	// Status is ESC h, the request for a status byte.
	Status
	// Command is an S-CARD line, without its line end.
	Command
	// Query is something whole that the client waits for an answer to: a getvar
	// line with its line end, or a JSON command such as {}{"a":null}. Bytes is
	// for the printer, and Answer is for the client if the printer cannot be
	// reached. A getvar line that ends in CR is given as ending in CRLF.
	Query
	// Request is a job, or the end of one, that also has an answer, such as a JSON
	// command with a value. It has the fields of a Query, and Bytes may be empty.
	Request
	// Trailer is the line end of a Query that did not come with it. It is no job,
	// and has no answer.
	Trailer
	// Answered is a query that the printer does not get. The client gets Answer.
	Answered
	// Embedded has no bytes. It says that the words "! U1 S-CARD" came after
	// printable text, outside any label, format or payload, and stayed Data.
	Embedded
	// TooLong is an S-CARD line that has just passed scard.MaxLine.
	TooLong
	// Unterminated is an S-CARD line that the input ended in.
	Unterminated
	// Invalid is an S-CARD line that InvalidateLine or Damaged has touched.
	Invalid
	// Abandoned is half an S-CARD line that something else followed after a
	// silence. Its sender is gone, so it must get no reply.
	Abandoned
)

// Token is a piece of a client's stream. Its Bytes are valid only during the
// call that delivers it; Answer and Rewrite may be kept.
type Token struct {
	Kind     Kind
	Bytes    []byte
	Progress Progress // where the print job stands after this token
	// Answer is the gateway's own reply to a Query or an Answered.
	Answer []byte
	// Shape finds the end of the printer's answer. It is nil if that has no known form.
	Shape Shape
	// Wait, if it is not zero, is how long the question lets the printer take.
	Wait time.Duration
	// MayBeData says that the question is short enough to occur by chance in an image.
	MayBeData bool
	// Rewrite, if a Query has it, must be applied to the printer's reply, whole
	// or to each piece in order. It returns new bytes, in which the value of
	// appl.name is the gateway's. They may be empty.
	Rewrite func(reply []byte) []byte
}

// Shape is the form of one answer.
type Shape interface {
	// Starts reports whether the answer can begin with c. It changes nothing.
	Starts(c byte) bool
	// Take follows the next bytes. It returns how many belong to the answer, which
	// is all of them unless the answer is whole.
	Take(b []byte) (n int, isWhole bool)
}

// Options say which lines are the gateway's to answer.
type Options struct {
	Printer  bool   // there is a printer to answer queries
	ApplName string // the gateway's value for appl.name; if empty, that is a query like any other
}

// phase is where the scanner stands with regard to the gateway's own lines.
type phase uint8

const (
	inData      phase = iota
	inOpening         // what has come may yet become a line of the gateway's
	inCommand         // an S-CARD line
	atGetvarEnd       // the line end of a getvar line comes next
	inExcess          // the rest of an over-long line
	afterCR           // a line of the gateway's has ended, but its LF may follow
)

// keptLine is the largest line buffer that is kept for the next line.
const keptLine = 4 << 10

// Scanner splits one client's stream into tokens. How the stream is cut into
// calls changes only how Data is cut, and so where Embedded falls. It stores at most one line.
type Scanner struct {
	opts Options
	emit func(Token)

	encoding encoding
	job      tracker
	matcher  matcher
	phase    phase
	line     []byte
	released int // how much of line has gone to the printer

	dataEndedInCR  bool // so the job's last byte may be still to come
	wasPaused      bool // there was a silence in the middle of the line
	isInvalid      bool // the line must not become a Command
	inDamagedBytes bool // the bytes being scanned came with a line error
}

// NewScanner returns a scanner that hands each token to emit.
func NewScanner(opts Options, emit func(Token)) *Scanner {
	return &Scanner{opts: opts, emit: emit, job: newTracker()}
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
	return len(s.encoding.opening) > 0 || s.phase == inOpening && s.released < len(s.line)
}

// Release gives up the bytes that are held back as Data. They are part of a
// query, or at most the words "! U1 S-CARD": if the line does go on as a
// command, the printer gets only a line end for the rest.
func (s *Scanner) Release() {
	s.decideEncoding()
	switch {
	case !s.Holding():
	case s.matcher.inJSONObject():
		s.decide(notOurs)
	default:
		s.emit(Token{Kind: Data, Bytes: s.line[s.released:], Progress: max(Text, s.job.progress())})
		s.released = len(s.line)
	}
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
	case inData, afterCR:
		s.encoding = encoding{}
	case inExcess:
		s.phase, s.encoding = inData, encoding{}
	default:
		s.wasPaused = true
	}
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
		s.emitToken(Data, nil)
	}
}

// End marks the end of the stream. An S-CARD line that has no line end is a
// Command only if it is a whole CT_CLOSE, which can do no harm.
func (s *Scanner) End() {
	s.decideEncoding()
	switch {
	case s.phase == inCommand && !s.isInvalid && isClose(s.line):
		s.emitToken(Command, s.line)
	case s.phase == inCommand || s.phase == inOpening && s.matcher.hasCommandOpening():
		s.emitToken(Unterminated, nil)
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
			b = s.data(b)
		case inOpening:
			n, verdict := s.matcher.feed(b)
			s.line = append(s.line, b[:n]...)
			b = b[n:]
			s.decide(verdict)
		case atGetvarEnd:
			s.endGetvar(b[0])
			b = b[1:]
		case afterCR:
			b, s.phase = bytes.TrimPrefix(b, []byte{'\n'}), inData
		default:
			b = s.readCommand(b)
		}
	}
}

// resume drops the line in progress if c, after a silence, starts something new.
func (s *Scanner) resume(c byte) {
	s.wasPaused = false
	if c != '!' && c != esc && c != bom[0] && !s.job.isPrefix(c) {
		return
	}
	if s.phase == inCommand {
		s.emitToken(Abandoned, nil)
	}
	s.phase = inData
}

// data passes on print data, in one piece, up to a possible line of the
// gateway's. It returns what it has not looked at. A job from earlier input ends
// the piece too, or the jobs after it would take over its place in the queue.
func (s *Scanner) data(b []byte) []byte {
	s.job.awaitsJobEnd = s.job.progress() != Done || s.dataEndedInCR && b[0] == '\n'
	for at, n := 0, 0; ; {
		at += s.job.scan(b[at:], n)
		if at == len(b) {
			s.emitToken(Data, b)
			return nil
		}
		if s.job.isAtAwaitedEnd(b[at]) {
			s.emitToken(Data, b[:at])
			return b[at:]
		}
		s.matcher = matcher{}
		var verdict verdict
		n, verdict = s.matcher.feed(b[at:])
		if verdict == notOurs {
			continue
		}
		if at > 0 {
			s.emitToken(Data, b[:at])
		}
		s.phase, s.line = inOpening, append(s.line[:0], b[at:at+n]...)
		s.released, s.isInvalid = 0, s.inDamagedBytes
		s.decide(verdict)
		return b[at+n:]
	}
}

// decide acts on what the bytes in s.line have turned out to be.
func (s *Scanner) decide(v verdict) {
	switch {
	case v == undecided:
	case v == isCommand:
		s.job.passLine()
		s.phase = inCommand
		if len(bytes.Trim(s.line[:s.released], blanks+bom)) > 0 {
			s.emitToken(Data, []byte("\r\n")) // or the next job would continue those words
		}
	case v == isStatus:
		s.phase = inData
		s.job.endJob()
		s.emitToken(Status, s.line[s.released:])
	case v == notOurs || s.released > 0 && s.opts.Printer:
		s.phase = inData
		s.job.scan(s.line, len(s.line))
		if s.released < len(s.line) {
			s.emitToken(Data, s.line[s.released:])
		}
	case v == isGetvar:
		s.phase = atGetvarEnd
	case v == isJSON:
		s.phase = inData
		s.query(s.opts.jsonToken(s.line))
	}
}

// endGetvar takes the line end of a getvar line. It does not wait for the LF
// after a CR, because a client that sends none is waiting for its answer.
func (s *Scanner) endGetvar(lineEnd byte) {
	s.phase = inData
	if lineEnd == '\r' {
		s.phase = afterCR
		s.line = append(s.line, '\r')
	}
	s.line = append(s.line, '\n')
	s.query(s.opts.getvarToken(s.line))
}

// query emits a whole query. An app that asks the printer has finished its text.
func (s *Scanner) query(token Token) {
	s.job.passLine()
	if token.Kind != Answered {
		s.job.endJob()
	}
	token.Progress = s.job.progress()
	s.emit(token)
}

// readCommand reads on to the end of an S-CARD line.
func (s *Scanner) readCommand(b []byte) []byte {
	end := lineEnd(b, 0)
	if s.phase == inCommand {
		s.store(b[:end])
	}
	if end == len(b) {
		return nil
	}
	switch {
	case s.phase == inCommand && s.isInvalid:
		s.emitToken(Invalid, nil)
	case s.phase == inCommand:
		s.emitToken(Command, s.line)
	}
	if cap(s.line) > keptLine {
		s.line = nil
	}
	s.phase = inData
	if b[end] == '\r' {
		s.phase = afterCR
	}
	return b[end+1:]
}

// store adds to an S-CARD line. A long one gets all its room in one step.
func (s *Scanner) store(b []byte) {
	switch length := len(s.line) + len(b); {
	case length > scard.MaxLine:
		s.phase, s.line = inExcess, nil
		s.emitToken(TooLong, nil)
		return
	case length > keptLine:
		s.line = slices.Grow(s.line, scard.MaxLine-len(s.line))
	}
	s.line = append(s.line, b...)
}

func (s *Scanner) emitToken(kind Kind, b []byte) {
	progress := s.job.progress()
	s.dataEndedInCR = kind == Data && bytes.HasSuffix(b, []byte{'\r'})
	s.emit(Token{Kind: kind, Bytes: b, Progress: progress})
	for ; s.job.embedded.unreported > 0; s.job.embedded.unreported-- {
		s.emit(Token{Kind: Embedded, Progress: progress})
	}
}
