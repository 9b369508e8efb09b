// Package tda8006 drives the Philips TDA8006 double reader with mask 12, whose
// firmware runs T=0 and T=1. Clause numbers refer to application note AN97074.
//
// The line has no checksum. Damage shows as bad parity, a length that does not
// fit, a gap in the reader's frame numbers, or a missing receipt. Damaged data shows
// only as bad parity, which the system and the adapter must report.
//
// No other driver or capture is known, so all that goes beyond the application
// note is inferred: frames of 265 bytes, cases 1 and 4 under T=1, ATRs without
// TCK, and the frame numbering. The note does not say what becomes of bytes outside
// a frame, and the driver sends some, with wrong parity, to cancel a partial one.
// It works whether the reader ignores them or refuses them, at once or up to
// 100 ms late. If the line loses the end of a command and all of those bytes too,
// the card may run a garbled command once.
package tda8006

import (
	"context"
	"fmt"

	"scardgw/engine"
	"scardgw/internal/fault"
	"scardgw/internal/serialport/wire"
)

const slots = 2

// Voltage is the supply for a card.
type Voltage uint8

// The zero value is 5 V.
const (
	Voltage5 Voltage = iota
	Voltage3
	// VoltageAuto tries 3 V, and then 5 V.
	VoltageAuto
)

// Clock is the frequency for the card in the first slot, after its ATR.
type Clock uint8

// The zero value is 3.68 MHz, the only clock of the second slot.
const (
	Clock368 Clock = iota
	Clock184
	// Clock737 is used only where the card's TA1 and the reader's UART allow it.
	Clock737
)

// Options hold for both slots. The zero value suits most cards.
type Options struct {
	Voltage Voltage
	Clock   Clock
	// MaxBaud is the highest rate to ask a card for, reckoned at the standard
	// clock. At 9600 or less, cards stay at their initial rate.
	MaxBaud int
}

// Reader is an open device. It and its slots take one call at a time.
type Reader struct {
	dialog  dialog
	slots   [slots]slot
	version byte
}

// Open finds the reader on port. The caller closes the port if Open fails.
func Open(ctx context.Context, port wire.Port, opts Options) (*Reader, error) {
	if opts.Voltage > VoltageAuto || opts.Clock > Clock737 {
		return nil, fmt.Errorf("invalid TDA8006 options %+v", opts)
	}
	r := &Reader{dialog: dialog{line: wire.New(port)}}
	for i := range r.slots {
		r.slots[i] = slot{dialog: &r.dialog, index: i, opts: opts}
	}
	alive, err := r.dialog.commandWithRetry(ctx, ctlAlive)
	switch {
	case err != nil:
		return nil, fmt.Errorf("looking for a TDA8006: %w", err)
	case alive.answer == nil:
		return nil, fmt.Errorf("%w: the device does not tell its mask number", fault.ErrWrongReader)
	// The mask number is "coded in decimal" (IV.2.4), which may mean either.
	case alive.answer[0] != 12 && alive.answer[0] != 0x12:
		return nil, fmt.Errorf("%w: the TDA8006 reports mask %02X, not mask 12", fault.ErrWrongReader, alive.answer[0])
	}
	r.version = alive.answer[1]
	return r, nil
}

// Slot returns slot 0, the TDA8006's own, or slot 1, behind the TDA8004.
func (r *Reader) Slot(index int) (engine.Slot, error) {
	if index < 0 || index >= slots {
		return nil, fmt.Errorf("%w: a TDA8006 has slots 1 and 2, not %d", fault.ErrWrongReader, index+1)
	}
	return &r.slots[index], nil
}

func (r *Reader) String() string {
	return fmt.Sprintf("Philips TDA8006 mask 12, version %X.%X", r.version>>4, r.version&0x0F)
}

// Close closes the port. The cards stay as they are.
func (r *Reader) Close() error { return r.dialog.line.Close() }
