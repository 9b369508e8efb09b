package main

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"scardgw/internal/sim/chipdrive"
	"scardgw/internal/sim/gemcore"
	"scardgw/internal/sim/tda8006"
)

// readingsHelp lists the values of --reading.
func readingsHelp() string {
	const width = 78
	help := "The readers' documents leave some behaviour open. --reading chooses another\nplausible answer:"
	add := func(reader string, names []string) {
		line := "  " + reader + ":"
		for _, name := range names {
			if len(line)+len(name) >= width {
				help, line = help+"\n"+line, "   "
			}
			line += " " + name
		}
		help += "\n" + line
	}
	add("towitoko", readingNames(chipdrive.Readings()))
	add("gemcore", readingNames(gemcore.Readings()))
	add("tda8006", readingNames(tda8006.Readings()))
	return help
}

func readingNames[Config any](readings map[string]Config) []string {
	return slices.Sorted(maps.Keys(readings))
}

// chooseReading returns the named reading, or without a name the zero Config.
func chooseReading[Config any](readings map[string]Config, name string) (Config, error) {
	cfg, ok := readings[strings.ToLower(name)]
	if !ok && name != "" {
		return cfg, fmt.Errorf("--reading: this reader has no %q; it has %s", name, strings.Join(readingNames(readings), ", "))
	}
	return cfg, nil
}
