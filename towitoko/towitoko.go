// Package towitoko drives Towitoko's serial CHIPDRIVE and KartenZwerg readers.
//
// These readers pass bytes to a processor card and leave its protocol to the
// host. The package knows the reader's commands and checksum, and nothing of
// T=0 or T=1. It has been checked against the vendor's protocol description and
// a simulator, but never against a physical reader.
//
// The identity command and the table of rates are not in the vendor's text;
// libtowitoko and OpenCT agree on them. The framing above 9600 bps has one source,
// libtowitoko. Where the sources leave a point open, the driver works either way:
// a reader may refuse a rate, acknowledge the parity command at either parity, or
// take 400 ms over a reset, and a KartenZwerg II may use 8N1 or 8E2.
//
// Every wait has 40 ms added for USB adapters, which deliver in bursts, and counts
// from when the last byte written has left the port.
package towitoko

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"go.bug.st/serial"

	"scardgw/internal/fault"
	"scardgw/internal/serialport/wire"
)

// Port is the part of [serial.Port] that the driver uses. DTR must be high,
// because it powers the reader.
type Port interface {
	io.ReadWriteCloser
	SetMode(mode *serial.Mode) error
	SetReadTimeout(timeout time.Duration) error
	SetRTS(high bool) error
}

var (
	// ErrWrongReader means that the reader's model is not allowed.
	ErrWrongReader = fault.ErrWrongReader
	// ErrUnreachable means that the port or the reader has failed. Close the
	// reader and open it again.
	ErrUnreachable = fault.ErrUnreachable
)

// powerUpTime is what a reader gets after its modem lines have changed.
const powerUpTime = 60 * time.Millisecond

// Reader is one device. It and its slots are for one goroutine at a time.
type Reader struct {
	line     *wire.Line
	model    Model
	firmware byte
	slots    [2]Slot
	// wasSilent says that the last command got no reply at all.
	wasSilent bool

	// The state of the line, which the slots of a twin share.
	wiring       wiring
	rate         int
	odd          bool
	oddSlot      byte // the slot that was last told a parity
	owesTurnByte bool // a lone F8 is due
}

// Open finds the reader on port, also at a rate or parity that an earlier
// program left it at. It accepts a CHIPDRIVE micro, and the models in allow.
// If it fails, the port stays open.
func Open(ctx context.Context, port Port, allow ...Model) (*Reader, error) {
	r := &Reader{line: wire.New(port)}
	for i := range r.slots {
		r.slots[i] = Slot{reader: r, number: byte(i), rate: baseRate}
	}
	if err := r.find(ctx, allow); err != nil {
		return nil, err
	}
	if r.model != Micro && !slices.Contains(allow, r.model) {
		return nil, fmt.Errorf("%w: found a %s, which is not among the allowed models", ErrWrongReader, r.model)
	}
	// A model may answer at settings that are not its own. The sources differ on
	// those of the KartenZwerg II, so it keeps the framing at which it answered.
	own := r.model.wiring()
	if r.model == KartenZwerg2 {
		own.noParity = r.wiring.noParity
	}
	if err := r.setPort(ctx, lineState{wiring: own, rate: r.rate}); err != nil {
		return nil, err
	}
	if err := r.setRate(ctx, baseRate); err != nil {
		return nil, err
	}
	return r, nil
}

// lineState is a state in which a reader may be.
type lineState struct {
	wiring       wiring
	rate         int
	odd          bool
	owesTurnByte bool
}

// statesToTry lists the states to try, likely ones first. The usual ones recur, so
// that a reader plugged in during the search is found within two seconds.
func statesToTry(allow []Model) []lineState {
	usual := []lineState{{rate: baseRate}}
	for _, m := range allow {
		if g := (lineState{wiring: m.wiring(), rate: baseRate}); !slices.Contains(usual, g) {
			usual = append(usual, g)
		}
	}
	faster := func(owesTurnByte bool) (list []lineState) {
		for _, g := range usual {
			for _, r := range slices.Backward(rates[1:]) {
				if !g.wiring.noParity {
					list = append(list, lineState{wiring: g.wiring, rate: r.bps, owesTurnByte: owesTurnByte})
				}
			}
		}
		return list
	}
	// Models that are not allowed are looked for too, to be named in the error.
	others := []lineState{{wiring: Twin.wiring(), rate: baseRate}, {wiring: KartenZwerg.wiring(), rate: baseRate}, {rate: baseRate, odd: true}}

	var all []lineState
	for some := range slices.Chunk(slices.Concat(faster(false), others, faster(true)), 6-len(usual)) {
		all = slices.Concat(all, usual, some)
	}
	return all
}

func (r *Reader) find(ctx context.Context, allow []Model) error {
	if err := r.line.SetRTS(true); err != nil {
		return err
	}
	if err := wire.Sleep(ctx, powerUpTime); err != nil {
		return err
	}
	for _, g := range statesToTry(allow) {
		if err := r.probe(ctx, g); !errors.Is(err, errNoReply) {
			return err
		}
	}
	return fmt.Errorf("%w: no Towitoko reader answers at any rate", ErrUnreachable)
}

// probe asks for the reader's identity, and leaves it at even parity.
func (r *Reader) probe(ctx context.Context, g lineState) error {
	if err := r.setPort(ctx, g); err != nil {
		return err
	}
	if !g.wiring.noParity {
		if _, err := r.exchange(ctx, 0, parityCommand(false), 0); err != nil {
			return err
		}
		g.odd = false
		g.owesTurnByte = false
		if err := r.setPort(ctx, g); err != nil {
			return err
		}
	}
	identity, err := r.exchange(ctx, 0, []byte{0x00}, 2)
	if err != nil {
		return err
	}
	r.model = Model(identity[0])
	r.firmware = identity[1]
	return nil
}

// setPort sets the host's side of the line.
func (r *Reader) setPort(ctx context.Context, g lineState) error {
	if err := r.line.SetMode(g.wiring.mode(g.rate, g.odd)); err != nil {
		return err
	}
	powerChanges := g.wiring.rtsLow != r.wiring.rtsLow
	r.wiring = g.wiring
	r.rate = g.rate
	r.odd = g.odd
	r.owesTurnByte = g.owesTurnByte
	if !powerChanges {
		return nil
	}
	if err := r.line.SetRTS(!g.wiring.rtsLow); err != nil {
		return err
	}
	return wire.Sleep(ctx, powerUpTime)
}

// String names the model and its firmware.
func (r *Reader) String() string { return fmt.Sprintf("%s, firmware %02X", r.model, r.firmware) }

// Slot returns a slot, counted from 0. Only a twin has a second one.
func (r *Reader) Slot(index int) (*Slot, error) {
	if index != 0 && (index != 1 || r.model != Twin) {
		return nil, fmt.Errorf("%w: a %s has no slot %d", ErrWrongReader, r.model, index+1)
	}
	return &r.slots[index], nil
}

// Close returns a working reader to 9600 bps and even parity, as the next program
// expects it, and closes the port. It does not switch cards off.
func (r *Reader) Close() error {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	if r.wasSilent {
		return r.line.Close()
	}
	if err := r.restoreEvenParity(ctx); err == nil {
		_ = r.setRate(ctx, baseRate) // Open finds a reader that did not follow
	}
	return r.line.Close()
}
