package memcard

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"scardgw/internal/carddata"
)

// TypeFinder is a [Bus] that cannot make the probes of detection for every chip,
// and so recognises some cards itself.
type TypeFinder interface {
	// FoundType returns the type that PowerUp has recognised, or zero.
	FoundType() Type
}

// HeaderError means that a memory chip is in the slot, but that its header does
// not say how to drive it. Mostly the header has been overwritten.
type HeaderError struct {
	Header [HeaderSize]byte
	// Likely is the type whose bus the chip answers on, or zero.
	Likely Type
}

func (e *HeaderError) Error() string {
	advice := "name the card with --card-type"
	if e.Likely != "" {
		advice = fmt.Sprintf("it answers like an %[1]s, so use --card-type %[1]s", e.Likely)
	}
	return fmt.Sprintf("a memory card has the header %X, which does not name its bus; %s", e.Header, advice)
}

// Unwrap makes the error an [ErrNoAnswer].
func (*HeaderError) Unwrap() error { return ErrNoAnswer }

// TypeError means that the card does not answer as its named type would.
type TypeError struct {
	Header [HeaderSize]byte
	Named  Type
}

func (e *TypeError) Error() string {
	return fmt.Sprintf("--card-type is %s, but no such chip answers (the header is %X)", e.Named, e.Header)
}

// Unwrap makes the error an [ErrNoAnswer].
func (*TypeError) Unwrap() error { return ErrNoAnswer }

// openAs returns the chip of a type that the operator has named. It reads only
// enough to know that such a chip answers.
func openAs(ctx context.Context, bus Bus, header [HeaderSize]byte, t Type) (chip, error) {
	switch t.Area() {
	case TwoWire:
		return openSLE(ctx, bus, header, &sle4442, t)
	case ThreeWire:
		return openSLE(ctx, bus, header, &sle4428, t)
	case SmallI2C, LargeI2C:
		return openI2C(ctx, bus, t)
	case Stream:
		return openPhone(ctx, bus, header)
	case Gemplus:
		return openGemplus(ctx, bus, header, t)
	}
	return nil, ErrNoAnswer
}

// detect returns the chip that gave this header.
func detect(ctx context.Context, bus Bus, header [HeaderSize]byte) (chip, error) {
	var found chip
	err := ErrNoAnswer
	switch {
	case carddata.IsPhoneCard(header[:]): // first, as its byte 0 can be anything
		return openPhone(ctx, bus, header)
	case header == NoHeader, header[0]>>4 == busI2C:
		found, err = detectI2C(ctx, bus)
	case header[0]>>4 == busTwoWire:
		found, err = detectSLE(ctx, bus, header, &sle4442)
	case header[0]>>4 == busThreeWire:
		found, err = detectSLE(ctx, bus, header, &sle4428)
	}
	if errors.Is(err, ErrNoAnswer) {
		return detectByBus(ctx, bus, header)
	}
	return found, err
}

// detectByBus is for a header that names no bus, or the wrong one. A chip that
// obeys an SLE's read command is left to the operator to name, as other chips
// share that command and differ in those that write. One that only clocks out
// bits is a phone card of an unknown layout.
func detectByBus(ctx context.Context, bus Bus, header [HeaderSize]byte) (chip, error) {
	for _, f := range []*family{&sle4442, &sle4428} {
		switch err := f.answers(ctx, bus, header); {
		case err == nil:
			return nil, &HeaderError{header, f.name}
		case !errors.Is(err, ErrNoAnswer):
			return nil, err
		}
	}
	found, err := openPhone(ctx, bus, header)
	if errors.Is(err, ErrNoAnswer) && !isSteadyLine(header) {
		return nil, &HeaderError{Header: header}
	}
	return found, err
}

// isSteadyLine reports whether the I/O line never moved while the header was read.
func isSteadyLine(header [HeaderSize]byte) bool {
	return header == NoHeader || header == [HeaderSize]byte{}
}

// expectBytes returns [ErrNoAnswer] unless an area holds want at addr. It keeps
// noise from passing for a card.
func expectBytes(ctx context.Context, bus Bus, area Area, addr int, want []byte) error {
	got, err := fetch(ctx, bus, area, addr, len(want))
	if err == nil && !bytes.Equal(got, want) {
		return ErrNoAnswer
	}
	return err
}
