package dump

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"scardgw/internal/cli/script"
)

var errOtherOffset = errors.New("the line starts with another offset, so bytes before it are missing or too many")

// offsetColumn is a number, perhaps with a word before it, brackets, and a mark after it.
var offsetColumn = regexp.MustCompile(`(?i)^\|? *(?:\pL{3,}\.? +)?[\[(]?(?:0x|\$)?([[:xdigit:]]+)h?[\])]?(?:\s*([:|=]|->)|\s|$)`)

// parseListing reads lines of hex. They are plain bytes, or each starts with its
// offset, and headings may stand around them.
func parseListing(text string) (Saved, error) {
	rows, headings := splitRows(text)
	if len(rows) == 0 && headings > 0 {
		return Saved{}, errors.New("no line holds bytes in hex")
	}
	if err := checkWords(rows); err != nil {
		return Saved{}, err
	}
	numbered := rows
	if len(rows) > 1 && columnHead.MatchString(rows[0].text) && startsAtZero(rows[1].text) {
		numbered = rows[1:]
	}
	if len(numbered) > 0 && startsWithOffset(numbered[0].text) {
		return parseNumbered(numbered)
	}
	memory, err := parsePlain(rows)
	if err == nil && !isCardSize(len(memory)) && len(numbered) > 1 {
		// Nothing but their values marks offsets of two digits.
		saved, err := parseNumbered(numbered)
		if err == nil && isCardSize(len(saved.Memory)) {
			return saved, nil
		}
	}
	saved := Saved{Memory: memory}
	if headings > 0 {
		saved.Notes = []string{"lines that start with a word were left out"}
	}
	return saved, err
}

// startsAtZero reports whether a line's first number can be the offset 0.
func startsAtZero(line string) bool {
	match := offsetColumn.FindStringSubmatch(line)
	return match != nil && strings.Trim(match[1], "0") == ""
}

// startsWithOffset reports whether a first line starts with something else than
// data: a marked zero, the only word that ends in a colon, or one longer than the next.
func startsWithOffset(line string) bool {
	words := strings.Fields(withoutComment(line))
	if len(words) < 2 {
		return false
	}
	first, next := words[0], words[1]
	isLabelled := notHexDigit.MatchString(first[:1])
	isMarked := slices.Contains([]string{":", "|", "=", "->"}, next)
	switch {
	case strings.HasSuffix(first, ":"):
		return !strings.HasSuffix(next, ":")
	case isLabelled || isMarked:
		return startsAtZero(line) || labelledOffset.MatchString(line)
	}
	return len(first) > max(len(next), 2) && !strings.ContainsAny(first, ",:-") && !strings.HasPrefix(next, "|")
}

func parsePlain(rows []row) (memory []byte, err error) {
	for _, r := range rows {
		if r.text == "*" {
			return nil, fmt.Errorf(`line %d: "*" stands for lines that were left out, and no offset says how many`, r.number)
		}
		data, err := parseRow(r.text, script.Hex)
		if err != nil {
			return nil, fmt.Errorf("line %d, offset 0x%02X: %w", r.number, len(memory), err)
		}
		memory = append(memory, data...)
	}
	return memory, nil
}

// numbering is a way to write offsets and bytes.
type numbering struct {
	base       int
	countsRows bool
	isBinary   bool
}

// parseNumbered reads rows that start with their offsets or their numbers. Binary
// digits are valid hex, so both may fit. It then chooses as [parseBits] does.
func parseNumbered(rows []row) (Saved, error) {
	inHex := []numbering{{base: 16}, {base: 10}, {base: 16, countsRows: true}, {base: 10, countsRows: true}}
	const odWidth = 7
	if len(strings.Fields(rows[0].text)[0]) == odWidth {
		inHex = slices.Insert(inHex, 0, numbering{base: 8})
	}
	inBinary := slices.Clone(inHex)
	for i := range inBinary {
		inBinary[i].isBinary = true
	}
	memory, err := firstThatFits(rows, slices.Concat(inHex, inBinary))
	saved := Saved{Memory: memory, hasOffsets: true}
	switch bits, _ := firstThatFits(rows, inBinary); {
	case bits == nil, len(bits) == len(memory):
	case isCardSize(len(bits)) && slices.Max(bits) > 0:
		saved.Memory = bits
		saved.Notes = []string{noteBinary}
	default:
		saved.Notes = []string{"it was read as hex; if its digits are binary, take the offsets out"}
	}
	return saved, err
}

// firstThatFits tries each numbering. Only the right one makes all offsets fit the
// bytes, and if none does, the one that came furthest has the true mistake.
func firstThatFits(rows []row, tried []numbering) ([]byte, error) {
	var furthest int
	var mistake error
	for _, n := range tried {
		l := listing{numbering: n}
		err := l.read(rows)
		if err == nil {
			return l.memory, nil
		}
		if mistake == nil || l.rows > furthest {
			furthest, mistake = l.rows, err
		}
	}
	return nil, mistake
}

// listing collects lines that start with their offsets.
type listing struct {
	numbering
	memory   []byte
	rows     int    // read so far
	previous []byte // the last line's bytes
	repeats  bool   // a "*" says that they repeat up to the next offset
}

func (l *listing) read(rows []row) error {
	for _, r := range rows {
		if err := l.add(r.text); err != nil {
			return fmt.Errorf("line %d, offset 0x%02X: %w", r.number, len(l.memory), err)
		}
		l.rows++
	}
	if l.repeats {
		return fmt.Errorf("offset 0x%02X: no offset follows the last \"*\"", len(l.memory))
	}
	return nil
}

func (l *listing) add(line string) error {
	if line == "*" && len(l.previous) > 0 {
		l.repeats = true
		return nil
	}
	match := offsetColumn.FindStringSubmatch(line)
	if match == nil {
		return errors.New("the line does not start with an offset")
	}
	offset, err := strconv.ParseUint(match[1], l.base, 32)
	if err != nil || offset > maxSize {
		return errors.New("the line does not start with an offset within a card")
	}
	for l.repeats && len(l.memory) < int(offset) {
		l.memory = append(l.memory, l.previous...)
	}
	if l.countsRows {
		offset *= uint64(len(l.previous))
	}
	if int(offset) != len(l.memory) || l.rows == 0 && !startsAtZero(line) {
		return errOtherOffset
	}
	decode := script.Hex
	switch {
	case l.isBinary:
		decode = decodeBits
	case match[2] == "":
		decode = decodeUnswapped
	}
	data, err := parseRow(line[len(match[0]):], decode)
	if err != nil {
		return err
	}
	l.memory, l.previous, l.repeats = append(l.memory, data...), data, false
	return nil
}
