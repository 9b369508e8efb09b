package gemcore

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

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
	// a1CardCode is the number of bits in the try counter of a GPM416 or GPM896.
	a1CardCode = 0x04
)

const (
	// memoryPiece is the most bytes in one command. Pieces start at its multiples,
	// so none needs long data, or crosses into another value of A1.
	memoryPiece = 128
	// i2cPage is the least that an I2C chip writes at once. The firmware may not know.
	i2cPage = 8
)

var swOK = []byte{0x90, 0x00}

// bus is a [memcard.Bus] on the firmware's drivers for memory cards. The firmware
// cuts the power of a card that is removed, so no command reaches its successor.
type bus struct {
	slot *slot
	// areas are those that PowerUp has not ruled out.
	areas []memcard.Area
	// poweredAs is the type under which the card has its power.
	poweredAs cardType
	// found is the type that PowerUp has recognised by itself, if any.
	found memcard.Type
}

var gemplusTypes = map[memcard.Type]cardType{
	memcard.GPM103: typeGPM103, memcard.GPM256: typeGPM256, memcard.GPM416: typeGPM416, memcard.GPM896: typeGPM416,
	memcard.GAM144: typeGAM144, memcard.GFM2K: typeI2C, memcard.GFM4K: typeI2C,
}

// typeFor returns the type under which the firmware reaches an area.
func (b *bus) typeFor(area memcard.Area) cardType {
	switch area {
	case memcard.TwoWire, memcard.TwoWireSecurity:
		return typeTwoWire
	case memcard.ThreeWire:
		return typeThreeWire
	case memcard.SmallI2C:
		return typeI2C
	case memcard.Gemplus:
		return gemplusTypes[b.slot.CardType]
	}
	return typeInterpreter
}

func (b *bus) powerUpAs(ctx context.Context, t cardType) error {
	b.poweredAs = t
	if err := b.slot.powerDownAs(ctx, t); err != nil {
		return err
	}
	return b.slot.callForReset(ctx, "powering the card up", b.slot.powerRequest())
}

// checkSameCard fails if the card has lost its power, as it does when it is removed.
func (b *bus) checkSameCard(ctx context.Context) error {
	stat, err := b.slot.cardStatus(ctx)
	switch {
	case err != nil:
		return err
	case stat&statInserted == 0:
		return fault.ErrNoCard
	case stat&statPowered == 0:
		return errors.New("the card has been out of the slot")
	}
	return nil
}

func (b *bus) Restart(ctx context.Context) error { return b.restartAs(ctx, b.poweredAs) }

func (b *bus) restartAs(ctx context.Context, t cardType) error {
	if err := b.checkSameCard(ctx); err != nil {
		return err
	}
	return b.powerUpAs(ctx, t)
}

// enter has the card powered under an area's type. Only detection changes that.
func (b *bus) enter(ctx context.Context, area memcard.Area) error {
	if area == memcard.TwoWireSecurity {
		area = memcard.TwoWire
	}
	switch t := b.typeFor(area); {
	case !slices.Contains(b.areas, area):
		return memcard.ErrNoAnswer
	case t != b.poweredAs:
		return b.restartAs(ctx, t)
	}
	return nil
}

// forPieces calls f with the ISO header for each piece of p, which lies at addr.
func forPieces(ins byte, area memcard.Area, addr int, p []byte, size int, f func(header [5]byte, piece []byte) error) error {
	if area == memcard.TwoWireSecurity {
		addr |= a1Security << 8
	}
	for len(p) > 0 {
		n := min(len(p), size-addr%size)
		if err := f([5]byte{0x00, ins, byte(addr >> 8), byte(addr), byte(n)}, p[:n]); err != nil {
			return err
		}
		addr, p = addr+n, p[n:]
	}
	return nil
}

// hideBadAPDU is for a command that is not the client's. Others may have run before it.
func hideBadAPDU(response []byte, err error) ([]byte, error) {
	if errors.Is(err, fault.ErrBadAPDU) {
		err = errors.New(err.Error())
	}
	return response, err
}

func (b *bus) run(ctx context.Context, tpdu t0.TPDU) ([]byte, error) {
	return hideBadAPDU(b.slot.exchangeTPDU(ctx, tpdu))
}

func (b *bus) Read(ctx context.Context, area memcard.Area, addr int, p []byte) error {
	if err := b.enter(ctx, area); err != nil {
		return err
	}
	if area == memcard.Stream {
		return b.readStream(ctx, p)
	}
	return forPieces(insRead, area, addr, p, memoryPiece, func(header [5]byte, piece []byte) error {
		if err := b.checkRead(ctx, header); err != nil {
			return err
		}
		return b.readPiece(ctx, header, piece)
	})
}

func (b *bus) readPiece(ctx context.Context, header [5]byte, piece []byte) error {
	response, err := b.run(ctx, t0.TPDU{Header: header, Expect: len(piece)})
	if err != nil {
		return err
	}
	return copyRead(piece, response)
}

// copyRead fills p from the response to a read of that many bytes.
func copyRead(p, response []byte) error {
	data, sw := response[:len(response)-2], response[len(response)-2:]
	if len(data) != len(p) || !bytes.Equal(sw, swOK) {
		return fmt.Errorf("%w: a read of %d bytes gave %d and status word %X", memcard.ErrNoAnswer, len(p), len(data), sw)
	}
	copy(p, data)
	return nil
}

// Write ignores the firmware's status word: the caller reads the data back.
func (b *bus) Write(ctx context.Context, area memcard.Area, addr int, data []byte) error {
	if err := b.enter(ctx, area); err != nil {
		return err
	}
	if err := b.CheckReach(ctx, addr, len(data)); err != nil {
		return err
	}
	size := memoryPiece
	if b.poweredAs == typeI2C {
		size = i2cPage
	}
	return forPieces(insWrite, area, addr, data, size, func(header [5]byte, piece []byte) error {
		_, err := b.run(ctx, t0.TPDU{Header: header, Data: piece})
		return err
	})
}

// Present leaves the counter to the firmware, and its outcome to the caller.
func (b *bus) Present(ctx context.Context, area memcard.Area, _ byte, code []byte) error {
	trace.Conceal(ctx)
	header := [5]byte{0x00, insCheckCode, 0x00, 0x00, byte(len(code))}
	if area == memcard.Gemplus {
		header[2], header[3] = a1CardCode, byte(b.slot.CardType.CardCodeAt())
	}
	response, err := b.run(ctx, t0.TPDU{Header: header, Data: code})
	if err == nil && area == memcard.Gemplus && !bytes.Equal(response, swOK) {
		return memcard.ErrCodeRefused
	}
	return err
}
