package server

import (
	"errors"
	"slices"
	"strings"
)

// maxHeld is how much the guard holds back of what may be a request line.
const maxHeld = 8 << 10

var (
	errHTTP = errors.New("it opened like an HTTP request, which a web page can make a browser send")
	errTLS  = errors.New("it opened with a TLS handshake where S-CARD text was expected")
	errSTUN = errors.New("it opened like WebRTC, which a web page can make a browser send")
)

// binaryOpenings are what else a browser can send to a port, with text of the
// page's choice further on. A question mark stands for any byte.
var binaryOpenings = []struct {
	pattern string
	err     error
}{
	{"\x16\x03", errTLS},
	{"\x00???\x21\x12\xA4\x42", errSTUN},      // TURN, RFC 8656
	{"\x00?\x00???\x21\x12\xA4\x42", errSTUN}, // ICE, framed as in RFC 4571
	{"\x01?\x00???\x21\x12\xA4\x42", errSTUN},
	{"\x02?\x00???\x21\x12\xA4\x42", errSTUN},
}

// A line that starts with one of these and " /" needs no further proof.
var commonMethods = []string{"GET", "HEAD", "POST", "PUT", "DELETE", "OPTIONS", "PATCH"}

// part is where the guard stands in "METHOD target HTTP/".
type part uint8

const (
	beforeLine part = iota
	inMethod
	beforeTarget
	inTarget
	inVersion
	inBinary
	cleared
)

// guard watches the opening of a connection for a browser. No command can end
// before the guard has decided, so holding bytes back only spares the printer.
type guard struct {
	part      part
	word      []byte // the start of the method or of a binary opening
	isPath    bool   // the target starts with a slash
	matched   int    // bytes of "HTTP/"
	held      []byte
	isPassing bool // it holds nothing back, though it is still watching
}

// check returns the bytes that may go on, which include any that it held back.
func (g *guard) check(b []byte) ([]byte, error) {
	for i := 0; i < len(b) && g.part != cleared; i++ {
		if err := g.step(b[i]); err != nil {
			return nil, err
		}
	}
	if g.held == nil && (g.part == cleared || g.isPassing) {
		return b, nil
	}
	g.held = append(g.held, b...)
	switch {
	case g.part == cleared || g.isPassing:
	case len(g.held) <= maxHeld:
		return nil, nil
	case g.isPath:
		return nil, errHTTP
	}
	return g.release(), nil
}

// release gives up the bytes that are held back.
func (g *guard) release() []byte {
	held := g.held
	g.held = nil
	g.isPassing = true
	return held
}

func (g *guard) step(c byte) error {
	const version = "HTTP/"
	switch visible := c > ' '; {
	case g.part == beforeLine && (c == '\r' || c == '\n'):
	case g.part == inBinary, g.part == beforeLine && !visible:
		return g.binary(c)
	case g.part <= inMethod && isTokenChar(c):
		// A printer command such as ~HS could be a method too, but must not wait.
		if g.part == beforeLine && (c == '!' || c == '^' || c == '~') {
			g.isPassing = true
		}
		g.part = inMethod
		if len(g.word) <= len("OPTIONS") {
			g.word = append(g.word, c)
		}
	case g.part == inMethod && c == ' ':
		g.part = beforeTarget
	case g.part == beforeTarget && visible:
		g.part = inTarget
		g.isPath = c == '/'
		if g.isPath && slices.Contains(commonMethods, string(g.word)) {
			return errHTTP
		}
	case g.part == inTarget && visible:
	case g.part == inTarget && c == ' ':
		g.part = inVersion
	case g.part == inVersion && strings.EqualFold(string(rune(c)), version[g.matched:g.matched+1]):
		g.matched++
		if g.matched == len(version) {
			return errHTTP
		}
	default:
		g.part = cleared
	}
	return nil
}

func (g *guard) binary(c byte) error {
	g.word = append(g.word, c)
	g.part = cleared
	for _, opening := range binaryOpenings {
		fits := len(g.word) <= len(opening.pattern)
		for i := 0; fits && i < len(g.word); i++ {
			fits = opening.pattern[i] == '?' || opening.pattern[i] == g.word[i]
		}
		if fits && len(g.word) == len(opening.pattern) {
			return opening.err
		}
		if fits {
			g.part = inBinary
		}
	}
	return nil
}

// isTokenChar follows RFC 9110, section 5.6.2.
func isTokenChar(c byte) bool {
	return c > ' ' && c < 0x7F && !strings.ContainsRune(`"(),/:;<=>?@[\]{}`, rune(c))
}
