package main

import "os"

// cardSignals is empty, as the simulator has no pseudo-terminal here.
var cardSignals []os.Signal
