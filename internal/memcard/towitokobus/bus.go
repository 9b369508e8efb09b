package towitokobus

import (
	"context"
	"errors"
	"fmt"

	"scardgw/internal/memcard"
	"scardgw/towitoko"
)

var memories = map[memcard.Area]towitoko.Memory{
	memcard.TwoWire:         towitoko.TwoWire,
	memcard.TwoWireSecurity: towitoko.TwoWireSecurity,
	memcard.ThreeWire:       towitoko.ThreeWire,
	memcard.SmallI2C:        towitoko.SmallI2C,
	memcard.LargeI2C:        towitoko.LargeI2C,
}

// bus is a slot as a [memcard.Bus]. The slot itself refuses to go on
// after a change of card, until the engine has asked for its status.
type bus struct {
	slot       *towitoko.Slot
	cyclePower func(context.Context) error
}

func (b bus) PowerUp(ctx context.Context) (header [memcard.HeaderSize]byte, err error) {
	if err := b.cyclePower(ctx); err != nil {
		return header, err
	}
	err = b.slot.ResetMemory(ctx, header[:])
	return header, err
}

func (b bus) Restart(ctx context.Context) error {
	_, err := b.PowerUp(ctx)
	return err
}

func (b bus) Read(ctx context.Context, area memcard.Area, addr int, p []byte) error {
	if area == memcard.Stream {
		return b.slot.ResetMemory(ctx, p)
	}
	err := b.slot.ReadMemory(ctx, memories[area], addr, p)
	if errors.Is(err, towitoko.ErrNoAcknowledge) {
		return fmt.Errorf("%w: %w", memcard.ErrNoAnswer, err)
	}
	return err
}

func (b bus) Write(ctx context.Context, area memcard.Area, addr int, data []byte) error {
	return b.slot.WriteMemory(ctx, memories[area], addr, data)
}

func (b bus) Present(ctx context.Context, area memcard.Area, spent byte, code []byte) error {
	return b.slot.PresentCode(ctx, memories[area], spent, code)
}
