package stream

import (
	"bytes"
	"errors"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const (
	// maxOpening is how much of a UTF-16 stream is read to see whom it is for.
	maxOpening = 1 << 10
	// decodedPiece is how much of it is decoded at a time.
	decodedPiece = 4 << 10
)

// encoding decodes a script that Windows has saved as UTF-16. A stream for the
// printer stays as it is: ZPL can be UTF-16, and binary data can start that way.
type encoding struct {
	isDecided bool
	opening   []byte                // held back until the encoding is decided
	utf16     transform.Transformer // nil for a stream that is taken as it is
	partial   []byte                // the start of a character
}

func newUTF16() transform.Transformer {
	return unicode.UTF16(unicode.LittleEndian, unicode.ExpectBOM).NewDecoder()
}

// decode hands b to split, in UTF-8 if the stream is a UTF-16 script.
func (s *Scanner) decode(b []byte) {
	e := &s.encoding
	for ; !e.isDecided && len(b) > 0; b = b[1:] {
		if len(e.opening) == 0 && b[0] != 0xFF && b[0] != 0xFE {
			e.isDecided = true
			break
		}
		e.opening = append(e.opening, b[0])
		if v := s.judgeOpening(); v != undecided {
			s.setEncoding(v != isPrintData)
		}
	}
	if e.utf16 == nil {
		s.split(b)
		return
	}
	b = append(e.partial, b...)
	text := make([]byte, decodedPiece)
	for err := transform.ErrShortDst; errors.Is(err, transform.ErrShortDst); {
		var made, used int
		made, used, err = e.utf16.Transform(text, b, false)
		s.split(text[:made])
		b = b[used:]
	}
	e.partial = bytes.Clone(b)
}

// judgeOpening says whether the stream is UTF-16 text for the gateway.
func (s *Scanner) judgeOpening() verdict {
	opening := s.encoding.opening
	switch {
	case len(opening)%2 == 1:
		return undecided
	case opening[0]^opening[1] != 0xFF^0xFE || len(opening) > maxOpening:
		return isPrintData
	case !s.opts.Printer:
		return isCardLine
	}
	text, _, _ := transform.Bytes(newUTF16(), opening) // bad text becomes U+FFFD
	p := parser{text: bytes.TrimLeft(text, blanks+"\r\n"), job: &s.job}
	v, _ := p.parse()
	if v == undecided || v == isCardLine || v == isGetvar || v == isJSON || p.token.Kind == Status {
		return v
	}
	return isPrintData // a question that only the printer can answer, too
}

// decideEncoding decides without waiting for more. If the words so far are
// those of a command, card data may follow, so the stream counts as a script.
func (s *Scanner) decideEncoding() {
	if opening := s.encoding.opening; len(opening) > 0 {
		s.setEncoding(bytes.IndexByte(opening, '!') >= 0)
	}
}

func (s *Scanner) setEncoding(isUTF16 bool) {
	opening := s.encoding.opening
	s.encoding = encoding{isDecided: true}
	if isUTF16 {
		s.encoding.utf16 = newUTF16()
	}
	s.decode(opening)
}
