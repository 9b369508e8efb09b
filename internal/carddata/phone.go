package carddata

import (
	"bytes"
	"errors"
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
	"Gemplus", "Solaic", "Orga (Uniqua)", "Schlumberger", "Schlumberger",
}

var faceValues = map[byte]struct {
	amount   int
	currency string
}{
	0x3: {150, "DEM"}, 0x4: {600, "DEM"}, 0x5: {1200, "DEM"}, 0x6: {6000, "DEM"}, 0x7: {5000, "DEM"},
	0xC: {1000, "EUR"},
}

// ErrUnknownLayout means that a phone card is of a kind whose fields nobody has
// described.
var ErrUnknownLayout = errors.New("the layout of this phone card is not known")

// undescribedKind starts a German card in the ATR list of pcsc-tools.
var undescribedKind = []byte{0x37, 0xE4, 0x09, 0xEC}

// IsPhoneCard reports whether a card that starts with head is a German phone card.
func IsPhoneCard(head []byte) bool {
	return PhoneCardBytes(head) != 0 || bytes.HasPrefix(head, undescribedKind)
}

// PhoneCardBytes returns the size of the phone card that starts with head, or 0
// unless its layout is the known one. Such a card has no header, but two of its
// nibbles are fixed and a third names the kind.
func PhoneCardBytes(head []byte) int {
	if len(head) < 4 || head[1]>>4 != 0xF || head[3]>>4 != 0x5 {
		return 0
	}
	switch {
	case head[2] == 0x3F:
		return MaxPhoneCardSize
	case head[2]>>4 == 0xF, head[2]>>4 == 0xE: // marks, and euros
		return PhoneCardSize
	}
	return 0
}

// MirroredPhoneCard recognises a phone card's dump that has the first bit read as
// bit 7, as collectors often write it. It returns a copy with that bit as bit 0.
func MirroredPhoneCard(dump []byte) (memory []byte, ok bool) {
	if len(dump) > MaxPhoneCardSize || IsPhoneCard(dump) {
		return nil, false
	}
	for _, b := range dump {
		memory = append(memory, bits.Reverse8(b))
	}
	if !IsPhoneCard(memory) {
		return nil, false
	}
	return memory, true
}

// DecodePhoneCard decodes bytes whose first bit read is bit 0. A failure is
// [ErrUnknownLayout] or a [*DamageError].
func DecodePhoneCard(memory []byte) (*PhoneCard, error) {
	if bytes.HasPrefix(memory, undescribedKind) {
		return nil, ErrUnknownLayout
	}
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
