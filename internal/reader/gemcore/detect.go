package gemcore

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"scardgw/internal/carddata"
	"scardgw/internal/fault"
	"scardgw/internal/memcard"
)

// headerTime is for a power-up under one type and a read, by the slower transport.
const headerTime = 450 * time.Millisecond

// healthCardType is the chip of a German health card on I2C.
const healthCardType memcard.Type = "24c02"

// ParseType returns the memory card type with this name, if the firmware can drive it.
func ParseType(name string) (memcard.Type, error) {
	return memcard.ParseType(name, memcard.TwoWire, memcard.ThreeWire, memcard.SmallI2C, memcard.Stream, memcard.Gemplus)
}

// startMemory readies a memory card, and returns its header.
func (s *slot) startMemory(ctx context.Context) ([]byte, error) {
	b := &bus{slot: s}
	card := memcard.NewTyped(b, s.CardType)
	header, err := card.Reset(ctx)
	if err != nil {
		if !endsSearch(err) && !errors.Is(err, fault.ErrUnsupported) && !errors.Is(err, fault.ErrNoATR) {
			err = fmt.Errorf("%w: %w", fault.ErrNoATR, err)
		}
		return nil, err
	}
	s.memory = &memoryCard{card: card, bus: b, rawType: b.poweredAs}
	s.transmit = s.memory.transmit
	return header, nil
}

type header = [memcard.HeaderSize]byte

// PowerUp reads the header from the start of the memory, as the firmware's own
// answer may be a made-up one.
func (b *bus) PowerUp(ctx context.Context) (header, error) {
	switch area := b.slot.CardType.Area(); {
	case area == memcard.SmallI2C, b.slot.CardType.IsGFM():
		b.areas = []memcard.Area{area}
		return memcard.NoHeader, b.powerUpAs(ctx, typeI2C)
	case area == memcard.Gemplus, area == memcard.Stream:
		b.areas = []memcard.Area{area}
		return b.readHeader(ctx, area)
	case area != 0:
		return b.findCard(ctx, area)
	}
	return b.findCard(ctx, memcard.TwoWire, memcard.ThreeWire)
}

func (b *bus) readHeader(ctx context.Context, area memcard.Area) (header, error) {
	h := memcard.NoHeader
	if err := b.powerUpAs(ctx, b.typeFor(area)); err != nil {
		return h, err
	}
	var err error
	if area == memcard.Stream {
		err = b.readStream(ctx, h[:])
	} else {
		err = b.readPiece(ctx, readCommand(0, len(h)), h[:])
	}
	return h, err
}

// findCard looks for a phone card, a health card, or an SLE in one of the areas.
//
// A 2-wire read may end with a pulse on RST, after which a phone card takes the
// next clock pulse for a write. So the interpreter looks for a phone card first,
// and an area is not read a second time unless something speaks for an SLE.
func (b *bus) findCard(ctx context.Context, areas ...memcard.Area) (header, error) {
	b.areas = nil
	b.found = ""
	clockedOut, err := b.readHeader(ctx, memcard.Stream)
	if endsSearch(err) {
		return clockedOut, err
	}
	if err != nil { // no interpreter, so nothing says which chip is likelier
		found, err := b.findSLE(ctx, memcard.NoHeader, areas)
		if err == nil && len(b.areas) == 0 {
			err = b.findHealthCard(ctx)
		}
		return found, err
	}
	b.areas = append(b.areas, memcard.Stream)
	if carddata.IsPhoneCard(clockedOut[:]) {
		return clockedOut, nil
	}
	if clockedOut == memcard.NoHeader { // as from an I2C chip, which ignores a reset
		if err := b.findHealthCard(ctx); err != nil || b.found != "" {
			return clockedOut, err
		}
	}
	return b.findSLE(ctx, clockedOut, areas)
}

// findSLE reads the header in each area, until it names that area's bus.
func (b *bus) findSLE(ctx context.Context, clockedOut header, areas []memcard.Area) (header, error) {
	isNoPhoneCard := slices.Contains(b.areas, memcard.Stream) && isSteady(clockedOut)
	found := clockedOut
	if namesBus(clockedOut, areas[len(areas)-1]) {
		slices.Reverse(areas) // the likelier one first
	}
	for _, area := range areas {
		if b.isOutOfTime() && !namesBus(clockedOut, area) {
			// An SLE clocks its bits out too, and would pass for a phone card.
			return found, errors.New("there is no time left to find out which memory card this is")
		}
		h, err := b.readHeader(ctx, area)
		answers := err == nil && !isSteady(h)
		switch {
		case answers && area == memcard.TwoWire && h != clockedOut:
			answers, err = b.obeysAddress(ctx, h)
		case err == nil && !answers && isNoPhoneCard:
			answers, err = b.showsCounter(ctx, area)
		}
		if endsSearch(err) {
			return h, err
		}
		if !answers {
			continue
		}
		b.areas = append(b.areas, area)
		if namesBus(h, area) {
			return h, nil
		}
		if isSteady(found) && !isSteady(h) {
			found = h
		}
	}
	return found, nil
}

// findHealthCard looks for the only I2C card whose contents give its size. The
// firmware shows no acknowledgement and sends one address byte, so it cannot
// measure the others.
func (b *bus) findHealthCard(ctx context.Context) error {
	if b.slot.CardType != "" || b.isOutOfTime() {
		return nil
	}
	isHealthCard, err := b.holdsHealthCard(ctx)
	if endsSearch(err) {
		return err
	}
	if isHealthCard {
		b.found = healthCardType
		b.areas = []memcard.Area{healthCardType.Area()}
	}
	return nil
}

func (b *bus) holdsHealthCard(ctx context.Context) (bool, error) {
	if err := b.powerUpAs(ctx, typeI2C); err != nil {
		return false, err
	}
	head := make([]byte, carddata.DirectorySize)
	if err := b.readPiece(ctx, readCommand(0, len(head)), head); err != nil || !carddata.IsHealthCard(head) {
		return false, err
	}
	// A large chip with a copy of such a card takes this for half an address.
	const at = memcard.HeaderSize
	again := make([]byte, len(head)/2)
	err := b.readPiece(ctx, readCommand(at, len(again)), again)
	return err == nil && bytes.HasPrefix(head[at:], again), err
}

// FoundType implements [memcard.TypeFinder].
func (b *bus) FoundType() memcard.Type { return b.found }

// isOutOfTime reports whether a search must end, for a client to hear of it in time.
func (b *bus) isOutOfTime() bool {
	giveUp := b.slot.commands.giveUp
	return b.slot.CardType == "" && !giveUp.IsZero() && time.Until(giveUp) < headerTime
}

// obeysAddress tells a 2-wire chip that gave h from a phone card, which answers any
// read with some of its bits. The power cycle makes that forget the pulse on RST.
func (b *bus) obeysAddress(ctx context.Context, h header) (bool, error) {
	if err := b.powerUpAs(ctx, typeTwoWire); err != nil {
		return false, err
	}
	rest := make([]byte, len(h)-1)
	err := b.readPiece(ctx, readCommand(1, len(rest)), rest)
	return err == nil && slices.Equal(rest, h[1:]), err
}

// showsCounter finds an SLE4442 or SLE4428 whose header reads like an empty line,
// by its try counter and its hidden code.
func (b *bus) showsCounter(ctx context.Context, area memcard.Area) (bool, error) {
	addr := map[memcard.Area]int{memcard.TwoWire: a1Security << 8, memcard.ThreeWire: 0x3FC}[area]
	var shown header
	err := b.readPiece(ctx, readCommand(addr, len(shown)), shown[:])
	return err == nil && !isSteady(shown), err
}

// isSteady reports whether the I/O line never moved.
func isSteady(h header) bool { return h == memcard.NoHeader || h == header{} }

func namesBus(h header, area memcard.Area) bool {
	return h[0]>>4 == map[memcard.Area]byte{memcard.TwoWire: 0xA, memcard.ThreeWire: 0x9}[area]
}

// streamProgram has the interpreter make a synchronous reset and read R3 bytes
// (Appendix B). RST is high only around one CLK pulse, so it cannot write.
var streamProgram = []byte{
	0x61,       // CLR_CLK, which the last read may have left high
	0x31,       // SET_RST
	0x71, 0x61, // SET_CLK, CLR_CLK
	0x21,       // CLR_RST
	0x82,       // next: RDL_R, the first bit as bit 0
	0xF6, 0x08, // MOV @R0,A; INC R0
	0xDB, 0xFB, // DJNZ R3,next
	0x42, // RET_OK
}

// readStream fills p, which is no longer than a phone card.
func (b *bus) readStream(ctx context.Context, p []byte) error {
	command := slices.Concat(
		[]byte{b.slot.code(cmdInterpret), 0x00, insRead, 0x00, 0x00, 0, byte(len(p)), byte(len(streamProgram))}, streamProgram)
	req := request{command: command, publicBytes: len(command), longestReply: 1 + len(p) + 2, silenceLimit: forPowerUp}
	r, err := b.slot.commands.call(ctx, req)
	if err != nil {
		return err
	}
	response, err := hideBadAPDU(b.slot.response(ctx, command[0], r, false))
	if err != nil {
		return err
	}
	return copyRead(p, response)
}
