package gemcore

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"scardgw/internal/fault"
	"scardgw/internal/memcard"
	"scardgw/internal/t0"
	"scardgw/internal/trace"
)

// The firmware's instructions for memory cards (Memory Card Command Summary).
const (
	insCheckCode = 0x20
	insRead      = 0xB0
	insWrite     = 0xD0

	a1Security = 0xC0
)

// memoryPiece is the most bytes in one command. Pieces start at its multiples,
// so none needs long data, or crosses into another value of A1.
const memoryPiece = 128

// bus is a [memcard.Bus] for the SLE4432/42 and the SLE4418/28. The firmware
// cuts the power of a card that is removed, so no command reaches its successor.
type bus struct {
	slot     *slot
	cardType cardType
}

// PowerUp reads the header from the start of the memory, under each type until
// it names that type's bus. The firmware's own answer may be a made-up one.
func (b *bus) PowerUp(ctx context.Context) (header [memcard.HeaderSize]byte, err error) {
	for _, try := range []struct {
		cardType cardType
		area     memcard.Area
		h1       byte // its high half
	}{{typeTwoWire, memcard.TwoWire, 0xA0}, {typeThreeWire, memcard.ThreeWire, 0x90}} {
		b.cardType = try.cardType
		err = b.cyclePower(ctx)
		if err == nil {
			err = b.Read(ctx, try.area, 0, header[:])
		}
		if err == nil && header[0]&0xF0 == try.h1 {
			return header, nil
		}
		if endsSearch(err) {
			return header, err
		}
	}
	return [...]byte{0xFF, 0xFF, 0xFF, 0xFF}, nil
}

func (b *bus) cyclePower(ctx context.Context) error {
	if err := b.slot.powerDownAs(ctx, b.cardType); err != nil {
		return err
	}
	return b.slot.callForReset(ctx, "powering the card up", b.slot.powerRequest())
}

func (b *bus) Restart(ctx context.Context) error {
	stat, err := b.slot.cardStatus(ctx)
	if err != nil {
		return err
	}
	if stat&statPowered == 0 {
		return errors.New("the card has been out of the slot")
	}
	return b.cyclePower(ctx)
}

// pieces calls f with the ISO header for each piece of p, which lies at addr.
func (b *bus) pieces(ins byte, area memcard.Area, addr int, p []byte, f func(header [5]byte, piece []byte) error) error {
	switch {
	case area == memcard.TwoWireSecurity && b.cardType == typeTwoWire:
		addr |= a1Security << 8
	case area == memcard.TwoWire && b.cardType == typeTwoWire:
	case area == memcard.ThreeWire && b.cardType == typeThreeWire:
		// The vendor names only A2, as the address's low part. A1 is inferred.
	default:
		return memcard.ErrNoAnswer
	}
	for len(p) > 0 {
		n := min(len(p), memoryPiece-addr%memoryPiece)
		if err := f([5]byte{0x00, ins, byte(addr >> 8), byte(addr), byte(n)}, p[:n]); err != nil {
			return err
		}
		addr, p = addr+n, p[n:]
	}
	return nil
}

// run hides ErrBadAPDU: the command is not the client's, and others may have run.
func (b *bus) run(ctx context.Context, tpdu t0.TPDU) ([]byte, error) {
	response, err := b.slot.exchangeTPDU(ctx, tpdu)
	if errors.Is(err, fault.ErrBadAPDU) {
		err = errors.New(err.Error())
	}
	return response, err
}

func (b *bus) Read(ctx context.Context, area memcard.Area, addr int, p []byte) error {
	return b.pieces(insRead, area, addr, p, func(header [5]byte, piece []byte) error {
		response, err := b.run(ctx, t0.TPDU{Header: header, Expect: len(piece)})
		if err != nil {
			return err
		}
		data, sw := response[:len(response)-2], response[len(response)-2:]
		if len(data) != len(piece) || !bytes.Equal(sw, []byte{0x90, 0x00}) {
			return fmt.Errorf("%w: a read of %d bytes gave %d and status word %X", memcard.ErrNoAnswer, len(piece), len(data), sw)
		}
		copy(piece, data)
		return nil
	})
}

// Write ignores the firmware's status word: the caller reads the data back.
func (b *bus) Write(ctx context.Context, area memcard.Area, addr int, data []byte) error {
	return b.pieces(insWrite, area, addr, data, func(header [5]byte, piece []byte) error {
		_, err := b.run(ctx, t0.TPDU{Header: header, Data: piece})
		return err
	})
}

// Present leaves the counter to the firmware, and its outcome to the caller.
func (b *bus) Present(ctx context.Context, _ memcard.Area, _ byte, code []byte) error {
	trace.Conceal(ctx)
	_, err := b.run(ctx, t0.TPDU{Header: [5]byte{0x00, insCheckCode, 0x00, 0x00, byte(len(code))}, Data: code})
	return err
}
