package reader

import (
	"scardgw/config"
)

// driver is one kind of reader.
type driver struct {
	// takes lists the driver-specific settings that apply.
	takes []setting
	// prepare checks the settings, and opens nothing yet.
	prepare func(*Pool, config.Reader) (Open, error)
}

var drivers = map[string]driver{
	"sim":      simDriver,
	"towitoko": towitokoDriver,
	"gemcore":  gemcoreDriver,
	"tda8006":  tda8006Driver,
	"parport":  parportDriver,
	"pcsc":     pcscDriver,
}
