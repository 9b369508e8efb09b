package reader_test

import (
	"maps"
	"slices"

	"scardgw/config"
	"scardgw/internal/sim"
	"scardgw/internal/sim/tda8006"
)

func tda8006Kind(name string, cfg config.Reader, reading tda8006.Config) kind {
	cfg.Driver = "tda8006"
	return kind{
		name: name, cfg: cfg, attach: onSerial(func() sim.Reader { return tda8006.New(reading) }),
		takesProcessor: true, twoSlots: true, checksLcInT1: true,
	}
}

func init() {
	kinds = append(kinds,
		tda8006Kind("TDA8006", config.Reader{}, tda8006.Config{}),
		tda8006Kind("TDA8006, fast", config.Reader{MaxBaud: 115200}, tda8006.Config{}),
	)
	readings := tda8006.Readings()
	for _, name := range slices.Sorted(maps.Keys(readings)) {
		kinds = append(kinds, tda8006Kind("TDA8006, "+name, config.Reader{}, readings[name]))
	}
}
