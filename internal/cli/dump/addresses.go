package dump

import (
	"errors"
	"regexp"
)

var errAddresses = errors.New("every other number counts up, so it is an address and no byte of the card; " +
	"keep only the values, or print each address in hex with a colon, and its value as two hex digits")

var twoWords = regexp.MustCompile(`\w\W+\w`)

// checkForAddresses finds addresses that were read as bytes. With more than one
// value to an address, the total is no card's size and [CheckWhole] refuses it. With
// one, it is the size of a card twice as large.
//
// A card may really hold a table of counting words. So this only adds a note,
// unless each address starts a row of its own.
func (s *Saved) checkForAddresses(text string) error {
	if s.hasOffsets || len(s.Memory) < 2*gpm103Size {
		return nil
	}
	addressComesFirst := everyOtherCounts(s.Memory)
	if !addressComesFirst && !everyOtherCounts(s.Memory[1:]) {
		return nil
	}
	rows, _ := splitRows(text)
	if addressComesFirst && 2*len(rows) == len(s.Memory) && twoWords.MatchString(rows[0].text) {
		return errAddresses
	}
	s.Notes = append(s.Notes, "every other byte counts up; if those are addresses, take them out")
	return nil
}

// everyOtherCounts allows for some jumps, as decimal addresses make when read as hex.
func everyOtherCounts(memory []byte) bool {
	var steps, stepsOfOne int
	for i := 2; i < len(memory); i += 2 {
		steps++
		if memory[i] == memory[i-2]+1 {
			stepsOfOne++
		}
	}
	return 4*stepsOfOne >= 3*steps
}
