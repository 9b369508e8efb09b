package reader

import (
	"cmp"
	"context"
	"errors"
	"strings"

	"scardgw/config"
	"scardgw/engine"
	"scardgw/internal/memcard"
	"scardgw/internal/reader/parport"
	"scardgw/internal/sim/card"
	"scardgw/internal/sim/catalog"
	simport "scardgw/internal/sim/parport"
)

var parportDriver = driver{takes: []setting{cardType, cardSwitch}, prepare: prepareParport}

func prepareParport(_ *Pool, cfg config.Reader) (Open, error) {
	named, err := memcard.ParseType(string(cfg.CardType), parport.Areas...)
	if err != nil {
		return nil, err
	}
	opts := parport.Options{Name: cfg.Argument, CardType: named, CardClosesSwitch: cfg.CardSwitch == config.SwitchCloses}
	switch device, cardName, _ := strings.Cut(cfg.Argument, ":"); {
	case strings.EqualFold(device, "sim"):
		return prepareSimParport(cardName, opts)
	case cfg.Argument == "":
		return nil, errors.New("parport needs a device, as in parport:/dev/parport0, or parport:sim:CARD")
	}
	return func(context.Context) (engine.Reader, error) {
		port, err := parport.OpenPort(cfg.Argument)
		if err != nil {
			return nil, err
		}
		return parport.Open(port, opts)
	}, parport.CheckSystem()
}

// prepareSimParport joins the real driver, at its real pace, to a simulated circuit.
func prepareSimParport(cardName string, opts parport.Options) (Open, error) {
	c, err := catalog.Card(cmp.Or(cardName, string(memcard.SLE4442)), card.Config{})
	if err != nil {
		return nil, err
	}
	circuit := simport.New(simport.Config{CardClosesSwitch: opts.CardClosesSwitch})
	circuit.Insert(0, c)
	opts.Name = "the simulator"
	return func(context.Context) (engine.Reader, error) { return parport.Open(circuit, opts) }, nil
}
