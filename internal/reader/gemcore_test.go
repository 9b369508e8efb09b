package reader_test

import (
	"scardgw/config"
	"scardgw/internal/sim"
	"scardgw/internal/sim/gemcore"
)

func init() {
	add := func(name string, cfg config.Reader) {
		cfg.Driver = "gemcore"
		kinds = append(kinds, kind{
			name: name, cfg: cfg, attach: onSerial(func() sim.Reader { return gemcore.New(gemcore.Config{}) }),
			takesProcessor: true, takesMemory: true, twoSlots: true,
		})
	}
	add("GemCore", config.Reader{})
	add("GemCore, fast", config.Reader{MaxBaud: 115200})
	add("GemCore, TLP224", config.Reader{Transport: config.TransportTLP224})
}
