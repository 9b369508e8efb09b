package chipdrive

import "scardgw/internal/sim"

// memory is a slot's state for memory cards. A power-off zeroes it.
type memory struct{}

func (*memory) statusBits() byte { return 0 }

// memoryLength is length for the memory-card commands.
func (*Reader) memoryLength([]byte) int { return -1 }

// runMemory is run for the memory-card commands.
func (*Reader) runMemory(*slot, []byte, sim.Byte, *sim.Output) bool { return false }
