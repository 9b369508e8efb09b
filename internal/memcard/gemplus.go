package memcard

import (
	"context"
	"errors"
	"math/bits"
	"slices"

	"scardgw/internal/carddata"
	"scardgw/internal/trace"
)

// ErrCodeRefused is what Present gives in the area Gemplus, unless the firmware
// reports success. These cards show in no other way that they have opened.
var ErrCodeRefused = errors.New("the reader's firmware did not confirm the code")

// span is the addresses from start to just before end.
type span struct{ start, end int }

// gemplusModel is what is known of a GPM or GAM card. It is inferred from the
// GemCore firmware's commands, as no data sheet was found.
type gemplusModel struct {
	acsType cardType // ACS's number; 0 if there is none
	codeAt  int      // of the card code, which its try counter follows; 0 without one
	secrets []span   // the codes, and the counters of their tries and uses
}

var gemplusModels = map[Type]gemplusModel{
	GPM103: {acsType: typePhone},
	GPM416: {0x08, 0x08, []span{{0x08, 0x0C}, {0x28, 0x34}}},
	GPM896: {0x09, 0x0A, []span{{0x0A, 0x0E}, {0x36, 0x3C}, {0x5C, 0x70}}},
}

const (
	cardCodeSize  = 2
	cardCodeTries = 4
)

// CardCodeAt returns the address of a GPM416's or GPM896's card code.
func (t Type) CardCodeAt() int { return gemplusModels[t].codeAt }

// IsGFM reports whether the type is one of Gemplus's I2C cards.
func (t Type) IsGFM() bool { return t == GFM2K || t == GFM4K }

// gpm is a GPM or GAM card. A write can only clear bits, and cannot be undone.
type gpm struct {
	gemplusModel
	bus        Bus
	bytes      int
	isVerified bool
}

// readOnly is a chip that gets neither a write nor a code.
type readOnly struct{ chip }

func (readOnly) write(context.Context, int, []byte) (status, error) { return swNotWritten, nil }

func openGemplus(ctx context.Context, bus Bus, header [HeaderSize]byte, t Type) (chip, error) {
	if t.IsGFM() {
		// The firmware does not say whether a chip acknowledges, so there is no check.
		return &i2c{bus: bus, area: Gemplus, certainty: proven, measured: t.Size()}, nil
	}
	c := &gpm{gemplusModel: gemplusModels[t], bus: bus, bytes: t.Size()}
	// A phone card's chip is much like a GPM103, and the firmware's bit order is unknown.
	_, isMirrored := carddata.MirroredPhoneCard(header[:])
	if isMirrored || carddata.IsPhoneCard(header[:]) {
		return readOnly{c}, nil
	}
	if header != NoHeader {
		return c, nil
	}
	all := make([]byte, c.bytes)
	if err := c.read(ctx, 0, all); err != nil {
		return nil, err
	}
	if firstOther(all, 0xFF) < 0 {
		return nil, ErrNoAnswer // a line that no chip drives
	}
	return c, nil
}

func (c *gpm) size() int { return c.bytes }

func (c *gpm) hasCode() bool { return c.codeAt != 0 }

func (c *gpm) setType(t cardType) bool { return t != 0 && t == c.acsType }

func (c *gpm) touchesSecret(addr, n int) bool {
	return slices.ContainsFunc(c.secrets, func(s span) bool { return addr < s.end && addr+n > s.start })
}

func (c *gpm) read(ctx context.Context, addr int, p []byte) error {
	if c.touchesSecret(addr, len(p)) {
		trace.Conceal(ctx)
	}
	return c.bus.Read(ctx, Gemplus, addr, p)
}

// write goes byte by byte and leaves out those that stay as they are. If the
// firmware takes the command otherwise than is inferred, it stops at the first.
func (c *gpm) write(ctx context.Context, addr int, data []byte) (status, error) {
	if c.touchesSecret(addr, len(data)) {
		trace.Conceal(ctx)
		return swRefused, nil
	}
	old, err := fetch(ctx, c.bus, Gemplus, addr, len(data))
	if err != nil {
		return 0, err
	}
	for i, b := range data {
		if b&^old[i] != 0 {
			return swRefused, nil // a bit would have to rise
		}
	}
	for i := range data {
		if data[i] == old[i] {
			continue
		}
		sw, err := store(ctx, c.bus, Gemplus, addr+i, data[i:i+1], 1)
		if sw == swNotWritten && c.hasCode() && !c.isVerified {
			sw = swCodeNeeded
		}
		if err != nil || sw != swOK {
			return sw, err
		}
	}
	return swOK, nil
}

// readTries counts the first four bits of the counter. The firmware's bit order is
// unknown, but the other half of the byte stays set.
func (c *gpm) readTries(ctx context.Context) (int, error) {
	counter, err := fetch(ctx, c.bus, Gemplus, c.codeAt+cardCodeSize, 1)
	return min(bits.OnesCount8(counter[0]&0x0F), bits.OnesCount8(counter[0]&0xF0)), err
}

func (c *gpm) triesLeft(ctx context.Context) (status, error) {
	if c.isVerified {
		return swOK, nil
	}
	tries, err := c.readTries(ctx)
	return swTriesLeft | status(tries), err
}

func (c *gpm) verify(ctx context.Context, code []byte) (status, error) {
	if len(code) != cardCodeSize {
		return swWrongLength, nil
	}
	// An open chip lets its counter be erased, so any code would pass. A raw command
	// may have opened it, so this does not go by isVerified.
	c.isVerified = false
	if err := c.bus.Restart(ctx); err != nil {
		return 0, err
	}
	tries, err := c.readTries(ctx)
	if err != nil || tries == 0 {
		return swBlocked, err
	}
	refusal := c.bus.Present(ctx, Gemplus, 0, code)
	if refusal != nil && !errors.Is(refusal, ErrCodeRefused) {
		return 0, refusal
	}
	tries, err = c.readTries(ctx)
	switch {
	case err != nil:
		return 0, err
	case tries < cardCodeTries:
		return swTriesLeft | status(tries), nil
	case refusal != nil:
		return swNotWritten, nil // the card never took the try
	}
	c.isVerified = true
	return swOK, nil
}

// changeCode is refused, as the vendor gives no sequence for it.
func (*gpm) changeCode(context.Context, []byte) (status, error) { return swNotSupported, nil }
