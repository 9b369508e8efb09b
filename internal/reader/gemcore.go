package reader

import (
	"scardgw/config"
	"scardgw/internal/reader/gemcore"
)

var gemcoreDriver = driver{[]setting{secondSlot, transport, voltage}, prepareGemCore}

func prepareGemCore(p *Pool, cfg config.Reader) (Open, error) {
	return onPort(p, cfg, gemcore.Open, gemcore.Options{
		MaxBaud:   cfg.MaxBaud,
		Transport: map[config.Transport]gemcore.Transport{config.TransportTLP224: gemcore.TLP224}[cfg.Transport],
		Voltage:   map[config.Voltage]gemcore.Voltage{config.Voltage3: gemcore.Voltage3, config.VoltageAuto: gemcore.VoltageAuto}[cfg.Voltage],
	})
}
