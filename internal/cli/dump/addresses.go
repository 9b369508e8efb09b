package dump

import (
	"errors"
	"regexp"
	"slices"
)

var errAddresses = errors.New("some of its numbers are addresses or padding, and no bytes of the card; " +
	"keep only the values, or start each row with its address in hex and a colon, and give each value two hex digits")

// ordinaryDump is a run of bytes with nothing to set some of them apart: rows of hex,
// unbroken hex, hex with colons, or a flat list.
var ordinaryDump = regexp.MustCompile(`(?i)(([0-9a-f]{2} ){7}[0-9a-f]{2}\s+){2}|[0-9a-f]{16}|([0-9a-f]{2}:){7}|(\w+, ){7}|(\w+,){7}`)

// checkForAddresses finds numbers that were read as bytes but only go with them,
// such as addresses. Most make a total that is no card's size, which [CheckWhole]
// refuses. Records of two or four numbers make the size of a larger card, so this
// looks down each of their columns.
//
// A card may really hold a table that counts, so an ordinary dump gets a note.
func (s *Saved) checkForAddresses(text string) error {
	if s.hasOffsets || isWholeCard(s.Memory) {
		return nil
	}
	all := slices.Concat(columns(s.Memory, 2), columns(s.Memory, 4))
	switch {
	case slices.ContainsFunc(all, isWholeCard):
		return errAddresses
	case !slices.ContainsFunc(all, counts):
		return nil
	case !ordinaryDump.MatchString(text):
		return errAddresses
	}
	s.Notes = append(s.Notes, "some of its bytes count like addresses; if that is what they are, take them out")
	return nil
}

func isWholeCard(memory []byte) bool { return announcedSize(memory) == len(memory) }

// columns deals memory out into n columns, unless they would be shorter than any card.
func columns(memory []byte, n int) [][]byte {
	if len(memory) < n*gpm103Size {
		return nil
	}
	dealt := make([][]byte, n)
	for i, b := range memory {
		dealt[i%n] = append(dealt[i%n], b)
	}
	return dealt
}

// counts reports whether a column goes up or down by one. It allows for some jumps,
// as decimal addresses make when read as hex.
func counts(column []byte) bool {
	var steps [256]int
	for i := 1; i < len(column); i++ {
		steps[column[i]-column[i-1]]++
	}
	const up, down = 0x01, 0xFF
	return 4*max(steps[up], steps[down]) >= 3*(len(column)-1)
}
