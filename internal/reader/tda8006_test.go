package reader_test

import (
	"scardgw/config"
	"scardgw/internal/sim"
	"scardgw/internal/sim/tda8006"
)

func init() {
	add := func(name string, cfg config.Reader) {
		cfg.Driver = "tda8006"
		kinds = append(kinds, kind{
			name: name, cfg: cfg, attach: onSerial(func() sim.Reader { return tda8006.New(tda8006.Config{}) }),
			takesProcessor: true, twoSlots: true, checksLcInT1: true,
		})
	}
	add("TDA8006", config.Reader{})
	add("TDA8006, fast", config.Reader{MaxBaud: 115200})
}
