package reader

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"scardgw/config"
	"scardgw/engine"
	"scardgw/internal/reader/chipdrive"
	"scardgw/internal/reader/gemcore"
	"scardgw/internal/reader/pcsc"
	"scardgw/internal/reader/tda8006"
	"scardgw/internal/reader/wire"
	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/sim/catalog"
	simdrive "scardgw/internal/sim/chipdrive"
	"scardgw/towitoko"
)

// driver is one kind of reader.
type driver struct {
	// takes lists the driver-specific settings that apply.
	takes []setting
	// prepare checks the settings, and opens nothing yet.
	prepare func(*Pool, config.Reader) (Open, error)
}

var drivers = map[string]driver{
	"sim":      {nil, prepareSim},
	"towitoko": {[]setting{secondSlot, allowModel}, prepareTowitoko},
	"gemcore":  {[]setting{secondSlot, transport, voltage}, prepareGemCore},
	"tda8006":  {[]setting{secondSlot, voltage, clock}, prepareTDA8006},
	"pcsc":     {nil, preparePCSC},
}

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
	opts := chipdrive.Options{MaxBaud: cfg.MaxBaud}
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
	return onPort(p, cfg, chipdrive.Open, opts)
}

func prepareGemCore(p *Pool, cfg config.Reader) (Open, error) {
	return onPort(p, cfg, gemcore.Open, gemcore.Options{
		MaxBaud:   cfg.MaxBaud,
		Transport: map[config.Transport]gemcore.Transport{config.TransportTLP224: gemcore.TLP224}[cfg.Transport],
		Voltage:   map[config.Voltage]gemcore.Voltage{config.Voltage3: gemcore.Voltage3, config.VoltageAuto: gemcore.VoltageAuto}[cfg.Voltage],
	})
}

func prepareTDA8006(p *Pool, cfg config.Reader) (Open, error) {
	return onPort(p, cfg, tda8006.Open, tda8006.Options{
		MaxBaud: cfg.MaxBaud,
		Clock:   map[config.Clock]tda8006.Clock{config.Clock184: tda8006.Clock184, config.Clock737: tda8006.Clock737}[cfg.Clock],
		Voltage: map[config.Voltage]tda8006.Voltage{config.Voltage3: tda8006.Voltage3, config.VoltageAuto: tda8006.VoltageAuto}[cfg.Voltage],
	})
}

func preparePCSC(_ *Pool, cfg config.Reader) (Open, error) {
	return func(ctx context.Context) (engine.Reader, error) {
		return pcsc.Open(ctx, pcsc.Options{Name: cfg.Argument})
	}, pcsc.CheckSystem()
}
