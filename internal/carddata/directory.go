// Package carddata understands what memory cards hold: the directory of an
// application, the German health card, and the German phone card.
//
// Its errors name offsets and tags, never the data there.
package carddata

import (
	"bytes"
	"fmt"
	"math"
	"slices"
)

// DirectorySize is how much of a card [FindApplication] needs.
const DirectorySize = 60

const (
	tagAID         = 0x4F
	tagApplication = 0x61
)

// DamageError says where a card's contents stop making sense.
type DamageError struct {
	Offset  int
	Problem string
}

func (e *DamageError) Error() string {
	return fmt.Sprintf("offset 0x%02X (%d): %s", e.Offset, e.Offset, e.Problem)
}

func damage(offset int, format string, args ...any) error {
	return &DamageError{offset, fmt.Sprintf(format, args...)}
}

// object is a data object with a one-byte tag. Its value may end past the data.
type object struct {
	tag        byte
	value, end int // offsets
}

// objectAt reads a tag and a BER length: short, or after 81 or 82.
func objectAt(data []byte, at int) (object, error) {
	if at+2 > len(data) {
		return object{}, damage(min(at+1, len(data)), "the data ends where a tag and a length should be")
	}
	o := object{tag: data[at], value: at + 2}
	length := int(data[at+1])
	if length >= 0x80 {
		width := length - 0x80
		if width != 1 && width != 2 {
			return object{}, damage(at+1, "tag %02X has no valid length", o.tag)
		}
		o.value += width
		if o.value > len(data) {
			return object{}, damage(len(data), "the data ends inside the length of tag %02X", o.tag)
		}
		length = 0
		for _, b := range data[at+2 : o.value] {
			length = length<<8 | int(b)
		}
	}
	o.end = o.value + length
	return o, nil
}

// directory returns the AID of a card with one application, and the offset of
// that application's data. H4 points to the entry, which the data follows.
func directory(head []byte) (aid []byte, start int) {
	if len(head) < 4 || head[3]&0x80 == 0 {
		return nil, 0
	}
	entry, err := objectAt(head, int(head[3]&0x7F))
	name := entry
	if err == nil && entry.tag == tagApplication {
		name, err = objectAt(head, entry.value)
	}
	if err != nil || name.tag != tagAID || name.end > min(entry.end, len(head)) {
		return nil, 0
	}
	return head[name.value:name.end], entry.end
}

// FindApplication returns where the application named aid lies on a card that
// starts with head. If its length is unreadable, it has no end but the card's.
func FindApplication(head, aid []byte) (start, end int, found bool) {
	listed, start := directory(head)
	switch {
	case isHealthAID(aid) && IsHealthCard(head):
		start = templateAt
	case len(aid) == 0 || !bytes.Equal(aid, listed):
		return 0, 0, false
	}
	if data, err := objectAt(head, start); err == nil && data.end > data.value {
		return start, data.end, true
	}
	return start, math.MaxInt, true
}

func isHealthAID(aid []byte) bool {
	return slices.Contains([]string{"\xD2\x76\x00\x00\x01\x01", "\xD2\x80\x00\x00\x01\x01"}, string(aid))
}
