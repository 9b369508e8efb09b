package script

import (
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Hex reads bytes as people type or paste them: in either letter case, with or
// without 0x, and with white space, colons, commas or hyphens between bytes.
// An error quotes no digits, because they may be a PIN.
func Hex(text string) ([]byte, error) {
	var out []byte
	for _, group := range strings.FieldsFunc(text, isSeparator) {
		digits := group
		if len(group) > 2 && strings.EqualFold(group[:2], "0x") {
			digits = group[2:]
			if len(digits) == 1 {
				digits = "0" + digits
			}
		}
		if i := strings.IndexFunc(digits, isNotHex); i >= 0 {
			r, _ := utf8.DecodeRuneInString(digits[i:])
			if r == utf8.RuneError {
				return nil, errors.New("a character is in a legacy code page; remove it, or save the text as UTF-8")
			}
			return nil, fmt.Errorf("%q in byte %d is not a hex digit", r, len(out)+i/2+1)
		}
		decoded, err := hex.DecodeString(digits)
		if err != nil {
			return nil, fmt.Errorf("the group that starts at byte %d has an odd number of hex digits (%d)", len(out)+1, len(digits))
		}
		out = append(out, decoded...)
	}
	return out, nil
}

func isSeparator(r rune) bool { return isBlank(r) || strings.ContainsRune(":,-", r) }

// isBlank includes the invisible characters that come with text from the web.
func isBlank(r rune) bool { return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) }

func isNotHex(r rune) bool { return !unicode.Is(unicode.ASCII_Hex_Digit, r) }
