package chipdrive

import (
	"scardgw/engine"
	"scardgw/towitoko"
)

func memoryCard(*towitoko.Slot) engine.MemoryCard { return nil }
