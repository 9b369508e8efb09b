package dump

import (
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"math/bits"
	"slices"

	"scardgw/internal/carddata"
	"scardgw/internal/carddata/explain"
	"scardgw/internal/cli/display"
)

// Kind is what a dump was recognised as.
type Kind string

// Scripts depend on these names.
const (
	Unknown Kind = "unknown"
	Health  Kind = "health_card"
	Phone   Kind = "phone_card"
)

var titles = map[Kind]string{Unknown: "memory card", Health: "German health card (KVK)", Phone: "German phone card"}

// firstLabel starts the lines that follow the hex dump.
const firstLabel = "Card"

// Report is a dump and what it holds.
type Report struct {
	Kind   Kind                 `json:"kind"`
	Size   int                  `json:"size_bytes"`
	Data   explain.Hex          `json:"data"`
	Health *carddata.HealthCard `json:"health_card,omitempty"`
	Phone  *carddata.PhoneCard  `json:"phone_card,omitempty"`
	// IsMirrored says that Data has each byte's bits in the reverse of the card's order.
	IsMirrored bool `json:"first_bit_high,omitempty"`
}

// Decode recognises and decodes a dump. With a [*carddata.DamageError], the
// report still has the kind and the bytes.
func Decode(memory []byte) (Report, error) {
	r := Report{Kind: Unknown, Size: len(memory), Data: memory}
	var err error
	switch mirrored, mayBeMirrored := carddata.MirroredPhoneCard(memory); {
	case carddata.IsHealthCard(memory), carddata.IsHealthTemplate(memory):
		r.Kind = Health
		r.Health, err = carddata.DecodeHealthCard(memory)
	case carddata.IsPhoneCard(memory) && len(memory) <= carddata.MaxPhoneCardSize:
		r.Kind = Phone
		r.Phone, err = decodePhone(memory)
	case mayBeMirrored:
		// Unless its fields make sense, it is rather some other card.
		if card, err := decodePhone(mirrored); err == nil {
			r.Kind, r.Phone, r.IsMirrored = Phone, card, true
		}
	}
	if err != nil {
		return r, fmt.Errorf("the %s is damaged at %w", titles[r.Kind], err)
	}
	return r, nil
}

// decodePhone returns nil for a card whose layout is unknown.
func decodePhone(memory []byte) (*carddata.PhoneCard, error) {
	if len(memory) == gpm103Size { // it ends with the counter, which is the last field
		memory = slices.Concat(memory, make([]byte, carddata.PhoneCardSize-gpm103Size))
	}
	card, err := carddata.DecodePhoneCard(memory)
	if errors.Is(err, carddata.ErrUnknownLayout) {
		return nil, nil
	}
	return card, err
}

const gpm103Size = 13

// oddSizes are those of the GPM103, GAM144, GPM416 and GPM896.
var oddSizes = []int{gpm103Size, 18, 52, 112}

// isChipSize reports whether n is a size that most chips can have.
func isChipSize(n int) bool {
	return n >= carddata.PhoneCardSize && n <= maxSize && bits.OnesCount(uint(n)) == 1
}

func isCardSize(n int) bool { return isChipSize(n) || slices.Contains(oddSizes, n) }

// CheckWhole returns a [*carddata.DamageError] if a saved dump cannot be all of a
// card, and no more. A health card's template has a length and a checksum of its own.
func CheckWhole(memory []byte) error {
	var problem string
	switch want := announcedSize(memory); {
	case len(memory) < want:
		problem = fmt.Sprintf("it ends here, but its header announces %d bytes", want)
	case !isCardSize(len(memory)) && !carddata.IsHealthTemplate(memory):
		problem = "it ends here, but a card's size is a power of two from 16 to 65536, or else 13, 18, 52 or 112"
	default:
		return nil
	}
	return fmt.Errorf("the dump is damaged at %w", &carddata.DamageError{Offset: len(memory), Problem: problem})
}

// announcedSize is the size in the usual header of an SLE chip, or 0. Where an
// I2C card has a header, it is plain data.
func announcedSize(memory []byte) int {
	if len(memory) < carddata.HeaderSize {
		return 0
	}
	switch [3]byte(memory) {
	case [3]byte{0xA2, 0x13, 0x10}, [3]byte{0x92, 0x23, 0x10}:
		return carddata.MemorySize(memory[1])
	}
	return 0
}

// Print writes a hex dump, and then the fields. Nothing in it is a control
// character from the card.
func (r Report) Print(w io.Writer) error {
	fields := []carddata.Field{{Label: firstLabel, Value: titles[r.Kind]}, {Label: "Size", Value: fmt.Sprintf("%d bytes", r.Size)}}
	switch {
	case r.Health != nil:
		fields = append(append(fields, r.Health.Fields()...), carddata.Field{Label: "Checksum", Value: "correct"})
	case r.Phone != nil:
		fields = append(fields, r.Phone.Fields()...)
	case r.Kind == Phone && r.Size >= gpm103Size && carddata.PhoneCardBytes(r.Data) == 0:
		fields = append(fields, carddata.Field{Label: "Layout", Value: "unknown"})
	}
	if r.IsMirrored {
		fields = append(fields, carddata.Field{Label: "Bit order", Value: "reversed: this dump has the first bit read as bit 7"})
	}
	if _, err := fmt.Fprintln(w, hex.Dump(r.Data)); err != nil {
		return err
	}
	return display.Table(w, fields)
}
