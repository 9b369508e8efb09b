package script

import (
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	"scardgw/internal/carddata"
	"scardgw/internal/iso7816"
)

const hexByte = `(?:0x[0-9a-f]{1,2}|[0-9a-f]{2}h?)`

var (
	hexRun   = regexp.MustCompile(`(?i)\b` + hexByte + `(?:(?:[:.-]|,? {0,2})` + hexByte + `)*\b`)
	runNoise = strings.NewReplacer("h", "", "H", "", ".", " ")

	// What may stand before and after an ATR on its line. Anything else could be a
	// mistyped byte, and leaving that out would explain another ATR.
	beforeATR = regexp.MustCompile(`(?i)(^|[=>"'\[{(]|: |[^\s:]{3}:|atr:?|\bis)\s*$`)
	afterATR  = regexp.MustCompile(`(?i)^(\s*($|["')\]};(\[|#&]|[.,]\s*($|[\]}]|[g-z]))|\t|   |  [;?])`)
	gpgOffset = regexp.MustCompile(`(?m)^D\[[[:xdigit:]]{4}\]`)
	atrLabel  = regexp.MustCompile(`(?i)\batr\b[\s.]*[:=]?`)
)

// ATR reads an ATR or a memory card's header: plain [Hex], a [Literal], or the
// first one in what another tool has printed.
func ATR(text string) ([]byte, error) {
	if atr, ok := Literal(text); ok && startsWithTS(atr) {
		return atr, nil
	}
	atr, err := Hex(text)
	if err == nil {
		return atr, nil
	}
	text = gpgOffset.ReplaceAllString(text, "")
	// A reader's name may hold hex too, so look from a label on if there is one.
	if label := atrLabel.FindStringIndex(text); label != nil {
		text = text[label[0]:]
	}
	if atr, ok := findATR(text); ok {
		return atr, nil
	}
	// The mistake is in what follows the label.
	parts := atrLabel.Split(text, -1)
	if atr, ok := Literal(parts[len(parts)-1]); ok {
		return atr, nil
	}
	return Hex(parts[len(parts)-1])
}

func findATR(text string) (atr []byte, found bool) {
	for line := range strings.Lines(strings.Map(PlainSpace, text)) {
		before, data := delimitedRun(strings.TrimRight(line, "\n"))
		switch {
		case found && (strings.TrimSpace(before) != "" || data == nil || !goesOn(atr)):
			return atr, true
		case found:
			atr = append(atr, data...)
		case len(data) > 1 && startsWithTS(data), len(data) == carddata.HeaderSize && atrLabel.MatchString(before):
			atr, found = data, true
		}
	}
	return atr, found
}

// delimitedRun returns the line's longest run of hex that stands on its own, and
// the text before it.
func delimitedRun(line string) (before string, data []byte) {
	for _, at := range hexRun.FindAllStringIndex(line, -1) {
		run, err := Hex(runNoise.Replace(line[at[0]:at[1]]))
		if err != nil || len(run) <= len(data) {
			continue
		}
		if beforeATR.MatchString(ending(line[:at[0]])) && afterATR.MatchString(line[at[1]:]) {
			before, data = line[:at[0]], run
		}
	}
	return before, data
}

// ending is as much of text as beforeATR can match, so that a line takes linear time.
func ending(text string) string {
	const longestMatch = 4 * utf8.UTFMax // without the white space after it
	end := len(strings.TrimRightFunc(text, unicode.IsSpace))
	return text[max(0, end-longestMatch):]
}

// goesOn reports whether an ATR is cut off where a tool would have wrapped it.
func goesOn(atr []byte) bool {
	const bytesPerRow = 16
	parsed, err := iso7816.ParseATR(atr)
	return len(atr)%bytesPerRow == 0 && (err != nil || parsed.Short || parsed.Check == iso7816.CheckMissing)
}

func startsWithTS(data []byte) bool {
	return len(data) > 0 && (data[0] == iso7816.TSDirect || data[0] == iso7816.TSInverse)
}

// PlainSpace replaces the spaces that come with text from the web.
func PlainSpace(r rune) rune {
	if r == '\r' || r > unicode.MaxASCII && isBlank(r) {
		return ' '
	}
	return r
}
