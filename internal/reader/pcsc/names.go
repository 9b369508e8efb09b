package pcsc

import (
	"cmp"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

// A service knows a reader only by its name, so all here goes by names. pcscd's are
// "Maker Model [Interface] (serial number) 00 01", whose numbers are the reader's
// and the slot's. Windows ends a name with one number, and macOS that of a second
// like reader.

var (
	readerNumber = regexp.MustCompile(` [0-9A-F]{2}( [0-9A-F]{2})$| \d\d?$| ?\(\d\d?\)$`)
	numbers      = regexp.MustCompile(`( [0-9A-F]{2}){2}$| \d\d?$| ?\(\d\d?\)$`)
	slotWords    = regexp.MustCompile(`(?i)\[.*\]|\b(P?ICC|SAM|CL|contact(less)?)\b|(\d)CL\b`)

	builtIn = regexp.MustCompile(`(?i)broadcom|contacted smartcard|AU95[46]0|O2 ?Micro|virtual|vpcd`)
	keys    = regexp.MustCompile(`(?i)yubi(co|key)|(nitro|solo|cano|only|security )key|fido|u2f|token|epass|gnuk|windows hello|\bUICC\b`)
)

// lastingName leaves out the reader's number, which can change at a replug.
func lastingName(name string) string { return readerNumber.ReplaceAllString(name, "$1") }

// areSlotsOfOneDevice is false of two like readers.
func areSlotsOfOneDevice(a, b string) bool {
	device := func(name string) []string {
		return words(slotWords.ReplaceAllString(numbers.ReplaceAllString(name, ""), "$3"))
	}
	return lastingName(a) != lastingName(b) && slices.Equal(device(a), device(b))
}

func words(s string) []string {
	return strings.FieldsFunc(strings.ToLower(s), func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) })
}

func hasWholeWords(name, part string) bool {
	spaced := func(s string) string { return " " + strings.Join(words(s), " ") + " " }
	return strings.Contains(spaced(name), spaced(part))
}

// remoteness orders readers by how unlikely they are to be the one for customers' cards.
func remoteness(name string) int {
	switch {
	case keys.MatchString(name):
		return 2
	case builtIn.MatchString(name):
		return 1
	}
	return 0
}

// matches returns the names that contain part, in any letter case, with the best
// first. A whole name is the only match.
func matches(names []string, part string) []string {
	part = strings.ToLower(strings.TrimSpace(part))
	var whole, inside []string
	for _, name := range names {
		switch lower := strings.ToLower(name); {
		case lower == part:
			return []string{name}
		case !strings.Contains(lower, part):
		case hasWholeWords(name, part):
			whole = append(whole, name)
		default:
			inside = append(inside, name)
		}
	}
	found := slices.Concat(whole, inside)
	slices.SortStableFunc(found, func(a, b string) int { return cmp.Compare(remoteness(a), remoteness(b)) })
	return found
}

// settingFor returns the reader setting that matches this name alone. It has no
// numbers unless it needs them, as they may differ at the next start.
func settingFor(name string, names []string) string {
	short := numbers.ReplaceAllString(name, "")
	if slices.Equal(matches(names, short), []string{name}) {
		return "pcsc:" + short
	}
	return "pcsc:" + name
}
