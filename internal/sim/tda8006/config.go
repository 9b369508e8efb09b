package tda8006

import (
	"time"

	"scardgw/internal/sim"
)

// StrayHabit is what the chip does with bytes outside a frame, on which the
// vendor's text is silent.
type StrayHabit uint8

// A host meets these when it cancels a partial frame by bytes with wrong parity.
const (
	// HuntsSilently waits for the next 7E.
	HuntsSilently StrayHabit = iota
	// BlamesNextFrame hunts too, but refuses the next frame for their parity.
	BlamesNextFrame
	// RefusesEach sends an error frame for each byte.
	RefusesEach
	// RefusesAfterSilence drops all until the line is silent, and then sends one.
	RefusesAfterSilence
	// RefusesAfterNextFrame runs the next frame, and sends one in the silence after it.
	RefusesAfterNextFrame
	// TakesAnyHeader takes any five bytes for the start of a frame.
	TakesAnyHeader
)

// Config chooses among the readings of the vendor's text.
type Config struct {
	Stray StrayHabit
	// Silence is how long the habits that wait for silence wait.
	Silence time.Duration
	// ATRWithRateError passes an ATR on behind error X.
	ATRWithRateError bool
	// IgnoresClass accepts a card whose ATR does not allow the supply voltage.
	IgnoresClass bool
}

// Readings names the configurations other than the zero one.
func Readings() map[string]Config {
	return map[string]Config{
		"blames-next-frame":   {Stray: BlamesNextFrame},
		"refuses-each":        {Stray: RefusesEach},
		"refuses-after-5ms":   {Stray: RefusesAfterSilence, Silence: 5 * time.Millisecond},
		"refuses-after-100ms": {Stray: RefusesAfterSilence, Silence: 100 * time.Millisecond},
		"refuses-after-frame": {Stray: RefusesAfterNextFrame, Silence: 100 * time.Millisecond},
		"any-header":          {Stray: TakesAnyHeader},
		"atr-with-rate-error": {ATRWithRateError: true},
		"any-voltage":         {IgnoresClass: true},
	}
}

// takeStray handles a byte that starts no frame.
func (r *Reader) takeStray(b sim.Byte, out *sim.Output) {
	letter := byte('O')
	if isDamaged(b) {
		letter = 'P'
	}
	switch r.cfg.Stray {
	case BlamesNextFrame, RefusesAfterNextFrame:
		r.hadBadStray = r.hadBadStray || isDamaged(b)
	case RefusesEach:
		r.send(out, 0x01, letter)
	case RefusesAfterSilence:
		if b.At.Before(r.strayUntil) { // the error frame for the byte before is not yet due
			out.Cancel()
			r.number--
		}
		r.strayUntil = b.At.Add(r.cfg.Silence)
		out.Delay(r.cfg.Silence)
		r.send(out, 0x01, 'P')
	}
}

func isDamaged(b sim.Byte) bool { return b.Damaged || b.Framing != framing }
