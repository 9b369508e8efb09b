package dump

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"unicode"

	"scardgw/internal/carddata"
	"scardgw/internal/textfile"
)

// maxFile holds the hex dump of the largest card, even in UTF-32.
const maxFile = 4 << 20

// Saved is a dump from a file.
type Saved struct {
	Memory []byte
	// Notes say how the file was read, where it could be read in another way too.
	Notes []string

	hasOffsets bool // the text's own offsets account for every byte
}

// Load reads a saved dump: the card's bytes, or unless raw is set, text that
// spells them. Errors quote none of the bytes.
func Load(r io.Reader, raw bool) (Saved, error) {
	file, err := io.ReadAll(io.LimitReader(r, maxFile+1))
	if err != nil {
		return Saved{}, err
	}
	saved := Saved{Memory: file}
	if !raw && len(file) <= maxFile && (isText(file) || isNearlyText(file)) {
		saved, err = parseText(file)
		if err != nil {
			return Saved{}, fmt.Errorf("%w\nif the file holds the card's own bytes and not hex, add --raw", err)
		}
		if isChipSize(len(file)) {
			saved.Notes = append(saved.Notes, "it was read as text; if it holds the card's own bytes, add --raw")
		}
	}
	saved.dropStatusWord()
	// An EEPROM may hold a copy of a smaller card, so this is no error.
	if want := announcedSize(saved.Memory); want > 0 && len(saved.Memory) > want {
		saved.Notes = append(saved.Notes, fmt.Sprintf("it holds %d bytes, but its header announces %d", len(saved.Memory), want))
	}
	switch {
	case len(saved.Memory) == 0:
		return Saved{}, errors.New("the dump is empty")
	case len(saved.Memory) > maxSize:
		return Saved{}, fmt.Errorf("the dump goes on past offset 0x%X, where the largest card ends", maxSize)
	}
	return saved, nil
}

// dropStatusWord mends a dump that is the whole response to a Read.
func (s *Saved) dropStatusWord() {
	for _, sw := range [][]byte{{0x90, 0x00}, {0x62, 0x82}} {
		data, found := bytes.CutSuffix(s.Memory, sw)
		// A phone card and a status word are as long as a GAM144.
		mayBeWhole := isCardSize(len(s.Memory)) && !carddata.IsPhoneCard(data)
		if found && !mayBeWhole && isCardSize(len(data)) {
			s.Memory, s.Notes = data, append(s.Notes, fmt.Sprintf("the last two bytes were taken for the status word %X", sw))
		}
	}
}

// colourCode is what a log of a terminal holds besides its text.
var colourCode = regexp.MustCompile(`\x1B\[[0-9;]*m`)

// isText reports whether a file looks like text. A card's bytes nearly always
// hold a control character or a blank stretch, or else are mostly outside ASCII.
func isText(file []byte) bool {
	text, err := textfile.Decode(file)
	if err != nil || bytes.Contains(file, []byte{0xFF, 0xFF}) {
		return false
	}
	plain, control, other := countCharacters(colourCode.ReplaceAllString(text, ""))
	return control == 0 && plain > 2*other
}

// isNearlyText reports a file that cannot be a card, and is text but for some
// characters, as a listing's text column in a legacy code page is.
func isNearlyText(file []byte) bool {
	if isChipSize(len(file)) || carddata.IsHealthTemplate(file) {
		return false
	}
	plain, control, other := countCharacters(string(file))
	return plain > 9*(control+other) || rowOfBytes.Match(file) && plain > 2*(control+other)
}

var rowOfBytes = regexp.MustCompile(`(?: [[:xdigit:]]{2}){8}`)

func countCharacters(text string) (plain, control, other int) {
	for _, r := range text {
		switch {
		case unicode.IsSpace(r), r >= ' ' && r <= '~':
			plain++
		case r <= unicode.MaxASCII:
			control++
		default:
			other++
		}
	}
	return plain, control, other
}
