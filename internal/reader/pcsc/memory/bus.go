package memory

import (
	"bytes"
	"context"
	"errors"

	"scardgw/internal/memcard"
)

// securitySize is an SLE4442's error counter and code.
const securitySize = 4

// bus is a [memcard.Bus] on a card that the driver has already reset.
type bus struct {
	reader  Reader
	dialect dialect
	clue    clue

	readerType byte // what the reader was last told by Set type; 0 if unknown

	// Since the card's power was last cycled:
	mayBeOpen    bool   // some code may have reached the chip
	codeAccepted bool   // the reader said that the last one was right
	code         []byte // that code, if the gateway presented it
}

// PowerUp leaves the power alone, and reads the header if the ATR lacks it.
func (b *bus) PowerUp(ctx context.Context) (header, error) {
	switch {
	case b.clue.header != nil:
		return *b.clue.header, nil
	case isI2C(b.clue.area):
		return memcard.NoHeader, nil
	}
	var h header
	err := b.Read(ctx, b.clue.area, 0, h[:])
	return h, err
}

func (b *bus) Restart(ctx context.Context) error {
	if b.readerType != 0 {
		return b.setType(ctx, b.readerType)
	}
	b.forgetCode()
	return b.reader.Restart(ctx)
}

func (b *bus) forgetCode() { b.mayBeOpen, b.codeAccepted, b.code = false, false, nil }

func (b *bus) setType(ctx context.Context, t byte) error {
	b.readerType = 0
	b.forgetCode()
	_, err := ask(ctx, b.reader, withData(insSetType, 0, t), 0)
	if err == nil {
		b.readerType = t
	}
	return err
}

// needType has the reader drive the card as type t. With 0 any will do.
func (b *bus) needType(ctx context.Context, t byte) error {
	if t == 0 || t == b.readerType {
		return nil
	}
	return b.setType(ctx, t)
}

// LongestI2CRead implements [memcard.ShortReadBus].
func (b *bus) LongestI2CRead() int { return b.dialect.maxRead(memcard.LargeI2C, 0) }

func (b *bus) Read(ctx context.Context, area memcard.Area, addr int, p []byte) error {
	if err := b.needType(ctx, b.dialect.typeOf(area)); err != nil {
		return err
	}
	if area == memcard.TwoWireSecurity {
		return b.readSecurity(ctx, addr, p)
	}
	if len(p) == 0 {
		p = make([]byte, 1) // no reader only checks for the acknowledgement
	}
	for len(p) > 0 {
		n := min(len(p), b.dialect.maxRead(area, addr))
		data, err := b.dialect.read(ctx, b.reader, area, addr, n)
		if err != nil {
			return err
		}
		copy(p, data[:n])
		addr, p = addr+n, p[n:]
	}
	return nil
}

// readSecurity shows what an SLE4442 itself would. The makers promise only the
// counter, so a code that the reader has accepted stands in for one that it hides.
func (b *bus) readSecurity(ctx context.Context, addr int, p []byte) error {
	data, err := b.dialect.read(ctx, b.reader, memcard.TwoWireSecurity, 0, securitySize)
	if err != nil {
		return err
	}
	shown := make([]byte, securitySize)
	copy(shown, data)
	switch {
	case shown[0] == 0xFF: // an SLE4432 leaves the line high
		shown = bytes.Repeat(shown[:1], securitySize)
	case isZero(shown[1:]):
		copy(shown[1:], b.code)
	}
	copy(p, shown[addr:])
	return nil
}

func isZero(data []byte) bool { return bytes.Count(data, []byte{0}) == len(data) }

func (b *bus) Write(ctx context.Context, area memcard.Area, addr int, data []byte) error {
	if err := b.needType(ctx, b.dialect.typeOf(area)); err != nil {
		return err
	}
	if area == memcard.ThreeWire && addr == counterAt+1 && b.codeAccepted {
		// ACS documents a new code only together with the counter, which is full.
		addr, data = counterAt, append([]byte{0xFF}, data...)
	}
	err := b.dialect.write(ctx, b.reader, area, addr, data)
	if err != nil || area != memcard.TwoWireSecurity {
		return err
	}
	return b.confirmCode(ctx, data)
}

// confirmCode presents a new code that the reader does not let be read back. The
// old one has just restored every try, so the card can spare one.
func (b *bus) confirmCode(ctx context.Context, code []byte) error {
	b.code = nil
	shown := make([]byte, len(code))
	if err := b.readSecurity(ctx, 1, shown); err != nil || !isZero(shown) {
		return err
	}
	if err := b.Present(ctx, memcard.TwoWireSecurity, 0, code); err != nil {
		return err
	}
	if !b.codeAccepted {
		return errors.New("the card has not taken its new code, and finding that out cost one try")
	}
	return nil
}

// Present leaves the counter to the firmware.
func (b *bus) Present(ctx context.Context, area memcard.Area, _ byte, code []byte) error {
	if err := b.needType(ctx, b.dialect.typeOf(area)); err != nil {
		return err
	}
	if b.mayBeOpen { // an open chip passes any code
		if err := b.Restart(ctx); err != nil {
			return err
		}
	}
	_, err := b.exchangeCode(ctx, withData(insVerify, 0, code...))
	if b.codeAccepted {
		b.code = bytes.Clone(code)
	}
	return err
}

// exchangeCode sends a command that may open the chip, and notes the outcome.
func (b *bus) exchangeCode(ctx context.Context, command []byte) ([]byte, error) {
	b.mayBeOpen, b.code = true, nil
	response, err := b.reader.Exchange(ctx, command)
	if err != nil {
		return nil, err
	}
	if command[1] != insOmnikeyVendor { // a raw command gives no verdict
		_, sw := split(response)
		b.codeAccepted = b.dialect.accepted(command, sw)
	}
	return response, nil
}
