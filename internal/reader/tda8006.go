package reader

import (
	"scardgw/config"
	"scardgw/internal/reader/tda8006"
)

var tda8006Driver = driver{[]setting{secondSlot, voltage, clock}, prepareTDA8006}

func prepareTDA8006(p *Pool, cfg config.Reader) (Open, error) {
	return onPort(p, cfg, tda8006.Open, tda8006.Options{
		MaxBaud: cfg.MaxBaud,
		Clock:   map[config.Clock]tda8006.Clock{config.Clock184: tda8006.Clock184, config.Clock737: tda8006.Clock737}[cfg.Clock],
		Voltage: map[config.Voltage]tda8006.Voltage{config.Voltage3: tda8006.Voltage3, config.VoltageAuto: tda8006.VoltageAuto}[cfg.Voltage],
	})
}
