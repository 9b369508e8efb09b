package towitoko

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"scardgw/internal/activation"
	"scardgw/internal/serialport/wire"
)

const (
	baseRate         = 9600
	lengthPrefixRate = 115200 // here each command starts with its length
	rateSwitchTime   = 150 * time.Millisecond
)

// rate is a line speed and the two bytes that select it. The vendor's text has
// none of this; libtowitoko and OpenCT agree on the table.
type rate struct {
	bps  int
	q, r byte
}

var rates = []rate{
	{baseRate, 0x0B, 0x02}, {14400, 0x07, 0x01}, {19200, 0x05, 0x02}, {28800, 0x03, 0x00},
	{38400, 0x02, 0x00}, {57600, 0x01, 0x00}, {115200, 0x80, 0x00},
}

func parityCommand(odd bool) []byte {
	if odd {
		return []byte{0x6F, 0x80, 0x6A, 0x0F}
	}
	return []byte{0x6F, 0x40, 0x6A, 0x0F}
}

func (r *Reader) restoreEvenParity(ctx context.Context) error {
	return r.setParity(ctx, r.oddSlot, false)
}

// setParity switches a slot and the port. Both commands go out at even parity.
// Nothing says whether a twin's slots share a parity, so at most one is odd.
func (r *Reader) setParity(ctx context.Context, slot byte, odd bool) error {
	if slot != r.oddSlot {
		if err := r.restoreEvenParity(ctx); err != nil {
			return err
		}
		r.oddSlot = slot
	}
	if odd == r.odd || r.wiring.noParity {
		return nil
	}
	if r.owesTurnByte {
		r.owesTurnByte = false
		if err := r.line.Write([]byte{turnByte}); err != nil {
			return err
		}
	}
	if err := r.line.SetMode(r.wiring.mode(r.rate, false)); err != nil {
		return err
	}
	if _, err := r.exchangeWithRetry(ctx, slot, parityCommand(odd), 0); err != nil {
		return fmt.Errorf("setting the parity: %w", err)
	}
	return r.setPort(ctx, lineState{wiring: r.wiring, rate: r.rate, odd: odd})
}

// setRate switches reader and port. If the error does not wrap ErrUnreachable,
// both are still at the old rate.
func (r *Reader) setRate(ctx context.Context, bps int) error {
	if bps == r.rate {
		return nil
	}
	i := slices.IndexFunc(rates, func(r rate) bool { return r.bps == bps })
	if i < 0 || r.wiring.noParity {
		return fmt.Errorf("a %s has no rate of %d bps", r.model, bps)
	}
	if err := r.restoreEvenParity(ctx); err != nil {
		return err
	}
	// The port first: a reader at a rate that the port lacks would be lost.
	old := r.rate
	refused := r.line.SetMode(r.wiring.mode(bps, false))
	if err := r.line.SetMode(r.wiring.mode(old, false)); err != nil {
		return err
	}
	if refused != nil {
		return fmt.Errorf("the serial port will not run at %d bps", bps)
	}
	for try := 0; try < 2 && r.rate != bps; try++ {
		if err := r.tryRate(ctx, rates[i]); err != nil {
			return fmt.Errorf("switching to %d bps: %w", bps, err)
		}
	}
	switch {
	case r.rate == bps:
		return nil
	case bps == baseRate: // no card can be reset
		return fmt.Errorf("%w: the reader is stuck at %d bps", ErrUnreachable, old)
	}
	return fmt.Errorf("the reader will not switch to %d bps", bps)
}

// tryRate asks for a rate, and then finds out where the reader is: it may have
// followed though its acknowledgement was lost, or the other way round.
func (r *Reader) tryRate(ctx context.Context, to rate) error {
	ctx = activation.WithGiveUp(ctx, time.Time{}) // silence is how a reader refuses
	likely, other := to.bps, r.rate
	_, err := r.exchange(ctx, 0, []byte{0x6E, to.q, to.q ^ 0x5D, to.r, 0x08}, 0)
	switch {
	case errors.Is(err, errNoReply):
		likely, other = other, likely
	case err != nil:
		return err
	}
	if err := r.line.SetMode(r.wiring.mode(to.bps, false)); err != nil {
		return err
	}
	if err := wire.Sleep(ctx, rateSwitchTime); err != nil {
		return err
	}
	for _, bps := range []int{likely, other, likely, other} {
		err = r.probe(ctx, lineState{wiring: r.wiring, rate: bps})
		if !errors.Is(err, errNoReply) {
			break
		}
	}
	return err
}
