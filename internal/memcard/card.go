package memcard

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"

	"scardgw/internal/fault"
	"scardgw/internal/iso7816"
	"scardgw/internal/trace"
)

// chip is one family of memory chips. Its addresses are absolute.
type chip interface {
	// size is where addresses end. It may change with a read or a write, on a
	// chip whose contents had hidden it.
	size() int
	// read fills p from a range within size.
	read(ctx context.Context, addr int, p []byte) error
	// write stores data in a range within size, and reads it back.
	write(ctx context.Context, addr int, data []byte) (status, error)
	// setType reports whether the chip can be of this type, and takes it so.
	setType(t cardType) bool
}

// guarded is a chip that may need a code.
type guarded interface {
	hasCode() bool
	triesLeft(ctx context.Context) (status, error)
	// verify spends exactly one try, unless the code has the wrong length.
	verify(ctx context.Context, code []byte) (status, error)
	changeCode(ctx context.Context, oldAndNew []byte) (status, error)
}

// cardType is the data byte of Set type.
type cardType byte

const (
	typeSmallI2C  cardType = 0x01
	typeLargeI2C  cardType = 0x02
	typeThreeWire cardType = 0x05
	typeTwoWire   cardType = 0x06
	typePhone     cardType = 0x07
)

// Card is whichever memory card is on a bus. It is for one goroutine at a time.
type Card struct {
	bus    Bus
	named  Type // zero if the card is detected
	chip   chip // nil until a reset succeeds, and after a failed command
	file   file
	header [HeaderSize]byte // of the last power-up
	// wasTypeRefused says that the last Set type since the reset named another card.
	wasTypeRefused bool
}

// NewTyped returns the card on bus, which is taken to be of type t whatever its
// header says. The zero Type has the card detected. Call Reset before Transmit.
func NewTyped(bus Bus, t Type) *Card { return &Card{bus: bus, named: t} }

// Reset cycles the card's power, finds out what it is without writing to it,
// and returns its header. If it is no memory card, the error wraps
// [fault.ErrNoATR], and a [*HeaderError] if some memory chip did answer.
func (c *Card) Reset(ctx context.Context) ([]byte, error) {
	c.chip = nil
	return c.ResetSame(ctx)
}

// ResetSame is [Card.Reset] for a caller that knows that the slot's card has
// stayed in since the last reset. An SLE or phone card whose header is unchanged
// then takes no more than the bus's PowerUp.
func (c *Card) ResetSame(ctx context.Context) ([]byte, error) {
	known := c.chip
	c.chip = nil
	c.file = wholeMemory
	c.wasTypeRefused = false
	header, err := c.bus.PowerUp(ctx)
	if err != nil {
		return nil, fmt.Errorf("resetting a memory card: %w", err)
	}
	if header != c.header {
		known = nil
	}
	c.header = header
	found, err := c.open(ctx, known)
	if errors.Is(err, ErrNoAnswer) {
		return nil, fmt.Errorf("%w: %w", fault.ErrNoATR, err)
	}
	if err != nil {
		return nil, fmt.Errorf("detecting a memory card: %w", err)
	}
	if eeprom, ok := found.(*i2c); ok && header == NoHeader {
		header = i2cHeader(eeprom.announced())
	}
	c.chip = found
	return header[:], nil
}

// open returns the chip that has just been powered up. known is what it was
// found to be before, or nil.
func (c *Card) open(ctx context.Context, known chip) (chip, error) {
	switch known := known.(type) {
	case *sle:
		known.verified, known.verifiedByACS = false, false
		return known, nil
	case phone:
		return known, nil
	}
	named := c.named
	if bus, ok := c.bus.(TypeFinder); ok && named == "" {
		named = bus.FoundType()
	}
	if named == "" {
		return detect(ctx, c.bus, c.header)
	}
	found, err := openAs(ctx, c.bus, c.header, named)
	if errors.Is(err, ErrNoAnswer) {
		return nil, &TypeError{c.header, named}
	}
	return found, err
}

// Transmit runs an APDU at most once, and returns the data and the status word.
// After any error but [fault.ErrBadAPDU], the card needs a Reset.
func (c *Card) Transmit(ctx context.Context, apdu []byte) ([]byte, error) {
	if c.chip == nil {
		return nil, fmt.Errorf("%w: the memory card needs a reset", fault.ErrNotSent)
	}
	cmd, err := iso7816.ParseAPDU(apdu)
	if err != nil || c.mayHoldCode(cmd) {
		trace.Conceal(ctx)
	}
	if err != nil {
		return nil, err
	}
	data, sw, err := c.run(ctx, cmd)
	if err != nil {
		c.chip = nil
		if errors.Is(err, fault.ErrNotSent) {
			// That promise was for one step, and earlier steps may have run.
			err = partlySent{err}
		}
		return nil, fmt.Errorf("memory card command %02X: %w", cmd.INS, err)
	}
	return binary.BigEndian.AppendUint16(data, uint16(sw)), nil
}

// mayHoldCode reports whether a command or its response may hold a code. One
// that is unknown here may be another reader's way to present or change it.
func (c *Card) mayHoldCode(cmd iso7816.APDU) bool {
	if cmd.INS != insRead && cmd.INS != insWrite && cmd.INS != insACSWrite {
		return cmd.INS != insSelect
	}
	locked, ok := c.chip.(*sle)
	return ok && locked.reachesSecurity(c.file.start+params(cmd)+max(cmd.Ne, len(cmd.Data)))
}

// partlySent is its cause in every way, except that it is no [fault.ErrNotSent].
type partlySent struct{ cause error }

func (e partlySent) Error() string { return e.cause.Error() }

func (e partlySent) Is(target error) bool {
	return !errors.Is(target, fault.ErrNotSent) && errors.Is(e.cause, target)
}

const (
	classISO    = 0x00
	classReader = 0xFF

	insVerify     = 0x20
	insChangeCode = 0x24
	insSelect     = 0xA4
	insRead       = 0xB0
	insWrite      = 0xD6
)

func (c *Card) run(ctx context.Context, cmd iso7816.APDU) (data []byte, sw status, err error) {
	switch {
	case cmd.CLA == classReader:
		data, sw, err = c.runACS(ctx, cmd)
	case cmd.CLA != classISO:
		sw = swNoClass
	case cmd.INS == insRead:
		data, sw, err = c.read(ctx, cmd)
	case cmd.INS == insWrite:
		sw, err = c.write(ctx, cmd)
	case cmd.INS == insSelect:
		sw, err = c.selectFile(ctx, cmd)
	case cmd.INS == insVerify, cmd.INS == insChangeCode:
		sw, err = c.code(ctx, cmd)
	default:
		sw = swNoInstruction
	}
	return refuseOutOfReach(ctx, data, sw, err)
}

func params(cmd iso7816.APDU) int { return int(cmd.P1)<<8 | int(cmd.P2) }

// left is how many bytes of the selected file lie at addr and behind it.
func (c *Card) left(addr int) int { return min(c.file.end, c.chip.size()) - addr }

func (c *Card) read(ctx context.Context, cmd iso7816.APDU) ([]byte, status, error) {
	if cmd.Ne == 0 || len(cmd.Data) > 0 {
		return nil, swWrongLength, nil
	}
	addr := c.file.start + params(cmd)
	// The data may show the chip's true size, larger or smaller than it seemed.
	due := func() int { return min(cmd.Ne, c.left(addr)) }
	var data []byte
	for len(data) < due() {
		data = make([]byte, due(), due()+2)
		if err := c.chip.read(ctx, addr, data); err != nil {
			return nil, 0, err
		}
	}
	switch n := due(); {
	case n <= 0:
		return nil, swOutside, nil
	case n < cmd.Ne:
		return data[:n], swEndReached, nil
	}
	return data, swOK, nil
}

func (c *Card) write(ctx context.Context, cmd iso7816.APDU) (status, error) {
	if len(cmd.Data) == 0 {
		return swWrongLength, nil
	}
	addr := c.file.start + params(cmd)
	if len(cmd.Data) > c.left(addr) {
		return swOutside, nil
	}
	if err := checkReach(ctx, c.bus, addr, len(cmd.Data)); err != nil {
		return 0, err
	}
	return c.chip.write(ctx, addr, cmd.Data)
}

func (c *Card) code(ctx context.Context, cmd iso7816.APDU) (status, error) {
	if params(cmd) != 0 {
		return swWrongP1P2, nil
	}
	asksTries := cmd.INS == insVerify && len(cmd.Data) == 0
	locked, ok := c.chip.(guarded)
	switch hasCode := ok && locked.hasCode(); {
	case !hasCode && asksTries:
		return swOK, nil // ISO/IEC 7816-4: no verification is required
	case !hasCode:
		return swNotSupported, nil
	case asksTries:
		return locked.triesLeft(ctx)
	case cmd.INS == insVerify:
		return locked.verify(ctx, cmd.Data)
	}
	return locked.changeCode(ctx, cmd.Data)
}
