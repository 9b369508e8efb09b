package dump

import (
	"regexp"
	"strings"
)

// row is a line of a listing that is meant to hold bytes.
type row struct {
	number int // of the line
	text   string
}

var (
	// logPrefix is Proxmark's, or gpg-connect-agent's with the offset that follows it.
	logPrefix = regexp.MustCompile(`^(?:\[[=+]\]|D(\[[[:xdigit:]]{4}\]))`)
	ruledLine = regexp.MustCompile(`^[-=+_|\s]*$`)
	// leadingWord is a line's first word, if that has only letters.
	leadingWord = regexp.MustCompile(`^[^\pL\d]*(\pL{2,})(?:[^\pL\d]|$)`)
	// labelledOffset starts a row such as "Addr 010 A2 13" or "Row A: A2 13".
	labelledOffset = regexp.MustCompile(`^\pL{3,}\.? +(0x)?[[:xdigit:]]+h?(\s*[:|=]|\s\s|[[:xdigit:]]{2}\s)\s*(0x)?[[:xdigit:]]{2}\b`)
	// labelledBytes is a heading with more bytes than an ATR or a code has.
	labelledBytes = regexp.MustCompile(`^[^:=]*[:=]\s*((?:(?:0x)?[[:xdigit:]]{2}[\s,:-]*){13,})$`)
	// columnHead numbers the columns of a listing, perhaps after an offsetTitle.
	columnHead  = regexp.MustCompile(`^\D*0?0\s+0?1\s+0?2\s+0?3\s+0?4\s+0?5\s+0?6\s+0?7\b`)
	offsetTitle = regexp.MustCompile(`(?i)^\W*(offs|add?r)`)
	// blockTitles head a table of Proxmark's. Its block numbers may follow a sector's, or be in two bases.
	blockTitles = regexp.MustCompile(`^(sec *\| *blk|block#) *\| *data\b`)
	blockNumber = regexp.MustCompile(`^(?:\d* *\| *(\d+)|(\d+)/0x[[:xdigit:]]+) *\|`)
)

// splitRows drops what holds no bytes, and counts the headings among that.
func splitRows(text string) (rows []row, headings int) {
	inTable := false
	for i, line := range strings.Split(text, "\n") {
		line = strings.TrimSpace(logPrefix.ReplaceAllString(line, "$1"))
		if inTable {
			line = blockNumber.ReplaceAllString(line, "$1$2 |")
		}
		switch labelled := labelledBytes.FindStringSubmatch(line); {
		case !inTable && blockTitles.MatchString(line): // what came before only describes the card
			rows, headings, inTable = nil, headings+1, true
		case ruledLine.MatchString(line), strings.HasPrefix(line, "#"), strings.HasPrefix(line, "//"):
		case !isHeading(line):
			rows = append(rows, row{i + 1, line})
		case labelled != nil && !offsetTitle.MatchString(line):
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
