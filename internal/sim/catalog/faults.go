package catalog

import (
	"fmt"
	"math/rand/v2"
	"strings"

	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
)

// FaultNames lists the faults that [Faults] knows.
const FaultNames = "corrupt, lose, cut, repeat, mute, remove"

// Faults returns seeded faults for a line and for a processor card. Each message
// on the line, and each command to the card, is hit with the given probability.
func Faults(names []string, probability float64, seed uint64) (sim.Mishaps, func(apdu []byte) card.Mishap, error) {
	if !(probability >= 0 && probability <= 1) {
		return nil, nil, fmt.Errorf("a fault rate of %v is not between 0 and 1", probability)
	}
	var ofLine []sim.MishapKind
	var ofCard []card.Mishap
	for _, name := range names {
		switch strings.ToLower(strings.TrimSpace(name)) {
		case "corrupt":
			ofLine = append(ofLine, sim.Corrupt)
		case "lose":
			ofLine = append(ofLine, sim.Lose)
		case "cut":
			ofLine = append(ofLine, sim.Truncate)
		case "repeat":
			ofLine = append(ofLine, sim.Repeat)
		case "mute":
			ofCard = append(ofCard, card.MuteBefore, card.MuteAfter)
		case "remove":
			ofCard = append(ofCard, card.PulledBefore, card.PulledAfter)
		default:
			return nil, nil, fmt.Errorf("unknown fault %q; the faults are %s", name, FaultNames)
		}
	}
	rng := rand.New(rand.NewPCG(seed, 1))
	return sim.RandomMishaps(seed, probability, ofLine...), func([]byte) card.Mishap {
		if len(ofCard) == 0 || rng.Float64() >= probability {
			return card.NoMishap
		}
		return ofCard[rng.IntN(len(ofCard))]
	}, nil
}
