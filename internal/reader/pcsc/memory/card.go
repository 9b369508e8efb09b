// Package memory drives memory cards in the PC/SC readers whose firmware has
// commands for them: those of ACS and HID Omnikey.
//
// A client's commands of class FF go to the reader as they are, and package
// memcard answers the others. The card is probed only when a command first needs
// that, so a script for the reader meets it as the reset left it.
//
// No such reader has been tried. The commands are those of ACS's manuals and
// HID's sample code, and these points are inferred or have one source:
//   - the ATRs of I2C cards, and ACS's type for phone cards;
//   - the reply to HID's raw commands, of which both known forms are accepted;
//   - whether a reader shows an SLE4442's code once it is verified, and whether
//     it reports an I2C chip that does not acknowledge. Either way works, but
//     without that report a small chip may seem to have 2,048 bytes.
package memory

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"

	"scardgw/internal/fault"
	"scardgw/internal/memcard"
	"scardgw/internal/trace"
)

// Areas are those that some reader can drive.
var Areas = []memcard.Area{memcard.TwoWire, memcard.ThreeWire, memcard.SmallI2C, memcard.LargeI2C, memcard.Stream}

// Reader is the driver's access to the card that it has reset. Each method fails
// if that card has been out of the reader since.
type Reader interface {
	// Exchange sends a command whole. The response has at least a status word.
	Exchange(ctx context.Context, command []byte) ([]byte, error)
	// Forward sends an APDU as to a processor card.
	Forward(ctx context.Context, apdu []byte) ([]byte, error)
	// Restart cycles the card's power.
	Restart(ctx context.Context) error
}

// stage is how far the gateway knows the card.
type stage uint8

const (
	unprobed stage = iota
	upToDate
	outdated // the client has sent the reader commands since
	undriven // it cannot be driven, so the reader gets every command
)

// Card is a memory card from one reset to the next.
type Card struct {
	bus   *bus
	card  *memcard.Card
	stage stage

	clientType   byte // what the client last told an ACS reader by Set type
	typeIsUnseen bool // card has yet to learn of that
}

// Open returns the memory card that has just given this ATR, or nil if the card
// is none. A card whose type is named is probed at once, whatever its ATR.
func Open(ctx context.Context, r Reader, readerName string, atr []byte, named memcard.Type) (*Card, error) {
	clue, isMemory := readATR(atr)
	b := &bus{reader: r, dialect: dialectOf(readerName), clue: clue}
	c := &Card{bus: b, card: memcard.NewTyped(b, named)}
	switch {
	case named != "":
		return c, c.probeAs(ctx, named)
	case !isMemory:
		return nil, nil
	case b.dialect == nil, !clue.namesBus():
		c.stage = undriven
	}
	return c, nil
}

func (c *Card) probeAs(ctx context.Context, named memcard.Type) error {
	b := c.bus
	switch {
	case b.dialect == nil:
		return fmt.Errorf("%w: --card-type is %s, but %w", fault.ErrUnsupported, named, errNoDialect)
	case named.Area() == memcard.Stream && b.dialect.typeOf(memcard.Stream) == 0:
		return fmt.Errorf("%w: --card-type is %s, which this reader has no commands for", fault.ErrUnsupported, named)
	case b.clue.header == nil:
		b.clue.area = named.Area()
	}
	_, err := c.card.Reset(ctx)
	if errors.Is(err, memcard.ErrNoAnswer) && !errors.Is(err, fault.ErrNoATR) {
		return fmt.Errorf("%w: %w", fault.ErrNoATR, err)
	}
	c.stage = upToDate
	return err
}

// Transmit runs an APDU at most once. After any error but [fault.ErrBadAPDU] the
// card needs a reset.
func (c *Card) Transmit(ctx context.Context, apdu []byte) ([]byte, error) {
	switch {
	case apdu[0] == classReader && c.bus.dialect == nil:
		return c.bus.reader.Exchange(ctx, apdu)
	case c.isForReader(apdu):
		return c.passThrough(ctx, apdu)
	}
	if err := c.catchUp(ctx); err != nil {
		return nil, fault.NotSent(err)
	}
	if c.stage == undriven {
		return c.bus.reader.Forward(ctx, apdu)
	}
	return c.card.Transmit(ctx, apdu)
}

// isForReader is true of class FF, except for Set type on a reader that lacks it.
func (c *Card) isForReader(apdu []byte) bool {
	if apdu[0] != classReader {
		return false
	}
	readerHasTypes := c.bus.dialect.typeOf(memcard.TwoWire) != 0
	return readerHasTypes || !isSetType(apdu)
}

func isSetType(apdu []byte) bool { return apdu[1] == insSetType }

// catchUp makes the gateway's idea of the card true, by reading only.
func (c *Card) catchUp(ctx context.Context) error {
	if c.stage == unprobed {
		if err := c.probe(ctx); err != nil {
			return err
		}
	}
	if c.stage == outdated {
		if err := c.card.Refresh(ctx, c.bus.codeAccepted); err != nil {
			return err
		}
		c.stage = upToDate
	}
	if c.stage == undriven || !c.typeIsUnseen {
		return nil
	}
	c.typeIsUnseen = false
	_, err := c.card.Transmit(ctx, withData(insSetType, 0, c.clientType))
	return err
}

func (c *Card) probe(ctx context.Context) error {
	_, err := c.card.Reset(ctx)
	if !errors.Is(err, memcard.ErrNoAnswer) {
		c.stage = upToDate
		return err
	}
	trace.Warn(ctx, "the reader gets every command for this card", slog.Any("cause", err))
	// It may be a processor card after all, which the probes have upset.
	c.stage, c.bus.readerType = undriven, 0
	return c.bus.Restart(ctx)
}

// passThrough sends a client's command to the reader, and notes what it may change.
func (c *Card) passThrough(ctx context.Context, apdu []byte) ([]byte, error) {
	b := c.bus
	if c.clientType != 0 && !slices.Contains(slices.Collect(maps.Values(acsTypes)), c.clientType) {
		trace.Conceal(ctx) // ACS's other cards keep their codes among their data
	}
	mayOpenChip := b.dialect.mayOpenChip(apdu[1])
	if err := c.prepareReader(ctx, apdu, mayOpenChip); err != nil {
		return nil, fault.NotSent(err)
	}
	if c.stage == upToDate {
		c.stage = outdated
	}
	if mayOpenChip {
		return b.exchangeCode(ctx, apdu)
	}
	response, err := b.reader.Exchange(ctx, apdu)
	if err == nil && isSetType(apdu) {
		c.noteSetType(apdu, response)
	}
	return response, err
}

// prepareReader undoes the gateway's own choice of type, under which a client's
// write would go astray.
func (c *Card) prepareReader(ctx context.Context, apdu []byte, mayOpenChip bool) error {
	// Once it is open, an SLE4428 looks like an SLE4418.
	if mayOpenChip && c.stage == unprobed {
		if err := c.probe(ctx); err != nil {
			return err
		}
	}
	b, want := c.bus, c.clientType
	if want == 0 && b.readerType == acsTypes[memcard.LargeI2C] {
		want = acsTypes[memcard.SmallI2C] // the reader's default
	}
	if isSetType(apdu) {
		return nil
	}
	return b.needType(ctx, want)
}

func (c *Card) noteSetType(apdu, response []byte) {
	b := c.bus
	_, sw := split(response)
	// After a refusal the power may or may not have been cycled.
	b.readerType, b.codeAccepted, b.code, c.clientType, c.typeIsUnseen = 0, false, nil, 0, false
	if sw == swOK && len(apdu) > 5 {
		b.forgetCode()
		b.readerType, c.clientType, c.typeIsUnseen = apdu[5], apdu[5], true
	}
}
