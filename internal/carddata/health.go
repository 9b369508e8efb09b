package carddata

import (
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"
)

const (
	templateAt  = 0x1E
	tagTemplate = 0x60
	tagInsurer  = 0x80
	tagChecksum = 0x8E
)

// HealthCard is a German Krankenversichertenkarte (KVK). Its text holds no
// control characters.
type HealthCard struct {
	Insurer         string `json:"insurer"`
	InsurerNumber   string `json:"insurer_number"`
	VKNR            string `json:"vknr,omitempty"`
	InsuredNumber   string `json:"insured_number"`
	Status          string `json:"status"`
	StatusExtension string `json:"status_extension,omitempty"`
	Title           string `json:"title,omitempty"`
	FirstName       string `json:"first_name,omitempty"`
	NameAffix       string `json:"name_affix,omitempty"`
	Surname         string `json:"surname"`
	BirthDate       string `json:"birth_date"` // YYYY-MM-DD, with 00 where unknown
	Street          string `json:"street,omitempty"`
	Country         string `json:"country,omitempty"`
	Postcode        string `json:"postcode"`
	Town            string `json:"town"`
	ValidUntil      string `json:"valid_until,omitempty"` // MM/YY
}

// Field is one line for people to read.
type Field struct{ Label, Value string }

// healthField ties a tag to its place in a HealthCard.
type healthField struct {
	tag      byte
	label    string
	required bool
	value    *string
	decode   func(raw []byte) (string, bool)
}

// layout lists the fields in the card's order.
func (c *HealthCard) layout() []healthField {
	return []healthField{
		{tagInsurer, "Insurer", true, &c.Insurer, din66003},
		{0x81, "Insurer number", true, &c.InsurerNumber, din66003},
		{0x8F, "VKNR", false, &c.VKNR, din66003},
		{0x82, "Insured number", true, &c.InsuredNumber, din66003},
		{0x83, "Status", true, &c.Status, din66003},
		{0x90, "Status extension", false, &c.StatusExtension, din66003},
		{0x84, "Title", false, &c.Title, din66003},
		{0x85, "First name", false, &c.FirstName, din66003},
		{0x86, "Name affix", false, &c.NameAffix, din66003},
		{0x87, "Surname", true, &c.Surname, din66003},
		{0x88, "Birth date", true, &c.BirthDate, birthDate},
		{0x89, "Street", false, &c.Street, din66003},
		{0x8A, "Country", false, &c.Country, din66003},
		{0x8B, "Postcode", true, &c.Postcode, din66003},
		{0x8C, "Town", true, &c.Town, din66003},
		{0x8D, "Valid until", false, &c.ValidUntil, expiry},
	}
}

// Fields lists what the card holds.
func (c *HealthCard) Fields() []Field {
	var fields []Field
	for _, f := range c.layout() {
		if *f.value != "" {
			fields = append(fields, Field{f.label, *f.value})
		}
	}
	return fields
}

// IsHealthCard reports whether a card that starts with head is meant to be a
// health card, sound or not: its directory or its template says so.
func IsHealthCard(head []byte) bool {
	if aid, _ := directory(head); isHealthAID(aid) {
		return true
	}
	return hasTemplateAt(head, templateAt)
}

// IsHealthTemplate reports whether data starts with a health card's template, as
// it does when it is read after a Select of the application.
func IsHealthTemplate(data []byte) bool { return hasTemplateAt(data, 0) }

func hasTemplateAt(data []byte, at int) bool {
	template, err := objectAt(data, at)
	return err == nil && template.tag == tagTemplate && template.value < len(data) && data[template.value] == tagInsurer
}

// DecodeHealthCard decodes a whole card, or its template alone, and checks the
// checksum. A failure is a [*DamageError].
func DecodeHealthCard(memory []byte) (*HealthCard, error) {
	start := templateAt
	if IsHealthTemplate(memory) {
		start = 0
	}
	template, err := objectAt(memory, start)
	switch {
	case err != nil:
		return nil, err
	case template.tag != tagTemplate:
		return nil, damage(start, "the template's tag %02X is missing", tagTemplate)
	case template.end > len(memory):
		return nil, damage(start+1, "the template runs to offset 0x%02X, but the data ends at 0x%02X", template.end, len(memory))
	}
	card := new(HealthCard)
	missing := card.layout()
	var seen [256]bool
	for at := template.value; at < template.end; {
		field, err := objectAt(memory[:template.end], at)
		switch {
		case err != nil:
			return nil, err
		case field.end > template.end:
			return nil, damage(at+1, "tag %02X runs past the end of the template", field.tag)
		case seen[field.tag]:
			return nil, damage(at, "tag %02X comes twice", field.tag)
		case field.tag == tagChecksum:
			if err := checkEnd(memory[:template.end], start, field, missing); err != nil {
				return nil, err
			}
			return card, nil
		}
		i := slices.IndexFunc(missing, func(f healthField) bool { return f.tag == field.tag })
		if i < 0 {
			return nil, damage(at, "a health card has no tag %02X", field.tag)
		}
		text, ok := missing[i].decode(memory[field.value:field.end])
		if !ok {
			return nil, damage(field.value, "the field %q is not valid", missing[i].label)
		}
		*missing[i].value = text
		missing, seen[field.tag], at = slices.Delete(missing, i, i+1), true, field.end
	}
	return nil, damage(template.end, "the template ends without a checksum")
}

// checkEnd judges a template that runs from start to the end of memory, on reaching its checksum.
func checkEnd(memory []byte, start int, checksum object, missing []healthField) error {
	if checksum.end != checksum.value+1 || checksum.end != len(memory) {
		return damage(checksum.value, "the checksum is not the template's last byte")
	}
	var sum byte
	for _, b := range memory[start:] {
		sum ^= b
	}
	if sum != 0 {
		return damage(checksum.value, "the checksum does not match the bytes from offset 0x%02X", start)
	}
	for _, f := range missing {
		if f.required {
			return damage(checksum.value, "the template ends without the field %q (tag %02X)", f.label, f.tag)
		}
	}
	return nil
}

var german = map[byte]rune{0x40: '§', 0x5B: 'Ä', 0x5C: 'Ö', 0x5D: 'Ü', 0x7B: 'ä', 0x7C: 'ö', 0x7D: 'ü', 0x7E: 'ß'}

// din66003 decodes German ASCII. Any other byte becomes U+FFFD.
func din66003(raw []byte) (string, bool) {
	var text strings.Builder
	for _, b := range raw {
		r, special := german[b]
		switch {
		case special:
		case b < ' ' || b > '~':
			r = utf8.RuneError
		default:
			r = rune(b)
		}
		text.WriteRune(r)
	}
	return text.String(), true
}

func digits(raw []byte, n int) bool {
	return len(raw) == n && !slices.ContainsFunc(raw, func(b byte) bool { return b < '0' || b > '9' })
}

// birthDate decodes DDMMYYYY. Days are not checked against the month, as cards
// were issued with whatever the insurer had on file.
func birthDate(raw []byte) (string, bool) {
	if !digits(raw, 8) {
		return "", false
	}
	day, month := string(raw[:2]), string(raw[2:4])
	return fmt.Sprintf("%s-%s-%s", raw[4:], month, day), day <= "31" && month <= "12"
}

// expiry decodes MMYY.
func expiry(raw []byte) (string, bool) {
	if !digits(raw, 4) {
		return "", len(raw) == 0
	}
	month := string(raw[:2])
	return fmt.Sprintf("%s/%s", month, raw[2:]), month <= "12"
}
