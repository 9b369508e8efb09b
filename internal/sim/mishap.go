package sim

import (
	"math/rand/v2"
	"slices"
)

// Direction is which way a message travels.
type Direction uint8

// A message is one Write of the host, or one Send of the reader.
const (
	ToReader Direction = iota
	ToHost
)

// FaultKind is what befalls a message.
type FaultKind uint8

// The faults of a line. Those of a card are in package card.
const (
	NoFault FaultKind = iota
	Corrupt           // one bit flips, which parity shows if the line has it
	Lose              // nothing arrives
	Cut               // the end is lost
	Repeat            // it arrives twice
	Remove            // it arrives, and then the card in slot 0 is pulled out
)

// Fault is one mishap.
type Fault struct {
	Kind FaultKind
	At   int   // the byte to corrupt, or the first to lose; taken modulo the length
	Bit  uint8 // the bit to flip
}

// Faults is asked once for each message, with the line locked.
type Faults func(dir Direction, message []byte) Fault

// RandomFaults hits each message with the given probability.
func RandomFaults(seed uint64, probability float64, kinds ...FaultKind) Faults {
	rng := rand.New(rand.NewPCG(seed, 0))
	return func(_ Direction, message []byte) Fault {
		if len(kinds) == 0 || rng.Float64() >= probability {
			return Fault{}
		}
		return Fault{Kind: kinds[rng.IntN(len(kinds))], At: rng.IntN(len(message)), Bit: uint8(rng.IntN(8))}
	}
}

// apply returns what arrives of a message, and the index of a flipped byte or -1.
func (f Fault) apply(message []byte) (arrives []byte, flipped int) {
	at := f.At % len(message)
	switch f.Kind {
	case Corrupt:
		message = slices.Clone(message)
		message[at] ^= 1 << (f.Bit % 8)
		return message, at
	case Lose:
		return nil, -1
	case Cut:
		return message[:at], -1
	case Repeat:
		return slices.Repeat(message, 2), -1
	}
	return message, -1
}
