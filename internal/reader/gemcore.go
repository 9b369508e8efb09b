package reader

import (
	"errors"

	"scardgw/config"
	"scardgw/engine"
	"scardgw/internal/reader/gemcore"
)

var gemcoreDriver = driver{[]setting{secondSlot, transport, voltage, cardType, rawCommands}, prepareGemCore}

func prepareGemCore(p *Pool, cfg config.Reader) (Open, error) {
	named, err := gemcore.ParseType(string(cfg.CardType))
	if err != nil {
		return nil, err
	}
	if named != "" && cfg.Voltage == config.Voltage3 {
		return nil, errors.New("card-type: a GemCore reader gives memory cards 5 V, so it cannot go with voltage 3")
	}
	opts := gemcore.Options{
		MaxBaud:   cfg.MaxBaud,
		Transport: map[config.Transport]gemcore.Transport{config.TransportTLP224: gemcore.TLP224}[cfg.Transport],
		Voltage:   map[config.Voltage]gemcore.Voltage{config.Voltage3: gemcore.Voltage3, config.VoltageAuto: gemcore.VoltageAuto}[cfg.Voltage],
	}
	return onPortWithSlot(p, cfg, gemcore.Open, opts, func(r *gemcore.Reader, index int) (engine.Slot, error) {
		return r.SlotWith(index, gemcore.SlotOptions{CardType: named, RawCommands: cfg.RawCommands})
	})
}
