package chipdrive

import "time"

// The identity bytes of the models.
const (
	Micro        = 0x61
	Extern       = 0x84
	Twin         = 0x88
	Intern       = 0x90
	KartenZwerg  = 0x80
	KartenZwerg2 = 0x64
)

// RateHabit is how a reader takes the command for a higher rate.
type RateHabit uint8

// The sources give the highest rate as 115200, 57600 and 9600.
const (
	RateFollows   RateHabit = iota
	RateIgnores             // no acknowledgement
	RateAcksOnly            // it acknowledges, and stays at its rate
	RateUpTo57600           // it ignores only 115200
)

// InverseHabit is what becomes of an inverse card's ATR at even parity.
type InverseHabit uint8

// At odd parity it always arrives, raw.
const (
	InverseGarbled InverseHabit = iota // each byte has a parity error
	InverseSilent
	InverseRaw
)

// AckHabit is the parity at which a reader acknowledges the parity command.
type AckHabit uint8

// The drivers of others never look at it.
const (
	AckAtEven AckHabit = iota
	AckAtNew
	AckAtOld
)

// Config describes a reader, and how cards behave in it where the sources leave
// that open. The zero value is a CHIPDRIVE micro.
type Config struct {
	Model     byte
	Rate      RateHabit
	Inverse   InverseHabit
	ParityAck AckHabit

	// Zwerg2At8E2 gives a KartenZwerg II the micro's framing, and not 8N1.
	Zwerg2At8E2 bool
	// NeedsSecondReset leaves a card mute at its first reset after power-on.
	NeedsSecondReset bool
	// ResetTime passes before the ATR, and the reader ignores the line meanwhile.
	ResetTime time.Duration
	// LosesFirstWrite drops the first I2C write after power-on.
	LosesFirstWrite bool
	// SplitsAtPage writes a large I2C chip in pages of 16 bytes. Otherwise a command
	// is one write, which rolls over at the end of the chip's page.
	SplitsAtPage bool
	// AcksBeforeWritten acknowledges an I2C write while the chip is still
	// programming it, and so refuses its address.
	AcksBeforeWritten bool
	// HeaderOnly has a 2-wire chip give four bytes after a reset, and then FF.
	HeaderOnly bool
}

// Readings names the ways in which a real reader may differ from the zero Config.
func Readings() map[string]Config {
	return map[string]Config{
		"ack-at-new-parity": {ParityAck: AckAtNew},
		"ack-at-old-parity": {ParityAck: AckAtOld},
		"inverse-silent":    {Inverse: InverseSilent},
		"inverse-raw":       {Inverse: InverseRaw},
		"rate-ignored":      {Rate: RateIgnores},
		"rate-not-kept":     {Rate: RateAcksOnly},
		"rate-up-to-57600":  {Rate: RateUpTo57600},
		"kartenzwerg2-8e2":  {Zwerg2At8E2: true},
		"second-reset":      {NeedsSecondReset: true},
		"late-atr":          {ResetTime: 300 * time.Millisecond},
		"first-write-lost":  {LosesFirstWrite: true},
		"split-at-page":     {SplitsAtPage: true},
		"busy-after-write":  {AcksBeforeWritten: true},
		"header-only":       {HeaderOnly: true},
	}
}
