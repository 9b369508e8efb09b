package config_test

import (
	"fmt"
	"log"

	"github.com/spf13/pflag"

	"scardgw/config"
)

func Example() {
	flags := pflag.NewFlagSet("serve", pflag.ExitOnError)
	config.AddFlags(flags)
	if err := flags.Parse([]string{"--reader", "towitoko:/dev/ttyUSB0", "--listen", ":6101", "--allow", "192.168.1.0/24"}); err != nil {
		log.Fatal(err)
	}
	cfg, err := config.Load(flags)
	if err != nil {
		log.Fatal(err)
	}
	for _, r := range cfg.Readers {
		fmt.Println(r.Name, r.Driver, r.Argument, r.Listen, r.Allow, r.BusyTimeout)
	}
	// Output: default towitoko /dev/ttyUSB0 [:6101] [192.168.1.0/24] 3s
}
