//go:build unix

package main

import (
	"os"
	"syscall"
)

// cardSignals take the simulated card out, and put it back.
var cardSignals = []os.Signal{syscall.SIGUSR1, syscall.SIGUSR2}
