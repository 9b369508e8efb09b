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

// row is a line of a listing that is meant to hold bytes.
type row struct {
	number int // of the line
	text   string
}

var (
	logPrefix = regexp.MustCompile(`^\[[=+]\]`) // Proxmark's
	// offsetColumn is a number with perhaps a word before it, brackets and a mark.
	offsetColumn = regexp.MustCompile(`(?i)^\|? *(?:\pL{3,}\.? +)?[\[(]?(?:0x|\$)?([[:xdigit:]]+)h?[\])]?(?:\s*([:|=]|->)|\s|$)`)
	// leadingWord is a line's first word, if that has only letters.
	leadingWord = regexp.MustCompile(`^[^\pL\d]*(\pL{2,})(?:[^\pL\d]|$)`)
	// labelledOffset starts a row such as "Addr 010: A2 13".
	labelledOffset = regexp.MustCompile(`^\pL{3,}\.? +\d\w*[\s:|=]+(0x)?[[:xdigit:]]{2}\b`)
	ruledLine      = regexp.MustCompile(`^[-=+_|\s]*$`)
	// columnHead numbers the columns of a listing.
	columnHead   = regexp.MustCompile(`^\D*0?0\s+0?1\s+0?2\s+0?3\s+0?4\s+0?5\s+0?6\s+0?7\b`)
	headsOffsets = regexp.MustCompile(`(?i)^\W*(offs|add?r)`)
	// labelledBytes is a heading with more bytes than an ATR or a code has.
	labelledBytes = regexp.MustCompile(`^[^:=]*[:=]\s*((?:(?:0x)?[[:xdigit:]]{2}[\s,:-]*){13,})$`)
)

// parseListing reads lines of hex. They are plain bytes, or each starts with its
// offset, and headings may stand around them.
func parseListing(text string) (Saved, error) {
	rows, headings := splitRows(text)
	if len(rows) == 0 && headings > 0 {
		return Saved{}, errors.New("no line holds bytes in hex")
	}
	first := slices.IndexFunc(rows, func(r row) bool { return !columnHead.MatchString(r.text) })
	if first >= 0 && first <= 1 && startsWithOffset(rows[first].text) {
		memory, err := parseNumbered(rows[first:])
		if err == nil || first == 0 || offsetOf(rows[first].text) == "" {
			return Saved{Memory: memory}, err
		}
	}
	memory, err := parsePlain(rows)
	if err == nil && !isCardSize(len(memory)) && len(rows) > 1 {
		// Nothing but their values marks offsets of two digits.
		numbered, err := parseNumbered(rows[max(first, 0):])
		if err == nil && isCardSize(len(numbered)) {
			return Saved{Memory: numbered}, nil
		}
	}
	saved := Saved{Memory: memory}
	if headings > 0 {
		saved.Notes = []string{"lines that start with a word were left out"}
	}
	return saved, err
}

// splitRows drops what holds no bytes, and counts the headings among that.
func splitRows(text string) (rows []row, headings int) {
	for i, line := range strings.Split(text, "\n") {
		line = strings.TrimSpace(logPrefix.ReplaceAllString(line, ""))
		switch labelled := labelledBytes.FindStringSubmatch(line); {
		case ruledLine.MatchString(line), strings.HasPrefix(line, "#"), strings.HasPrefix(line, "//"):
		case !isHeading(line):
			rows = append(rows, row{i + 1, line})
		case labelled != nil && !headsOffsets.MatchString(line):
			rows = append(rows, row{i + 1, labelled[1]})
		case len(rows) > 0 && strings.HasPrefix(line, firstLabel+"  "): // this program's own fields follow
			return rows, headings
		default:
			headings++
		}
	}
	return rows, headings
}

// isHeading reports whether a line starts with a word, and is no row with a label
// or a typing mistake.
func isHeading(line string) bool {
	match := leadingWord.FindStringSubmatch(line)
	if match == nil || labelledOffset.MatchString(line) && !columnHead.MatchString(line) {
		return false
	}
	const shortWord = 4 // such as "Data" and "Card", which are nearly hex
	switch word, others := match[1], len(notHexDigit.FindAllString(match[1], 2)); {
	case others == 0, others == 1 && len(word) > shortWord:
		return false
	case len(word) == 2:
		return !rowOfBytes.MatchString(line)
	}
	return true
}

// offsetOf returns the digits of a line's offset column without leading zeros, or
// "?" if it has none.
func offsetOf(line string) string {
	match := offsetColumn.FindStringSubmatch(line)
	if match == nil {
		return "?"
	}
	return strings.TrimLeft(match[1], "0")
}

// startsWithOffset reports whether a first line starts with something else than
// data: a marked zero, the only word that ends in a colon, or one longer than the next.
func startsWithOffset(line string) bool {
	words := strings.Fields(comment.ReplaceAllString(line, ""))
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
		return offsetOf(line) == "" || labelledOffset.MatchString(line)
	}
	return len(first) > max(len(next), 2) && !strings.ContainsAny(first, ",:-") && !strings.HasPrefix(next, "|")
}

func parsePlain(rows []row) (memory []byte, err error) {
	for _, r := range rows {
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

// parseNumbered tries each numbering. Only the right one makes all offsets fit the
// bytes, and if none does, the one that came furthest has the true mistake.
func parseNumbered(rows []row) ([]byte, error) {
	tried := []numbering{{base: 16}, {base: 10}, {base: 16, countsRows: true}, {base: 10, countsRows: true}}
	const odWidth = 7
	if len(strings.Fields(rows[0].text)[0]) == odWidth {
		tried = slices.Insert(tried, 0, numbering{base: 8})
	}
	if len(rows) > 1 {
		tried = append(tried, numbering{base: 16, isBinary: true}, numbering{base: 10, isBinary: true})
	}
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
	if int(offset) != len(l.memory) || l.rows == 0 && offsetOf(line) != "" {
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
