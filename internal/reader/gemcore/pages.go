package gemcore

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"scardgw/internal/memcard"
)

// The vendor names only A2 as the address of a memory card. That A1 carries the
// number of the 256-byte page is inferred, and firmware that ignores it would
// write to the first page, which holds the header. So each bit of A1 is used only
// once it has made a difference to a read, on any card of that type.

const pageSize = 256

// window is a range within a page.
type window struct{ offset, n int }

// pageStart takes in a header.
var pageStart = window{0, 8}

var pageHalves = [2]window{{0, memoryPiece}, {memoryPiece, memoryPiece}}

func readCommand(addr, n int) [5]byte {
	return [5]byte{0x00, insRead, byte(addr >> 8), byte(addr), byte(n)}
}

// CheckReach implements [memcard.ReachChecker].
func (b *bus) CheckReach(ctx context.Context, addr, n int) error {
	for page := addr / pageSize; page*pageSize < addr+n; page++ {
		_, err := b.provePage(ctx, page, pageStart, pageHalves[0], pageHalves[1])
		if err != nil {
			return err
		}
	}
	return nil
}

// checkRead also lets a read pass if all that it compared is blank, and the first
// page too, as on a new I2C card.
func (b *bus) checkRead(ctx context.Context, command [5]byte) error {
	if command[2] == a1Security {
		return nil
	}
	page := int(command[2])
	isBlank, err := b.provePage(ctx, page, pageStart, window{int(command[3]), int(command[4])})
	if !isBlank {
		return err
	}
	for _, half := range pageHalves {
		data := make([]byte, half.n)
		if err := b.readPiece(ctx, readCommand(half.offset, half.n), data); err != nil {
			return err
		}
		if !isErased(data) {
			_, err := b.provePage(ctx, page, half)
			return err
		}
	}
	return nil
}

func isErased(data []byte) bool { return bytes.Count(data, []byte{0xFF}) == len(data) }

// provePage gives [memcard.ErrOutOfReach] unless every bit of the page's number
// is proven, or is now by these windows. isBlank comes only with that error.
func (b *bus) provePage(ctx context.Context, page int, windows ...window) (isBlank bool, err error) {
	proven := b.slot.firmware.provenPageBits
	for bit := 1; bit <= page; bit <<= 1 {
		if page&bit&^proven[b.poweredAs] == 0 {
			continue
		}
		switch likeness, err := b.comparePages(ctx, slices.Compact([]int{bit, page}), bit, windows); {
		case errors.Is(err, memcard.ErrNoAnswer): // the firmware refuses such an A1
			return false, memcard.ErrOutOfReach
		case err != nil:
			return false, err
		case likeness == alike:
			return false, memcard.ErrOutOfReach
		case likeness == blank:
			isBlank = true
		default:
			proven[b.poweredAs] |= bit
		}
	}
	if isBlank {
		return true, memcard.ErrOutOfReach
	}
	return false, nil
}

type likeness uint8

const (
	different likeness = iota
	alike
	blank // alike, and all FF
)

// comparePages compares windows of each page with those of the page whose number lacks bit.
func (b *bus) comparePages(ctx context.Context, pages []int, bit int, windows []window) (likeness, error) {
	found := blank
	for _, w := range windows {
		for _, page := range pages {
			upper, lower := make([]byte, w.n), make([]byte, w.n)
			readUpper := readCommand(page*pageSize+w.offset, w.n)
			if err := b.readPiece(ctx, readUpper, upper); err != nil {
				return alike, err
			}
			if err := b.readPiece(ctx, readCommand((page&^bit)*pageSize+w.offset, w.n), lower); err != nil {
				return alike, err
			}
			if !bytes.Equal(upper, lower) {
				return b.confirmDifference(ctx, readUpper, upper)
			}
			if !isErased(upper) {
				found = alike
			}
		}
	}
	return found, nil
}

// confirmDifference repeats a read. A chip of another type than it is driven as
// may ignore the address and read on, and so differ from one read to the next.
func (b *bus) confirmDifference(ctx context.Context, command [5]byte, first []byte) (likeness, error) {
	again := make([]byte, len(first))
	if err := b.readPiece(ctx, command, again); err != nil || !bytes.Equal(first, again) {
		return alike, err
	}
	return different, nil
}
