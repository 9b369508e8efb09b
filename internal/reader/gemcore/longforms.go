package gemcore

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"time"

	"scardgw/internal/fault"
	"scardgw/internal/iso7816"
	"scardgw/internal/trace"
)

// The long forms move what exceeds one message, behind the header FFFFFFFF. The
// vendor's text lacks them, and firmware without them would hand that header to
// the card. libgempc410 and OpenCT use them.
var longHeader = []byte{0xFF, 0xFF, 0xFF, 0xFF}

// The limits of firmware without the long forms (Exchange APDU).
const (
	maxPlainAPDU     = 248
	maxPlainResponse = 252
)

// probeTime is what the probe takes at most, on a sound line.
const probeTime = time.Second

// longFormVersions are R1.21, which libgempc410 drives, and later ones.
var longFormVersions = regexp.MustCompile(`^GemCore-R(1\.(2[1-9]|[3-9])|[2-9])`)

// probeLongForms offers the firmware the tail of a command where no card can get
// it: with the card off, and then under a memory type, whose headers the firmware
// interprets itself. It is for a slot that holds a processor card, which does
// nothing without its clock. Memory types have 5 V, so for a card that must not, a
// first refusal leaves the question to the version.
func (s *slot) probeLongForms(ctx context.Context, atr iso7816.ATR) error {
	if err := s.powerDownAs(ctx, typeProcessor); err != nil {
		return err
	}
	isTaken, err := s.offerTail(ctx)
	switch {
	case err != nil:
		return err
	case isTaken:
	case s.opts.Voltage == Voltage3, s.opts.Voltage == VoltageAuto && !atr.Allows(iso7816.Class5V):
		isTaken = s.firmware.hasLongForms
	default:
		if err := (&bus{slot: s}).powerUpAs(ctx, typeTwoWire); err != nil {
			return s.abandonProbe(err)
		}
		isTaken, err = s.offerTail(ctx)
		if err != nil {
			return err
		}
	}
	s.firmware.hasLongForms, s.firmware.wasProbed = isTaken, true
	if !isTaken {
		trace.Warn(ctx, "the reader's firmware shows no sign of long commands, so they are limited to 248 bytes in and 252 out")
	}
	return nil
}

// abandonProbe ends a probe for which the firmware would not power the card.
// The version then decides.
func (s *slot) abandonProbe(err error) error {
	if endsSearch(err) {
		return err
	}
	s.firmware.wasProbed = true
	return nil
}

func (s *slot) offerTail(ctx context.Context) (isTaken bool, err error) {
	r, err := s.commands.call(ctx, longDataRequest(s.code(cmdInput), 1, []byte{0x00}))
	switch {
	case err != nil:
		return false, fmt.Errorf("asking for long commands: %w", err)
	case errors.Is(r.resetError(), fault.ErrNoCard):
		return false, r.resetError()
	}
	return r.status == statusOK && len(r.data) == 0, nil
}

var errNeedsLongForm = fmt.Errorf("%w: this firmware carries at most 248 bytes to the card and 252 from it", fault.ErrBadAPDU)

// exceedsPlainT1 judges an APDU for firmware without the long forms. Le = 00 is
// mostly answered with far less than 256 bytes, but not by READ BINARY.
func exceedsPlainT1(raw []byte, apdu iso7816.APDU) bool {
	takesWhatComes := apdu.Ne == 256 && apdu.INS&^1 != insRead
	return len(raw) > maxPlainAPDU || apdu.Ne+2 > maxPlainResponse && !takesWhatComes
}
