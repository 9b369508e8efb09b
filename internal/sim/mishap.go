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

// MishapKind is what befalls a message.
type MishapKind uint8

// The mishaps of a line. Those of a card are in package card.
const (
	NoMishap MishapKind = iota
	Corrupt             // one bit flips, which parity shows if the line has it
	Lose                // nothing arrives
	Truncate            // the end is lost
	Repeat              // it arrives twice
	PullCard            // it arrives, and then the card in slot 0 is pulled out
)

// Mishap is an injected failure of one message.
type Mishap struct {
	Kind MishapKind
	At   int   // the byte to corrupt, or the first to lose; taken modulo the length
	Bit  uint8 // the bit to flip
}

// Mishaps is asked once for each message, with the line locked.
type Mishaps func(dir Direction, message []byte) Mishap

// RandomMishaps hits each message with the given probability.
func RandomMishaps(seed uint64, probability float64, kinds ...MishapKind) Mishaps {
	rng := rand.New(rand.NewPCG(seed, 0))
	return func(_ Direction, message []byte) Mishap {
		if len(kinds) == 0 || rng.Float64() >= probability {
			return Mishap{}
		}
		return Mishap{Kind: kinds[rng.IntN(len(kinds))], At: rng.IntN(len(message)), Bit: uint8(rng.IntN(8))}
	}
}

// apply returns what arrives of a message, and the index of a flipped byte or -1.
func (m Mishap) apply(message []byte) (arrives []byte, flipped int) {
	at := m.At % len(message)
	switch m.Kind {
	case Corrupt:
		message = slices.Clone(message)
		message[at] ^= 1 << (m.Bit % 8)
		return message, at
	case Lose:
		return nil, -1
	case Truncate:
		return message[:at], -1
	case Repeat:
		return slices.Repeat(message, 2), -1
	}
	return message, -1
}
