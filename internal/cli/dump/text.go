package dump

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"scardgw/internal/carddata"
	"scardgw/internal/cli/script"
	"scardgw/internal/textfile"
)

// parseText finds out how a text spells a card's bytes.
func parseText(file []byte) (saved Saved, err error) {
	text, err := textfile.Decode(file)
	if err != nil {
		return Saved{}, err
	}
	text = strings.Map(script.PlainSpace, colourCode.ReplaceAllString(text, ""))
	switch exchanges, decoded := findExchanges(text), parseBase64(text); {
	case decoded != nil:
		saved = guessed(decoded, "it was read as Base64")
	case jsonObject.MatchString(text):
		saved.Memory, err = parseJSON(text)
	case intelRecords.MatchString(text):
		saved.Memory, err = parseIntelHex(text)
	case len(exchanges) > 0:
		saved.Memory, err = joinReads(exchanges)
	default:
		saved, err = parseSpelling(text)
		if err == nil {
			err = saved.checkForAddresses(text)
		}
	}
	return saved, err
}

const noteBinary = "it was read as binary digits; if they are hex, put a space between the bytes"

func guessed(memory []byte, note string) Saved { return Saved{Memory: memory, Notes: []string{note}} }

var jsonObject = regexp.MustCompile(`^\s*\{\s*["}]`)

func parseJSON(text string) ([]byte, error) {
	var report struct {
		Data    string
		Results []struct{ Command, Data string } // from send and run
	}
	if err := json.Unmarshal([]byte(text), &report); err != nil {
		return nil, fmt.Errorf("it is not the output of --json: %w", err)
	}
	if report.Results == nil && report.Data == "" {
		return nil, errors.New(`it is JSON without "data", so not the output of --json; save the card's bytes or hex instead`)
	}
	if report.Results == nil {
		return script.Hex(report.Data)
	}
	var exchanges []exchange
	for _, result := range report.Results {
		exchanges = append(exchanges, exchange{result.Command, result.Data})
	}
	return joinReads(exchanges)
}

// parseSpelling reads text that is a list of bytes. Binary digits are valid hex,
// so they are tried before it, and the other notations only where hex fails.
func parseSpelling(text string) (Saved, error) {
	var words []string
	for line := range strings.Lines(text) {
		words = append(words, strings.Fields(strings.ReplaceAll(withoutComment(line), ",", " "))...)
	}
	bits, isBinary := parseBits(words)
	if isBinary {
		return guessed(bits, noteBinary), nil
	}
	saved, err := parseListing(text)
	if err == nil {
		if bareWords.MatchString(text) || wordList.MatchString(text) {
			saved.Notes = append(saved.Notes, "its words were read with the first byte on the left, which is wrong for od -x and xxd -e")
		}
		if bits != nil {
			saved.Notes = append(saved.Notes, "it was read as hex; if its digits are binary, put 0b before each byte")
		}
		return saved, nil
	}
	const fewestCommas = 12 // in the smallest card; a listing's text column may have some
	lists := script.Lists(text)
	if strings.Count(strings.Join(lists, ","), ",") >= fewestCommas {
		return joinLists(lists)
	}
	if memory, ok := script.Literal(text); ok {
		return Saved{Memory: memory}, nil
	}
	if octalRows.MatchString(text) {
		return Saved{}, errOd
	}
	if memory, notation := parseNumbers(words); memory != nil {
		return guessed(memory, "it was read as "+notation), nil
	}
	return Saved{}, err
}

// joinLists reads a card from one list, or from one for each part of it.
func joinLists(lists []string) (Saved, error) {
	memory, ok := script.Literal("[" + strings.Join(lists, ",") + "]")
	switch {
	case !ok:
		return Saved{}, errors.New("an item in a list is not a byte")
	case len(lists) == 1:
		return Saved{Memory: memory}, nil
	case !isCardSize(len(memory)) && !carddata.IsHealthTemplate(memory):
		return Saved{}, fmt.Errorf("its %d lists hold %d bytes, which is no card's size; keep all of the card's lists and no others", len(lists), len(memory))
	}
	return guessed(memory, fmt.Sprintf("its %d lists were joined", len(lists))), nil
}

// parseBase64 returns nil unless the text is a whole card, and is more than hex with
// a typing mistake.
func parseBase64(text string) []byte {
	text = strings.ReplaceAll(strings.TrimSpace(text), "\n", "")
	memory, err := base64.StdEncoding.DecodeString(text)
	if err != nil || !isCardSize(len(memory)) || len(notHexDigit.FindAllString(text, 2)) < 2 {
		return nil
	}
	return memory
}

var notHexDigit = regexp.MustCompile(`[^[:xdigit:]]`)

// parseBits returns the bytes that words spell if they can be binary digits, and
// whether that is likelier than hex. Where both give a card's size, it takes groups
// of one or eight digits, or a known card, to make it so.
func parseBits(words []string) (memory []byte, isLikely bool) {
	var digits strings.Builder
	lengths, isMarked := map[int]bool{}, false
	for _, word := range words {
		word, hasPrefix := strings.CutPrefix(strings.ToLower(word), "0b")
		if hasPrefix && len(word) != 8 || strings.Trim(word, "01") != "" {
			return nil, false
		}
		digits.WriteString(word)
		lengths[len(word)], isMarked = true, isMarked || hasPrefix
	}
	inGroupsOf := func(n int) bool { return len(lengths) == 1 && lengths[n] }
	if digits.Len()%8 != 0 || lengths[2] {
		return nil, false
	}
	for octet := range slices.Chunk([]byte(digits.String()), 8) {
		n, _ := strconv.ParseUint(string(octet), 2, 8)
		memory = append(memory, byte(n))
	}
	ones := strings.Count(digits.String(), "1")
	hexFits := isCardSize(digits.Len() / 2)
	isGrouped := inGroupsOf(1) || inGroupsOf(8) && ones > 0
	looksBinary := isGrouped || ones > digits.Len()/8 && (!hexFits || isKnownCard(memory))
	onlyHexFits := hexFits && !isCardSize(len(memory))
	return memory, isMarked || looksBinary && !onlyHexFits
}

// isKnownCard reports whether memory is a phone card, or has a header that fits it.
func isKnownCard(memory []byte) bool {
	_, isMirrored := carddata.MirroredPhoneCard(memory)
	return isMirrored || carddata.IsPhoneCard(memory) || isWholeCard(memory)
}

// The notations of one number to a byte. Each has a word that only it can have.
var notations = []struct {
	name       string
	base       int
	word, sign *regexp.Regexp
}{
	{"decimal numbers", 10, regexp.MustCompile(`^(-?[1-9]\d*|0|\d{3})$`), regexp.MustCompile(`^(-|\d{3})`)},
	{"hex without leading zeros", 16, regexp.MustCompile(`(?i)^[1-9a-f]?[0-9a-f]$`), regexp.MustCompile(`(?i)[a-f]`)},
}

// parseNumbers reads what programs print when they write each byte as a number.
func parseNumbers(words []string) (memory []byte, notation string) {
	for _, n := range notations {
		memory = nil
		for _, word := range words {
			value, err := strconv.ParseInt(word, n.base, 16)
			if err != nil || value < -128 || value > 255 || !n.word.MatchString(word) {
				break
			}
			memory = append(memory, byte(value))
		}
		if len(memory) == len(words) && slices.ContainsFunc(words, n.sign.MatchString) {
			return memory, n.name
		}
	}
	return nil, ""
}
