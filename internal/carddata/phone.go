package carddata

import (
	"fmt"
	"math/bits"
)

const (
	// PhoneCardSize is the part of a phone card that every generation has.
	PhoneCardSize = 16
	// MaxPhoneCardSize is the whole of the largest.
	MaxPhoneCardSize = 64
)

// PhoneCard is a German prepaid phone card. Amounts count pfennigs or cents.
type PhoneCard struct {
	Maker     string `json:"maker"`
	Month     int    `json:"month"`
	YearDigit int    `json:"year_digit"` // the decade is not stored
	Serial    string `json:"serial"`
	Currency  string `json:"currency,omitempty"`   // DEM or EUR, if the face value is known
	FaceValue int    `json:"face_value,omitempty"` // 0 if unknown
	Credit    int    `json:"credit"`
}

var makers = []string{
	"Orga Kartensysteme", "Giesecke & Devrient", "Oldenbourg Datensysteme",
	"Gemplus", "Solaic", "Orga (Uniqua)", "Schlumberger",
}

var faceValues = map[byte]struct {
	amount   int
	currency string
}{
	0x3: {150, "DEM"}, 0x4: {600, "DEM"}, 0x5: {1200, "DEM"}, 0x6: {6000, "DEM"}, 0x7: {5000, "DEM"},
	0xC: {1000, "EUR"},
}

// IsPhoneCard reports whether a card that starts with head is a German phone
// card. It has no header, but three of its nibbles are fixed: the country's is
// F, or E on euro cards.
func IsPhoneCard(head []byte) bool {
	return len(head) >= 4 && head[1]>>4 == 0xF && head[2]>>4 >= 0xE && head[3]>>4 == 0x5
}

// DecodePhoneCard decodes bytes whose first bit read is bit 0. A failure is a
// [*DamageError].
func DecodePhoneCard(memory []byte) (*PhoneCard, error) {
	if len(memory) < PhoneCardSize {
		return nil, damage(len(memory), "the data ends, but a phone card has %d bytes", PhoneCardSize)
	}
	face := faceValues[memory[4]&0x0F]
	card := &PhoneCard{
		Maker:     fmt.Sprintf("unknown (%X)", memory[3]&0x0F),
		Month:     int(memory[5] & 0x0F),
		YearDigit: int(memory[4] >> 4),
		Serial:    fmt.Sprintf("%02X%02X%X", memory[7], memory[6], memory[5]>>4),
		Currency:  face.currency,
		FaceValue: face.amount,
	}
	if maker := int(memory[3] & 0x0F); maker < len(makers) {
		card.Maker = makers[maker]
	}
	if card.YearDigit > 9 {
		return nil, damage(4, "the year is not a digit")
	}
	if card.Month < 1 || card.Month > 12 {
		return nil, damage(5, "the month is not 1 to 12")
	}
	// An abacus of five rows: each set bit is worth eight of the next row's.
	for _, row := range memory[8:13] {
		card.Credit = card.Credit*8 + bits.OnesCount8(row)
	}
	return card, nil
}

// Fields lists what the card holds.
func (c *PhoneCard) Fields() []Field {
	face := "unknown"
	if c.FaceValue != 0 {
		face = c.money(c.FaceValue)
	}
	return []Field{
		{"Maker", c.Maker},
		{"Made", fmt.Sprintf("month %d of a year ending in %d", c.Month, c.YearDigit)},
		{"Serial number", c.Serial},
		{"Face value", face},
		{"Credit", c.money(c.Credit)},
	}
}

func (c *PhoneCard) money(amount int) string {
	unit := c.Currency
	switch unit {
	case "":
		return fmt.Sprintf("%d units", amount)
	case "DEM":
		unit = "DM"
	}
	return fmt.Sprintf("%d.%02d %s", amount/100, amount%100, unit)
}
