package dump

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode"

	"scardgw/internal/script"
	"scardgw/internal/textfile"
)

// maxFile holds the hex dump of the largest card, even in UTF-32.
const maxFile = 4 << 20

// Load reads a saved dump: the card's bytes, or unless raw is set, text that
// spells them in hex. ambiguous reports hex text that has the size of a card, and
// so could be one. Errors quote none of the bytes.
func Load(r io.Reader, raw bool) (memory []byte, ambiguous bool, err error) {
	if memory, err = io.ReadAll(io.LimitReader(r, maxFile+1)); err != nil {
		return nil, false, err
	}
	if text, ok := asText(memory); ok && !raw && len(memory) <= maxFile {
		ambiguous = isCardSize(len(memory))
		if memory, err = parseText(text); err != nil {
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

// asText decodes a file that looks like text. A card's bytes nearly always hold
// a control character or a blank stretch, or else are mostly outside ASCII.
func asText(file []byte) (string, bool) {
	text, err := textfile.Decode(file)
	if err != nil || bytes.Contains(file, []byte{0xFF, 0xFF}) {
		return "", false
	}
	var ascii, other int
	for _, r := range text {
		switch {
		case unicode.IsSpace(r), r >= ' ' && r <= '~':
			ascii++
		case r <= unicode.MaxASCII:
			return "", false
		default:
			other++
		}
	}
	return text, ascii > 2*other
}

func parseText(text string) ([]byte, error) {
	if !strings.HasPrefix(strings.TrimSpace(text), "{") {
		return parseListing(text)
	}
	var report struct{ Data string }
	if err := json.Unmarshal([]byte(text), &report); err != nil {
		return nil, fmt.Errorf("it is not the output of --json: %w", err)
	}
	return script.Hex(report.Data)
}
