// Package explain puts ATRs and status words into words for people, and into
// typed values for JSON. Its text is printable ASCII whatever the card sent.
package explain

import (
	"fmt"
	"strings"

	"scardgw/internal/carddata"
	"scardgw/internal/iso7816"
)

// Hex is bytes that print with spaces, and go into JSON without.
type Hex []byte

func (h Hex) String() string { return fmt.Sprintf("% X", []byte(h)) }

// MarshalText writes upper-case hex.
func (h Hex) MarshalText() ([]byte, error) {
	return fmt.Appendf(nil, "%X", []byte(h)), nil
}

// Text returns b with a dot for each byte that is not printable ASCII.
func Text(b []byte) string {
	text := make([]byte, len(b))
	for i, c := range b {
		if c < ' ' || c > '~' {
			c = '.'
		}
		text[i] = c
	}
	return string(text)
}

// Command returns an APDU in hex, with "**" for each byte after the length of
// one that may hold a PIN, because people paste such output into reports.
func Command(apdu []byte) string {
	const shown = 5
	if len(apdu) <= shown || !iso7816.CarriesCode(apdu) {
		return Hex(apdu).String()
	}
	return Hex(apdu[:shown]).String() + strings.Repeat(" **", len(apdu)-shown)
}

// Fact is one labelled line about a card.
type Fact = carddata.Field

func fact(label, value string) Fact { return Fact{Label: label, Value: value} }

// Card is what an ATR says. Exactly one of Processor and Memory is set.
type Card struct {
	ATR       Hex        `json:"atr"`
	Processor *Processor `json:"processor,omitempty"`
	Memory    *Memory    `json:"memory,omitempty"`
	Oddities  []string   `json:"oddities"`       // departures from the standard
	Note      string     `json:"note,omitempty"` // on an ATR that a reader may have made up
}

// ATR explains what CT_ATR returns: a processor card's answer to reset, a memory
// card's four header bytes, or the ATR that a PC/SC reader makes up for one.
func ATR(raw []byte) (Card, error) {
	if IsHeader(raw) {
		return Card{ATR: raw, Memory: newMemory(raw), Oddities: []string{}}, nil
	}
	memory, note := behindPCSC(raw)
	if memory != nil {
		return Card{ATR: raw, Memory: memory, Oddities: []string{}, Note: note}, nil
	}
	atr, err := iso7816.ParseATR(raw)
	if err != nil {
		return Card{}, err
	}
	return Card{ATR: raw, Processor: newProcessor(atr), Oddities: oddities(atr, raw), Note: note}, nil
}

// Facts lists the card for people, starting with the ATR itself.
func (c Card) Facts() []Fact {
	facts := []Fact{fact("ATR", c.ATR.String())}
	if c.Processor != nil {
		facts = append(facts, c.Processor.facts()...)
	}
	if c.Memory != nil {
		facts = append(facts, c.Memory.facts()...)
	}
	for _, oddity := range c.Oddities {
		facts = append(facts, fact("Oddity", oddity))
	}
	if c.Note != "" {
		facts = append(facts, fact("Note", c.Note))
	}
	return facts
}

// count writes "1 byte" or "2 bytes".
func count(n int, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprintf("%d %s", n, many)
}
