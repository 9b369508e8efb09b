package stream

import (
	"bytes"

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
	previous Token  // the line or question that has just ended, without its bytes

	separateJobs int // see SeparateJobs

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

// SeparateJobs has each of the next n jobs end a token. After those, whole jobs
// that come in one call may share one, which is much faster.
func (s *Scanner) SeparateJobs(n int) { s.separateJobs = n }

// IsInLine reports whether part of an S-CARD line has come, or of what may become one.
func (s *Scanner) IsInLine() bool {
	if s.phase == inOpening {
		return bytes.HasPrefix(bytes.TrimLeft(s.line, blanks+bom), []byte("!"))
	}
	return s.phase == inCommand
}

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
	case s.verdictWith("\x00") == isPJLWrapping: // nothing has followed it, so it opens nothing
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
