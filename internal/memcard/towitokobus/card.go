// Package towitokobus joins a slot of a Towitoko reader to package memcard.
package towitokobus

import (
	"context"
	"errors"
	"strings"

	"scardgw/internal/activation"
	"scardgw/internal/iso7816"
	"scardgw/internal/memcard"
	"scardgw/towitoko"
)

// ParseType reads the name of a card type, and refuses one that these readers
// cannot drive.
func ParseType(name string) (memcard.Type, error) {
	return memcard.ParseType(strings.ToLower(name), memcard.TwoWire, memcard.ThreeWire, memcard.SmallI2C, memcard.LargeI2C, memcard.Stream)
}

// Options describe a [Card].
type Options struct {
	Type    memcard.Type // zero has the card detected
	MaxBaud int
	// CyclePower leaves the card on, after long enough without power. It is the
	// caller's, who knows how long the card has been off already.
	CyclePower func(context.Context) error
}

// Card is the memory card in a slot. Once it has answered, the line to the reader
// goes to the highest rate allowed: the reader clocks the chip itself, so the
// card has no say in that.
type Card struct {
	*memcard.Card
	slot          *towitoko.Slot
	rate          int
	isRateRefused bool // while this card has been in
}

// New returns the card in slot.
func New(slot *towitoko.Slot, opts Options) *Card {
	c := &Card{Card: memcard.NewTyped(bus{slot, opts.CyclePower}, opts.Type), slot: slot, rate: iso7816.BaseRate}
	for _, rate := range slot.Rates() {
		if rate <= opts.MaxBaud {
			c.rate = rate
		}
	}
	return c
}

// Reset is [memcard.Card.Reset].
func (c *Card) Reset(ctx context.Context) ([]byte, error) {
	c.isRateRefused = false
	return c.resetAndRaiseRate(ctx, c.Card.Reset)
}

// ResetSame is [memcard.Card.ResetSame].
func (c *Card) ResetSame(ctx context.Context) ([]byte, error) {
	return c.resetAndRaiseRate(ctx, c.Card.ResetSame)
}

func (c *Card) resetAndRaiseRate(ctx context.Context, reset func(context.Context) ([]byte, error)) ([]byte, error) {
	header, err := reset(ctx)
	if err != nil || c.rate == iso7816.BaseRate || c.isRateRefused {
		return header, err
	}
	switch err := c.slot.SetRate(ctx, c.rate); {
	case errors.Is(err, towitoko.ErrUnreachable), err != nil && ctx.Err() != nil:
		return nil, err
	case err != nil:
		c.isRateRefused = true
		activation.WarnBaseRate(ctx, err)
	}
	return header, nil
}
