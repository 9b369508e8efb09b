package tda8006

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"go.bug.st/serial"

	"scardgw/internal/fault"
	"scardgw/internal/serialport/wire"
	"scardgw/internal/trace"
)

const (
	baud     = 19200
	charTime = 12 * time.Second / baud

	// firmwareWait is the wait for bytes that no card can hold up.
	firmwareWait = 200 * time.Millisecond
	// maxEvents bounds the frames that are passed over in one wait. Contacts
	// that bounce cause a few.
	maxEvents = 64
)

var errSilent = errors.New("the reader does not answer")

func lineMode(parity serial.Parity) serial.Mode {
	return serial.Mode{BaudRate: baud, DataBits: 8, Parity: parity, StopBits: serial.TwoStopBits}
}

// presence is what the reader last said about a slot.
type presence struct {
	hasCard bool
	// epoch changes whenever the card may have been swapped or lost its power.
	epoch uint64
}

// dialog reads and writes frames. While it is synced it has seen every frame
// that the reader numbered, and so knows what each slot holds.
type dialog struct {
	line       *wire.Line
	slots      [slots]presence
	isSynced   bool
	sentNumber byte  // the number of the host's last frame
	lastFrame  frame // the reader's last frame; nil if any number may follow
}

func (d *dialog) write(ctx context.Context, c control, params []byte) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	d.sentNumber++
	f := newFrame(d.sentNumber, c, params)
	trace.Bytes(ctx, "to TDA8006", f[:headerLen], params)
	return d.line.Write(f)
}

// read returns the next frame, or errSilent if none begins within wait.
func (d *dialog) read(ctx context.Context, wait time.Duration) (frame, error) {
	var header [headerLen]byte
	if n, err := d.line.Read(ctx, header[:1], wait); n == 0 && err == nil {
		return nil, errSilent
	} else if err != nil {
		return nil, asDamage(err)
	}
	if err := d.readRest(ctx, header[1:]); err != nil {
		return nil, err
	}
	n, err := paramCount(header)
	if err != nil {
		return nil, err
	}
	f := make(frame, headerLen+n)
	copy(f, header[:])
	return f, d.readRest(ctx, f.params())
}

func (d *dialog) readRest(ctx context.Context, p []byte) error {
	n, err := d.line.Read(ctx, p, firmwareWait)
	if err == nil && n < len(p) {
		return fmt.Errorf("%w: a frame stops short", errDamaged)
	}
	return asDamage(err)
}

func asDamage(err error) error {
	if errors.Is(err, fault.ErrParity) {
		return fmt.Errorf("%w: %w", errDamaged, err)
	}
	return err
}

// checkSequence checks a frame's place in the reader's sequence. It reports false for
// a copy of the frame before.
func (d *dialog) checkSequence(ctx context.Context, f frame) (bool, error) {
	switch {
	case d.lastFrame == nil:
	case bytes.Equal(f, d.lastFrame):
		return false, nil
	case f.number() != d.lastFrame.number()+1:
		return false, fmt.Errorf("%w: a frame is missing", errDamaged)
	case bytes.HasSuffix(d.lastFrame, f):
		// The frame before lost its end, and a copy of this one made up its length.
		return false, fmt.Errorf("%w: two frames overlap", errDamaged)
	}
	d.lastFrame = f
	trace.Bytes(ctx, "from TDA8006", f[:headerLen], f.params())
	return true, nil
}

// noSlot stands for no card command being in progress.
const noSlot = -1

// noteEvent takes a frame that needs no command: a presence frame, or an error
// of a slot other than the working one, such as an emergency deactivation.
func (d *dialog) noteEvent(ctx context.Context, f frame, working int) bool {
	slot := f.control().slot()
	switch op := f.control().op(); {
	case op == opPresent, op == opAbsent:
		d.slots[slot].hasCard = op == opPresent
	case op == opCardError && slot != working:
		trace.Warn(ctx, "card fault", slog.Int("slot", slot+1), slog.String("cause", cardError(f.params()[0]).Error()))
	default:
		return false
	}
	d.slots[slot].epoch++
	return true
}

// next returns the next frame that is not an event.
func (d *dialog) next(ctx context.Context, wait time.Duration, working int) (frame, error) {
	for range maxEvents {
		f, err := d.read(ctx, wait)
		if err != nil {
			return nil, err
		}
		isNew, err := d.checkSequence(ctx, f)
		if err != nil {
			return nil, err
		}
		if !isNew {
			continue
		}
		wasEvent := d.noteEvent(ctx, f, working)
		if !wasEvent {
			return f, nil
		}
	}
	return nil, errors.New("the reader does not stop sending presence frames")
}

// takeEvents reads until the reader has been quiet for wait.
func (d *dialog) takeEvents(ctx context.Context, wait time.Duration) error {
	_, err := d.next(ctx, wait, noSlot)
	switch {
	case errors.Is(err, errSilent):
		return nil
	case err == nil:
		err = fmt.Errorf("%w: a frame answers no command", errDamaged)
	}
	return d.markUnsynced(ctx, err)
}

// markUnsynced gives up what is known of both cards: among the bytes that were
// lost may be the news of a swap.
func (d *dialog) markUnsynced(ctx context.Context, cause error) error {
	trace.Step(ctx, "out of step with the TDA8006", slog.String("cause", cause.Error()))
	d.isSynced = false
	for i := range d.slots {
		d.slots[i].epoch++
	}
	return cause
}

// ensureSynced readies the dialog for a command.
func (d *dialog) ensureSynced(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if d.isSynced {
		if err := d.takeEvents(ctx, 0); err == nil {
			return nil
		}
	}
	if err := d.restart(ctx); err != nil {
		return fmt.Errorf("restarting the reader: %w", err)
	}
	d.isSynced = true
	return nil
}
