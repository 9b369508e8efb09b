package dump

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"scardgw/internal/carddata/explain"
	"scardgw/internal/cli/script"
)

// listing collects hex text. Its lines are plain bytes, or each starts with its
// offset, as from this program, hexdump -C and xxd.
type listing struct {
	memory   []byte
	numbered bool
	previous []byte // the last line's bytes
	repeat   bool   // a "*" says that they repeat up to the next offset
}

func parseListing(text string) ([]byte, error) {
	var l listing
	started := false
	for i, line := range strings.Split(text, "\n") {
		words := strings.Fields(before(line, "#"))
		if len(words) == 0 {
			continue
		}
		if l.numbered && words[0] == firstLabel {
			break
		}
		if !started {
			started, l.numbered = true, startsWithOffset(words)
		}
		if err := l.add(line, words); err != nil {
			return nil, fmt.Errorf("line %d, offset 0x%02X: %w", i+1, len(l.memory), err)
		}
	}
	if l.repeat {
		return nil, fmt.Errorf("offset 0x%02X: no offset follows the last \"*\"", len(l.memory))
	}
	return l.memory, nil
}

// before cuts line at the first of these marks.
func before(line, marks string) string {
	if i := strings.IndexAny(line, marks); i >= 0 {
		return line[:i]
	}
	return line
}

// startsWithOffset reports whether a first line's first word is no data: it
// alone ends in a colon, or it is longer than the next.
func startsWithOffset(words []string) bool {
	if len(words) < 2 {
		return false
	}
	if strings.HasSuffix(words[0], ":") {
		return !strings.HasSuffix(words[1], ":")
	}
	return len(words[0]) > len(words[1]) && !strings.ContainsAny(words[0], ",:-")
}

func (l *listing) add(line string, words []string) error {
	if !l.numbered {
		data, err := script.Hex(before(line, "#"))
		l.memory = append(l.memory, data...)
		return err
	}
	if len(words) == 1 && words[0] == "*" && len(l.previous) > 0 {
		l.repeat = true
		return nil
	}
	label, colon := strings.CutSuffix(words[0], ":")
	offset, err := strconv.ParseUint(strings.TrimPrefix(strings.ToLower(label), "0x"), 16, 32)
	if err != nil || offset > maxSize {
		return errors.New("the line does not start with an offset within a card")
	}
	for l.repeat && len(l.memory) < int(offset) {
		l.memory = append(l.memory, l.previous...)
	}
	if int(offset) != len(l.memory) {
		return errors.New("the line starts with another offset, so bytes before it are missing or too many")
	}
	_, rest, _ := strings.Cut(line, words[0])
	rest = before(dropTextColumn(rest), "#|") // a comment, or a text column between bars
	if !colon && slices.ContainsFunc(strings.Fields(rest), func(w string) bool { return len(w) == 4 && !strings.HasPrefix(w, "0x") }) {
		return errors.New("plain hexdump and od swap the bytes of such words; use hexdump -C or xxd")
	}
	data, err := script.Hex(rest)
	if err != nil {
		return err
	}
	l.memory, l.previous, l.repeat = append(l.memory, data...), data, false
	return nil
}

// dropTextColumn removes a column without bars. That can look like hex, so it
// goes only if it is exactly the text of the bytes before it.
func dropTextColumn(line string) string {
	const maxWidth = 256 // no tool prints wider lines
	for i := 0; i < min(len(line), maxWidth); i++ {
		if !strings.HasPrefix(line[i:], "  ") {
			continue
		}
		data, err := script.Hex(line[:i])
		if err != nil {
			break
		}
		if len(data) > 0 && strings.TrimSpace(line[i:]) == strings.TrimSpace(explain.Text(data)) {
			return line[:i]
		}
	}
	return line
}
