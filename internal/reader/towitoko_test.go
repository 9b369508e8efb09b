package reader_test

import (
	"scardgw/config"
	"scardgw/internal/sim"
	"scardgw/internal/sim/chipdrive"
)

func init() {
	add := func(name string, cfg config.Reader, device chipdrive.Config) {
		cfg.Driver = "towitoko"
		kinds = append(kinds, kind{
			name: name, cfg: cfg, attach: onSerial(func() sim.Reader { return chipdrive.New(device) }),
			takesProcessor: true, takesMemory: true, twoSlots: device.Model == chipdrive.Twin,
		})
	}
	add("micro", config.Reader{}, chipdrive.Config{})
	add("micro, fast", config.Reader{MaxBaud: 115200}, chipdrive.Config{})
	for name, model := range map[string]byte{"extern": chipdrive.Extern, "intern": chipdrive.Intern, "twin": chipdrive.Twin} {
		add(name, config.Reader{AllowModels: []string{name}}, chipdrive.Config{Model: model})
	}
}
