package tda8006

import (
	"bytes"
	"context"
	"errors"
	"time"

	"go.bug.st/serial"

	"scardgw/internal/fault"
)

const (
	// maxJunk bounds the bytes before the receipt of a restart.
	maxJunk = 2048
	// adapterLag is for a USB adapter to send its last byte before parity changes.
	adapterLag = 10 * time.Millisecond
	// lateRefusalWait is the longest silence after which a reader may still refuse
	// bytes that belonged to no frame.
	lateRefusalWait = 100 * time.Millisecond

	refusalLen = headerLen + 1
)

// restart frees a reader that waits for a card, and has it say what the slots
// hold, which no other command does (IV.2.5). The cards keep their power.
func (d *dialog) restart(ctx context.Context) (err error) {
	if err := d.cancelPartialFrame(ctx); err != nil {
		return err
	}
	// A reader may blame Restart for the bytes before it. Its refusal shows that no
	// frame is open, and more such bytes would only draw the next refusal.
	for range maxSends {
		if err := d.write(ctx, ctlRestart, nil); err != nil {
			return err
		}
		err = d.skipToReceipt(ctx)
		if !errors.Is(err, refusedParity) {
			break
		}
	}
	if err != nil {
		return err
	}
	return d.readPresence(ctx)
}

// readPresence takes the frames that follow the receipt of a restart. It reads on
// into silence, so that a late refusal cannot pass for that of the next command.
func (d *dialog) readPresence(ctx context.Context) error {
	d.lastFrame = nil // the vendor does not say whether the numbers start afresh
	var told [slots]bool
	for range maxEvents {
		wait, hasAll := firmwareWait, told[0] && told[1]
		if hasAll {
			wait = lateRefusalWait
		}
		f, err := d.read(ctx, wait)
		if hasAll && errors.Is(err, errSilent) {
			return nil
		}
		if err != nil {
			return err
		}
		if _, err := d.checkSequence(ctx, f); err != nil {
			return err
		}
		wasEvent := d.noteEvent(ctx, f, noSlot)
		if wasEvent && f.control().op() != opCardError {
			told[f.control().slot()] = true
		}
	}
	return errors.New("the reader does not say what its slots hold")
}

// cancelPartialFrame ends any frame of which the reader has only the start. The
// vendor names no time-out for that, so the next frame could become the end of
// a PIN or of a write. Bytes with the wrong parity make the reader refuse it.
func (d *dialog) cancelPartialFrame(ctx context.Context) error {
	if _, err := d.line.Drain(ctx, 0); err != nil {
		return err
	}
	if err := d.line.SetMode(lineMode(serial.OddParity)); err != nil {
		return err
	}
	if err := d.line.Write(make([]byte, maxCommand-1)); err != nil {
		return err
	}
	if err := d.line.Pause(ctx, adapterLag); err != nil {
		return err
	}
	// No wait for silence: a cable that came back just now would miss the bad
	// bytes and carry the next frame.
	heard, err := d.line.Drain(ctx, 0)
	if err == nil && heard > refusalLen {
		err = d.endOnRefusal(ctx)
	}
	if err != nil {
		return err
	}
	return d.line.SetMode(lineMode(serial.EvenParity))
}

// endOnRefusal is for a reader that refuses stray bytes as they come, perhaps in
// fives, as it would headers. It sends single ones until a refusal shows that none
// is left over to become the start of the next frame.
func (d *dialog) endOnRefusal(ctx context.Context) error {
	if _, err := d.line.Drain(ctx, charTime); err != nil {
		return err
	}
	for range headerLen {
		if err := d.line.Write([]byte{0}); err != nil {
			return err
		}
		heard, err := d.line.Drain(ctx, charTime)
		if err != nil || heard > 0 {
			return err
		}
	}
	return nil
}

// skipToReceipt passes over the "bytes without sense" that a reader sends when
// a restart interrupts it (II.4). If a parity refusal comes and no receipt, that
// is the error.
func (d *dialog) skipToReceipt(ctx context.Context) error {
	window := make(frame, headerLen+1)
	failure := errors.New("the device's answer is not a TDA8006's receipt")
	for junk := range maxJunk {
		copy(window, window[1:])
		n, err := d.line.Read(ctx, window[headerLen:], firmwareWait)
		switch {
		case err != nil && !errors.Is(err, fault.ErrParity):
			return err
		case n == 0 && junk == 0:
			return errSilent
		case n == 0:
			return failure
		case bytes.Equal(window, newFrame(window.number(), ctlReceipt, []byte{d.sentNumber})):
			return nil
		case bytes.Equal(window, newFrame(window.number(), ctlRefusal, []byte{byte(refusedParity)})):
			failure = refusedParity
		}
	}
	return failure
}
