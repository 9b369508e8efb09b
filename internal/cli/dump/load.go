package dump

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode"

	"scardgw/internal/cli/script"
	"scardgw/internal/textfile"
)

// maxFile holds the hex dump of the largest card, even in UTF-32.
const maxFile = 4 << 20

// Load reads a saved dump: the card's bytes, or unless raw is set, text that
// spells them in hex. ambiguous reports hex text that has the size of a card, and
// so could be one. Errors quote none of the bytes.
func Load(r io.Reader, raw bool) (memory []byte, ambiguous bool, err error) {
	memory, err = io.ReadAll(io.LimitReader(r, maxFile+1))
	if err != nil {
		return nil, false, err
	}
	if !raw && len(memory) <= maxFile && (isText(memory) || isNearlyText(memory)) {
		ambiguous = isCardSize(len(memory))
		memory, err = parseText(memory)
		if err != nil {
			return nil, false, fmt.Errorf("%w\nif the file holds the card's own bytes and not hex, add --raw", err)
		}
	}
	switch {
	case len(memory) == 0:
		return nil, false, errors.New("the dump is empty")
	case len(memory) > maxSize:
		return nil, false, fmt.Errorf("the dump goes on past offset 0x%X, where the largest card ends", maxSize)
	}
	return memory, ambiguous, nil
}

// isText reports whether a file looks like text. A card's bytes nearly always
// hold a control character or a blank stretch, or else are mostly outside ASCII.
func isText(file []byte) bool {
	text, err := textfile.Decode(file)
	if err != nil || bytes.Contains(file, []byte{0xFF, 0xFF}) {
		return false
	}
	plain, control, other := countCharacters(text)
	return control == 0 && plain > 2*other
}

// isNearlyText reports a file that cannot be a card, and is text but for a few
// characters, such as colour codes. The error for text can name their line.
func isNearlyText(file []byte) bool {
	plain, control, other := countCharacters(string(file))
	return !isCardSize(len(file)) && plain > 9*(control+other)
}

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

func parseText(file []byte) ([]byte, error) {
	text, err := textfile.Decode(file)
	if err != nil {
		return nil, err
	}
	if !strings.HasPrefix(strings.TrimSpace(text), "{") {
		return parseListing(text)
	}
	var report struct{ Data string }
	if err := json.Unmarshal([]byte(text), &report); err != nil {
		return nil, fmt.Errorf("it is not the output of --json: %w", err)
	}
	return script.Hex(report.Data)
}
