package dump

import (
	"cmp"
	"errors"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"scardgw/internal/carddata/explain"
	"scardgw/internal/cli/script"
)

// maxTextColumn is the most bytes that a tool shows in a row with their text.
const maxTextColumn = 64

// decoder reads the words of a row in one notation.
type decoder func(text string) ([]byte, error)

var (
	rowWord   = regexp.MustCompile(`[^\s|]+`)
	onlyPairs = regexp.MustCompile(`^[\s|]*([[:xdigit:]]{2}([\s|]+|$))+$`)
)

// parseRow reads a line's bytes, which bars may divide. A comment or a column of
// text may follow them.
func parseRow(line string, decode decoder) (data []byte, err error) {
	end := 0    // of the last word read
	tested := 0 // how many bytes there were at the last test for their text
	for _, at := range rowWord.FindAllStringIndex(line, -1) {
		if len(data) > tested && isTextColumn(line[end:], data) {
			break
		}
		tested = len(data)
		if len(data) > 0 && strings.Contains(line[end:at[0]], "|") && !holdsBytes(line[at[0]:]) {
			break // it is text, even if the bytes have been edited since
		}
		word := line[at[0]:at[1]]
		code := withoutComment(word)
		more, err := decode(code)
		if err != nil {
			// Counting the bytes from the start of the row finds the mistake.
			_, inRow := decode(strings.ReplaceAll(line[:at[0]], "|", " ") + code)
			return data, cmp.Or(inRow, err)
		}
		data, end = append(data, more...), at[1]
		if code != word {
			break
		}
	}
	return data, nil
}

// holdsBytes reports whether the cell at the start of rest is more of a row's bytes,
// perhaps with a mistake among them.
func holdsBytes(rest string) bool {
	cell, _, _ := strings.Cut(rest, "|")
	words := strings.Fields(withoutComment(cell))
	others := slices.DeleteFunc(slices.Clone(words), onlyPairs.MatchString)
	return 2*len(others) <= len(words)
}

// isTextColumn reports whether the rest of a line shows data as text.
func isTextColumn(rest string, data []byte) bool {
	if len(data) > maxTextColumn {
		return false
	}
	// Tools differ in what they put for other bytes than letters and digits.
	text := explain.Text(data)
	switch {
	case strings.Map(keepAlnum, rest) != strings.Map(keepAlnum, text):
		return false
	case !onlyPairs.MatchString(rest):
		return true
	}
	// It could be more bytes, so it must be exactly the text, and be set apart or
	// follow a full row.
	const fullRow = 16
	isSetApart := len(data) == fullRow || !strings.HasPrefix(rest, " ") || strings.IndexAny(rest[1:], " |") == 0
	return isSetApart && strings.Trim(rest, " \t\n|") == strings.Trim(text, " |")
}

func keepAlnum(r rune) rune {
	if r <= unicode.MaxASCII && (unicode.IsLetter(r) || unicode.IsDigit(r)) {
		return r
	}
	return -1
}

// withoutComment cuts a line at "#" or "//".
func withoutComment(line string) string {
	line, _, _ = strings.Cut(line, "#")
	line, _, _ = strings.Cut(line, "//")
	return line
}

// decodeBits reads bytes of eight binary digits each, as xxd -b prints them.
func decodeBits(text string) (data []byte, err error) {
	for word := range strings.FieldsSeq(text) {
		n, err := strconv.ParseUint(word, 2, 8)
		if err != nil || len(word) != 8 {
			return nil, errors.New("a group is not eight binary digits")
		}
		data = append(data, byte(n))
	}
	return data, nil
}

// decodeUnswapped is hex after an offset without a colon, where a group of two
// bytes comes from a tool that prints them as a little-endian number.
func decodeUnswapped(text string) ([]byte, error) {
	data, err := script.Hex(text)
	isWord := func(w string) bool { return len(w) == 4 && !strings.HasPrefix(strings.ToLower(w), "0x") }
	if err == nil && slices.ContainsFunc(strings.Fields(text), isWord) {
		return nil, errors.New("plain hexdump and od swap the bytes of such words; use hexdump -C or xxd")
	}
	return data, err
}
