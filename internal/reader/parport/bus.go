package parport

import (
	"bytes"
	"context"
	"fmt"
	"time"

	"scardgw/internal/fault"
	"scardgw/internal/iso7816"
	"scardgw/internal/memcard"
	"scardgw/internal/trace"
)

// Areas are those that the reader can drive.
var Areas = []memcard.Area{memcard.TwoWire, memcard.ThreeWire, memcard.SmallI2C, memcard.LargeI2C, memcard.Stream}

// powerUpTime is what an I2C chip needs before its first command.
const powerUpTime = time.Millisecond

var errNoPowerSwitch = fmt.Errorf("%w: the card's code is still verified after a power-off, "+
	"so the reader lacks its power transistor; pull the card out and put it back", fault.ErrNoATR)

// bus is the contacts as a [memcard.Bus].
type bus struct {
	contacts
	header [memcard.HeaderSize]byte
	// presentedIn is where this card was last given a code, or 0. An interrupt does
	// not clear it, as it may be another device's.
	presentedIn memcard.Area
}

func (b *bus) PowerUp(ctx context.Context) ([memcard.HeaderSize]byte, error) {
	if b.powered() {
		b.fail(b.switchOff())
	}
	time.Sleep(iso7816.OffTime - time.Since(b.lastEdge))
	b.look()
	b.setBit(controlPowerOff, false)
	b.setIO(high)
	time.Sleep(powerUpTime)
	previous := b.header
	b.reset(b.header[:])
	if b.err == nil && b.header != previous {
		b.presentedIn = 0 // the card was swapped unseen
	}
	if err := b.checkCodeForgotten(ctx); err != nil {
		return b.header, err
	}
	b.look()
	return b.header, b.err
}

// checkCodeForgotten keeps the next session from a card that stays open. The
// article's author left out the power transistor, and a verified chip shows its code.
func (b *bus) checkCodeForgotten(ctx context.Context) error {
	if b.presentedIn == 0 {
		return nil
	}
	addr, shown := 0, make([]byte, twoWireSecuritySize)
	if b.presentedIn == memcard.ThreeWire {
		addr, shown = threeWireCounterAt, shown[:3]
	}
	trace.Conceal(ctx)
	err := b.Read(ctx, b.presentedIn, addr, shown)
	if code := shown[1:]; err == nil && !bytes.Equal(code, make([]byte, len(code))) {
		return errNoPowerSwitch
	}
	return err
}

func (b *bus) Restart(ctx context.Context) error {
	if err := b.ready(ctx); err != nil {
		return err
	}
	_, err := b.PowerUp(ctx)
	return err
}

// ready comes before a waveform, which is never cut short for the context's sake.
func (b *bus) ready(ctx context.Context) error {
	if !b.powered() {
		b.fail(errUnpowered)
	}
	if b.err != nil {
		return b.err
	}
	return ctx.Err()
}

// finish comes after a waveform, as an empty slot reads like blank memory.
func (b *bus) finish(ctx context.Context, step string, addr int, data []byte) error {
	b.look()
	trace.Bytes(ctx, step, []byte{byte(addr >> 8), byte(addr)}, data)
	return b.err
}

func (b *bus) Read(ctx context.Context, area memcard.Area, addr int, p []byte) error {
	if err := b.ready(ctx); err != nil {
		return err
	}
	answered := true
	switch area {
	case memcard.Stream:
		b.reset(p)
	case memcard.TwoWire:
		b.readTwoWire(twoWireRead, twoWireSize, addr, p)
	case memcard.TwoWireSecurity:
		b.readTwoWire(twoWireReadSecurity, twoWireSecuritySize, addr, p)
	case memcard.ThreeWire:
		b.readThreeWire(addr, p)
	case memcard.SmallI2C, memcard.LargeI2C:
		// A chip that answers a reset is no I2C chip.
		answered = b.header == memcard.NoHeader && b.readI2C(i2cAddress(area, addr), p)
	default:
		answered = false
	}
	if err := b.finish(ctx, "read from the chip", addr, p); err != nil || answered {
		return err
	}
	return memcard.ErrNoAnswer
}

func (b *bus) Write(ctx context.Context, area memcard.Area, addr int, data []byte) error {
	if err := b.ready(ctx); err != nil {
		return err
	}
	switch area {
	case memcard.TwoWire:
		b.programTwoWire(twoWireWrite, addr, data...)
	case memcard.TwoWireSecurity:
		b.programTwoWire(twoWireWriteSecurity, addr, data...)
	case memcard.ThreeWire:
		b.programThreeWire(threeWireWrite, addr, data...)
	case memcard.SmallI2C, memcard.LargeI2C:
		b.writeI2C(i2cAddress(area, addr), data)
	default:
		return memcard.ErrNoAnswer
	}
	return b.finish(ctx, "written to the chip", addr, data)
}

func (b *bus) Present(ctx context.Context, area memcard.Area, spent byte, code []byte) error {
	if err := b.ready(ctx); err != nil {
		return err
	}
	b.presentedIn = area
	if area == memcard.TwoWireSecurity {
		b.programTwoWire(twoWireWriteSecurity, 0, spent)
		b.programTwoWire(twoWireCompare, 1, code...)
		b.programTwoWire(twoWireWriteSecurity, 0, 0xFF)
	} else {
		b.programThreeWire(threeWireLower, threeWireCounterAt, spent)
		b.programThreeWire(threeWireCompare, threeWireCounterAt+1, code...)
		b.programThreeWire(threeWireWrite, threeWireCounterAt, 0xFF)
	}
	return b.finish(ctx, "code presented", 0, nil)
}
