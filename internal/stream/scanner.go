// Package stream splits a client's bytes into card lines, queries and print data.
package stream

import (
	"bytes"
	"slices"

	"scardgw/scard"
)

// Kind says what a token is.
type Kind uint8

// Only Data and Status carry bytes for the printer.
const (
	// Data is print data. It is empty if only the Progress has changed.
	Data Kind = iota
	// Status is ESC h, the request for a status byte.
	Status
	// Command is an S-CARD line, without its line end.
	Command
	// ApplName is a getvar line that asks for appl.name.
	ApplName
	// Getvar is any other getvar line, if there is no printer to answer it.
	Getvar
	// TooLong is an S-CARD line that has just passed scard.MaxLine.
	TooLong
	// Unterminated is an S-CARD line that the input ended in.
	Unterminated
	// Spoiled is an S-CARD line that Spoil or Damaged has touched.
	Spoiled
	// Abandoned is half an S-CARD line that something else followed after a
	// silence. Its sender is gone, so it must get no reply.
	Abandoned
)

// Token is a piece of a client's stream. Its bytes are valid only during the
// call that delivers it.
type Token struct {
	Kind     Kind
	Bytes    []byte
	Progress Progress // where the print job stands after this token
}

// Options say which lines are the gateway's to answer.
type Options struct {
	Printer  bool // a printer answers getvar lines
	ApplName bool // but not the one for appl.name
}

// phase is where the scanner stands with regard to the gateway's own lines.
type phase uint8

const (
	inData    phase = iota
	inPrefix        // what has come may yet become a line of the gateway's
	inCommand       // an S-CARD line
	inGetvar        // a getvar line whose name does not matter
	inExcess        // the rest of an over-long line
	afterCR         // a line of the gateway's has ended, but its LF may follow
)

// keptLine is the largest line buffer that is kept for the next line.
const keptLine = 4 << 10

// Scanner splits one client's stream into tokens. How the stream is cut into
// calls changes only how Data is cut. It stores at most one line.
type Scanner struct {
	opts Options
	emit func(Token)

	encoding encoding
	job      tracker
	prefix   matcher
	phase    phase
	line     []byte
	released int  // how much of line has gone to the printer
	paused   bool // there was a silence in the middle of the line
	spoiled  bool
	damaged  bool // the bytes being scanned came with a line error
}

// NewScanner returns a scanner that hands each token to emit.
func NewScanner(opts Options, emit func(Token)) *Scanner {
	return &Scanner{opts: opts, emit: emit, job: newTracker()}
}

// Scan takes the next bytes of the stream.
func (s *Scanner) Scan(b []byte) { s.decode(b) }

// Damaged is Scan for bytes of which some may be wrong or missing. Every S-CARD
// line that has a part in them is Spoiled.
func (s *Scanner) Damaged(b []byte) {
	s.Spoil()
	s.damaged = true
	s.Scan(b)
	s.damaged = false
}

// Spoil keeps the line in progress, if there is one, from becoming a Command.
func (s *Scanner) Spoil() { s.spoiled = true }

// Holding reports whether bytes are held back that may be the printer's.
func (s *Scanner) Holding() bool {
	return len(s.encoding.opening) > 0 || s.phase == inPrefix && s.released < len(s.line)
}

// Release gives up the bytes that are held back as Data. They are at most the
// words "! U1 S-CARD": if the line does go on as a command, the printer gets
// only a line end for the rest.
func (s *Scanner) Release() {
	s.settleEncoding()
	if s.Holding() {
		s.emit(Token{Data, s.line[s.released:], max(Text, s.job.progress())})
		s.released = len(s.line)
	}
}

// Silence ends the print job in progress, on a line that never hangs up. It
// reports whether that cut a job short. An S-CARD line may still be typed to
// its end.
func (s *Scanner) Silence() (cut bool) {
	s.Release()
	cut = s.job.progress() == Open
	s.job = newTracker()
	s.emit(Token{Kind: Data})
	switch s.phase {
	case inData, afterCR:
		s.encoding = encoding{}
	case inGetvar, inExcess:
		s.phase, s.encoding = inData, encoding{}
	default:
		s.paused = true
	}
	return cut
}

// End marks the end of the stream.
func (s *Scanner) End() {
	s.settleEncoding()
	if s.phase == inCommand || s.phase == inPrefix && s.prefix.isCommand() {
		s.token(Unterminated, nil)
	} else {
		s.Release()
	}
	s.phase = inData
}

// split scans bytes that need no more decoding.
func (s *Scanner) split(b []byte) {
	for len(b) > 0 {
		if s.paused {
			s.resume(b[0])
		}
		switch s.phase {
		case inData:
			b = s.data(b)
		case inPrefix:
			n, verdict := s.prefix.feed(b)
			s.line = append(s.line, b[:n]...)
			b = b[n:]
			s.decide(verdict)
		case afterCR:
			b, s.phase = bytes.TrimPrefix(b, []byte{'\n'}), inData
		default:
			b = s.restOfLine(b)
		}
	}
}

// resume drops the line in progress if c, after a silence, starts something new.
func (s *Scanner) resume(c byte) {
	s.paused = false
	if c != '!' && c != esc && c != bom[0] && !s.job.isPrefix(c) {
		return
	}
	if s.phase == inCommand {
		s.token(Abandoned, nil)
	}
	s.phase = inData
}

// data passes on print data, in one piece, up to a possible line of the
// gateway's. It returns what it has not looked at.
func (s *Scanner) data(b []byte) []byte {
	for at, n := 0, 0; ; {
		if at += s.job.scan(b[at:], n); at == len(b) {
			s.token(Data, b)
			return nil
		}
		s.prefix = matcher{opts: s.opts}
		var verdict verdict
		if n, verdict = s.prefix.feed(b[at:]); verdict == notOurs {
			continue
		}
		if at > 0 {
			s.token(Data, b[:at])
		}
		s.phase, s.line = inPrefix, append(s.line[:0], b[at:at+n]...)
		s.released, s.spoiled = 0, s.damaged
		s.decide(verdict)
		return b[at+n:]
	}
}

// decide acts on what the bytes in s.line have turned out to be.
func (s *Scanner) decide(v verdict) {
	switch {
	case v == undecided:
	case v == isCommand:
		s.job.control = false
		if s.phase = inCommand; len(bytes.Trim(s.line[:s.released], blanks+bom)) > 0 {
			s.token(Data, []byte("\r\n")) // or the next job would continue those words
		}
	case v == isStatus:
		s.phase = inData
		s.job.finish()
		s.token(Status, s.line[s.released:])
	case v == notOurs || s.released > 0 && s.opts.Printer:
		s.phase = inData
		if s.job.scan(s.line, len(s.line)); s.released < len(s.line) {
			s.token(Data, s.line[s.released:])
		}
	default:
		s.phase = inGetvar
	}
}

// restOfLine reads on to the end of a line of the gateway's.
func (s *Scanner) restOfLine(b []byte) []byte {
	end := lineEnd(b, 0)
	if s.phase == inCommand {
		s.store(b[:end])
	}
	if end == len(b) {
		return nil
	}
	switch {
	case s.phase == inCommand && s.spoiled:
		s.token(Spoiled, nil)
	case s.phase == inCommand:
		s.token(Command, s.line)
	case s.phase == inGetvar && s.prefix.isApplName():
		s.token(ApplName, nil)
	case s.phase == inGetvar:
		s.token(Getvar, nil)
	}
	if cap(s.line) > keptLine {
		s.line = nil
	}
	if s.phase = inData; b[end] == '\r' {
		s.phase = afterCR
	}
	return b[end+1:]
}

// store adds to an S-CARD line. A long one gets all its room in one step.
func (s *Scanner) store(b []byte) {
	switch length := len(s.line) + len(b); {
	case length > scard.MaxLine:
		s.phase, s.line = inExcess, nil
		s.token(TooLong, nil)
		return
	case length > keptLine:
		s.line = slices.Grow(s.line, scard.MaxLine-len(s.line))
	}
	s.line = append(s.line, b...)
}

func (s *Scanner) token(kind Kind, b []byte) { s.emit(Token{kind, b, s.job.progress()}) }
