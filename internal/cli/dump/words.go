package dump

// This file recognises listings whose words are not the card's bytes in hex and in order.

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"scardgw/internal/carddata/explain"
	"scardgw/internal/cli/script"
)

var errOd = errors.New("od and hexdump print such rows in octal or decimal, or swap the bytes; use od -t x1, hexdump -C or xxd")

var (
	// odStart is the first offset of od and hexdump, and a word after it.
	odStart = regexp.MustCompile(`^0{7} +\S{1,16}( |$)`)
	odBytes = regexp.MustCompile(`^0{7} +[[:xdigit:]]{2}( [[:xdigit:]]{2}\b|$)`)
	// octalRows is od -b with offsets in hex, or with none. Some of it is valid decimal.
	octalRows = regexp.MustCompile(`^(?:(?:[[:xdigit:]]{6})?(?: [0-3][0-7]{2})*\*? *(?:\n|$))+$`)
	// wordsAndText is a row of xxd, whose text is always in the order of the bytes.
	wordsAndText = regexp.MustCompile(`^[[:xdigit:]]+: +((?:[[:xdigit:]]{4,} )+) +(.*)$`)
	// bareWords is a row of 16, 32 or 64-bit words, with no text to show their order.
	bareWords = regexp.MustCompile(`(?m)^ *[[:xdigit:]]{4,}:?(( +([[:xdigit:]]{4}|[[:xdigit:]]{8}|[[:xdigit:]]{16}))+|( [[:xdigit:]]{8})+ +\.+) *$`)
	// wordList is such words as a program's source has them.
	wordList = regexp.MustCompile(`(?i)0x[[:xdigit:]]{4,},\s*0x[[:xdigit:]]{4}`)
)

// checkWords refuses the rows of od and xxd -e, which could pass for other bytes.
func checkWords(rows []row) error {
	if len(rows) > 0 && odStart.MatchString(rows[0].text) && !odBytes.MatchString(rows[0].text) {
		return errOd
	}
	for _, r := range rows {
		if isSwapped(r.text) {
			return fmt.Errorf("line %d: its text shows that each word's bytes are swapped, as by xxd -e; use xxd without -e", r.number)
		}
	}
	return nil
}

func isSwapped(line string) bool {
	match := wordsAndText.FindStringSubmatch(line)
	if match == nil {
		return false
	}
	var inOrder, swapped []byte
	for word := range strings.FieldsSeq(match[1]) {
		data, _ := script.Hex(word) // reading the row reports a mistake
		inOrder = append(inOrder, data...)
		slices.Reverse(data)
		swapped = append(swapped, data...)
	}
	shows := func(data []byte) bool { return strings.TrimSpace(explain.Text(data)) == match[2] }
	return shows(swapped) && !shows(inOrder)
}
