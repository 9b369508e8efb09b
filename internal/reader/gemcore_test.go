package reader_test

import (
	"maps"
	"slices"

	"scardgw/config"
	"scardgw/internal/sim"
	"scardgw/internal/sim/gemcore"
)

func gemcoreKind(name string, cfg config.Reader, reading gemcore.Config) kind {
	cfg.Driver = "gemcore"
	return kind{
		name: name, cfg: cfg, attach: onSerial(func() sim.Reader { return gemcore.New(reading) }),
		takesProcessor: true, takesMemory: true, twoSlots: true,
		lacksLongData: reading.NoLongForms, reachesOnePage: reading.IgnoresA1 || reading.RefusesA1,
	}
}

func init() {
	tlp := config.Reader{Transport: config.TransportTLP224}
	readings := gemcore.Readings()
	kinds = append(kinds,
		gemcoreKind("GemCore", config.Reader{}, gemcore.Config{}),
		gemcoreKind("GemCore, fast", config.Reader{MaxBaud: 115200}, gemcore.Config{}),
		gemcoreKind("GemCore, fast, only-base-rate", config.Reader{MaxBaud: 115200}, readings["only-base-rate"]),
		gemcoreKind("GemCore, TLP224", tlp, gemcore.Config{}),
		gemcoreKind("GemCore, TLP224, delay", tlp, readings["delay"]),
	)
	for _, name := range slices.Sorted(maps.Keys(readings)) {
		kinds = append(kinds, gemcoreKind("GemCore, "+name, config.Reader{}, readings[name]))
	}
}
