package main

import (
	"os"
	"runtime/debug"

	"scardgw/config"
	"scardgw/internal/printer"
)

// limitMemory has Go collect garbage early while the print queues are full. It
// would otherwise let the heap grow to twice their size. The limit is a soft one.
func limitMemory(cfg config.Config) {
	const base, perConnection, perReader = 12 << 20, 96 << 10, 256 << 10
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(printer.MaxMemory + base + perConnection*int64(cfg.MaxConnections) + perReader*int64(len(cfg.Readers)))
	}
}
