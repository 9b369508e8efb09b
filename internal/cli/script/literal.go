package script

import (
	"regexp"
	"strconv"
	"strings"
)

var (
	// A list is the last thing in its statement, unlike the brackets of "byte[16]".
	listLiteral = regexp.MustCompile(`(?s)^(?:[^#]*[^\w\s#])?\s*?(?:\w*\[\]\w*\s*)?[{\[(]([^{}\[\]()]*,[^{}\[\]()]*)[}\])]+\s*(?:;|$)`)
	// Python and Go write bytes as a string with \x escapes.
	stringLiteral = regexp.MustCompile(`^(?:[\w ]*=\s*)?(?:bytearray\()?b?['"](.*\\x.*?)['"]\)?;?$`)
	// A comment ends with its line at the latest, or each "/*" would be searched to there anew.
	codeNoise = regexp.MustCompile(`(?m)\(byte\) ?|//.*|/\*.*?(?:\*/|$)`)
	// A list of numbers holds no other list, so the tuple around one is none.
	numberList = regexp.MustCompile(`[{\[(](\s*['"]?-?(?:\d\w*|[[:xdigit:]]{2})['"]?\s*,[^{}\[\]()]*)[}\])]`)
	// typedLine is what follows Python's prompt, or a comment.
	typedLine = regexp.MustCompile(`(?:>>>|#).*`)
)

// Lists returns what is inside the brackets of each list of numbers in a text.
func Lists(text string) (lists []string) {
	if stringLiteral.MatchString(strings.TrimSpace(text)) {
		return nil
	}
	text = typedLine.ReplaceAllString(codeNoise.ReplaceAllString(text, ""), "")
	for _, match := range numberList.FindAllStringSubmatch(text, -1) {
		lists = append(lists, match[1])
	}
	return lists
}

// Literal reads bytes as programs write and print them: a list in brackets, in
// decimal or with 0x, or a string with \x escapes.
func Literal(text string) (data []byte, ok bool) {
	text = strings.TrimSpace(text)
	if match := stringLiteral.FindStringSubmatch(text); match != nil {
		return unescape(match[1])
	}
	match := listLiteral.FindStringSubmatch(codeNoise.ReplaceAllString(text, ""))
	if match == nil {
		return nil, false
	}
	words := strings.FieldsFunc(match[1], func(r rune) bool { return isBlank(r) || strings.ContainsRune(`,'"`, r) })
	for _, word := range words {
		n, err := strconv.ParseInt(word, 0, 16)
		isPadded := len(word) > 1 && word[0] == '0' && word[1]|0x20 != 'x' // so it is hex without 0x
		if err != nil || isPadded || n < -128 || n > 255 {                 // Java's bytes are signed
			data, err = Hex(strings.Join(words, " "))
			return data, err == nil
		}
		data = append(data, byte(n))
	}
	return data, true
}

func unescape(text string) (data []byte, ok bool) {
	for text != "" {
		if strings.HasPrefix(text, `\'`) || strings.HasPrefix(text, `\"`) {
			text = text[1:]
		}
		r, isMultibyte, rest, err := strconv.UnquoteChar(text, 0)
		if err != nil || isMultibyte {
			return nil, false
		}
		data, text = append(data, byte(r)), rest
	}
	return data, true
}
