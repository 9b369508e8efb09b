// Package catalog names the ready-made simulated cards, for the command line.
package catalog

import (
	"fmt"
	"slices"
	"strings"

	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/sim/chip"
)

// Names of cards that other packages refer to.
const (
	Default = "t1"
	None    = "none"
)

// Names lists the cards.
func Names() []string { return slices.Concat([]string{Default, "t0", None}, chip.Names()) }

// Card returns a new card, or nil for [None]. A processor card has the habits
// in base, and its ATR too if base has one.
func Card(name string, base card.Config) (sim.Card, error) {
	processor := func(atr []byte) (sim.Card, error) {
		if base.ATR == nil {
			base.ATR = atr
		}
		base.WarmATR = card.NegotiableATR(base.ATR)
		return card.New(base), nil
	}
	name = strings.ToLower(name)
	switch name {
	case Default:
		return processor(card.ZebraATR())
	case "t0":
		return processor(card.PlainT0ATR())
	case None:
		return nil, nil
	}
	if c, ok := chip.Named(name); ok {
		return c, nil
	}
	return nil, fmt.Errorf("unknown simulated card %q; the cards are %s", name, strings.Join(Names(), ", "))
}
