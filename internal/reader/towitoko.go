package reader

import (
	"cmp"
	"errors"
	"slices"

	"scardgw/config"
	"scardgw/engine"
	"scardgw/internal/memcard/towitokobus"
	"scardgw/internal/reader/chipdrive"
	"scardgw/internal/serialport/wire"
	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/sim/catalog"
	simdrive "scardgw/internal/sim/chipdrive"
	"scardgw/towitoko"
)

var (
	simDriver      = driver{[]setting{cardType}, prepareSim}
	towitokoDriver = driver{[]setting{secondSlot, allowModel, cardType}, prepareTowitoko}
)

// prepareSim joins the real CHIPDRIVE driver to a simulated one, in memory.
func prepareSim(_ *Pool, cfg config.Reader) (Open, error) {
	c, err := catalog.Card(cmp.Or(cfg.Argument, catalog.Default), card.Config{})
	if err != nil {
		return nil, err
	}
	line := sim.NewLine(simdrive.New(simdrive.Config{}), sim.Options{SkipSilence: true})
	line.Insert(0, c)
	own := &Pool{OpenPort: func(string) (wire.Port, error) { return line.Open() }}
	cfg.Argument = "the simulator"
	return prepareTowitoko(own, cfg)
}

func prepareTowitoko(p *Pool, cfg config.Reader) (Open, error) {
	opts := chipdrive.Options{MaxBaud: cfg.MaxBaud, CardType: string(cfg.CardType)}
	if _, err := towitokobus.ParseType(opts.CardType); err != nil {
		return nil, err
	}
	for _, name := range cfg.AllowModels {
		model, err := towitoko.ParseModel(name)
		if err != nil {
			return nil, err
		}
		opts.Allow = append(opts.Allow, model)
	}
	if cfg.Slot == 2 && !slices.Contains(opts.Allow, towitoko.Twin) {
		return nil, errors.New("only a twin has slot 2; add --allow-model twin")
	}
	return onPortWithSlot(p, cfg, chipdrive.Open, opts, func(r *chipdrive.Reader, index int) (engine.Slot, error) {
		return engine.AdaptChipdrive(r.Reader, index, opts)
	})
}
