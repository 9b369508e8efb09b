package gemcore

import "time"

// Config chooses among the readings of firmware that the sources leave open. The
// zero value is the firmware that libgempc410 expects.
type Config struct {
	// IgnoresA1 takes only A2 as the address of an SLE4418/28 or an I2C chip.
	IgnoresA1 bool
	// RefusesA1 gives an error for any other A1 than 0 there.
	RefusesA1 bool
	// FirstBitHigh takes the first bit of a GPM or GAM card's byte as bit 7.
	FirstBitHigh bool
	// NoLongForms is the vendor's R1.00, and hands the header FFFFFFFF to the card
	// like any other. R1.21 takes it for itself while a processor card is powered.
	NoLongForms bool
	// LongFormsWhileOff is an R1.00 that has the long forms, whatever the card's state.
	LongFormsWhileOff bool
	// NoInterpreter lacks card type 01.
	NoInterpreter bool
	// ReadLeavesClockHigh ends the interpreter's RDL macros on their rising edge.
	ReadLeavesClockHigh bool
	// OnlyBaseRate refuses every other TA1 than 11. The vendor marks those that
	// work by shading, which its text has lost.
	OnlyBaseRate bool
	// AnyVoltage has a card answer at a voltage that its ATR does not allow.
	AnyVoltage bool
	// KeepsMuteCardOn leaves the power on after a reset that got no answer.
	KeepsMuteCardOn bool
	// Delay is what another program has left by Set Delay, until a power cycle.
	Delay time.Duration
}

// Readings names the configurations other than the zero one.
func Readings() map[string]Config {
	return map[string]Config{
		"ignores-a1":           {IgnoresA1: true},
		"refuses-a1":           {RefusesA1: true},
		"first-bit-high":       {FirstBitHigh: true},
		"no-long-forms":        {NoLongForms: true},
		"long-forms-while-off": {LongFormsWhileOff: true},
		"no-interpreter":       {NoInterpreter: true},
		"clock-left-high":      {ReadLeavesClockHigh: true},
		"only-base-rate":       {OnlyBaseRate: true},
		"any-voltage":          {AnyVoltage: true},
		"keeps-mute-card-on":   {KeepsMuteCardOn: true},
		"delay":                {Delay: 255 * time.Millisecond},
	}
}

// release is the firmware's number, as its version strings give it.
func (c Config) release() string {
	if c.NoLongForms || c.LongFormsWhileOff {
		return "R1.00"
	}
	return "R1.21"
}
