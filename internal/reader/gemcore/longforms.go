package gemcore

import (
	"context"
	"errors"
	"fmt"
	"regexp"

	"scardgw/internal/fault"
	"scardgw/internal/iso7816"
	"scardgw/internal/trace"
)

// The long forms move what exceeds one message, behind the header FFFFFFFF. The
// vendor's text, which describes R1.00, lacks them, and firmware without them would
// hand that header to the card.
var longHeader = []byte{0xFF, 0xFF, 0xFF, 0xFF}

// The limits of firmware without the long forms (Exchange APDU).
const (
	maxPlainAPDU     = 248
	maxPlainResponse = 252
)

// longFormVersions are R1.10 and later. Gemplus's own driver uses the long forms on
// the GCR 410 (R1.10), and libgempc410 on the GemPC 410 (R1.21). These are not probed:
// they may show the long forms only for a powered processor card, and then no probe
// that spares the card can tell them from firmware that has none.
var longFormVersions = regexp.MustCompile(`^(GemCore|OROS-R2\.99)-R(1\.[1-9]|[2-9])`)

// probeLongForms offers other firmware the tail of a command. The card must be off,
// so that it cannot get it.
func (s *slot) probeLongForms(ctx context.Context) error {
	r, err := s.commands.call(ctx, longDataRequest(s.code(cmdInput), 1, []byte{0x00}))
	switch {
	case err != nil:
		return fmt.Errorf("asking for long commands: %w", err)
	case errors.Is(r.resetError(), fault.ErrNoCard):
		return r.resetError()
	case r.status != statusOK || len(r.data) > 0:
		s.firmware.ruleOutLongForms(ctx)
		return nil
	}
	s.firmware.hasLongForms, s.firmware.needsProbe = true, false
	return s.powerDownAs(ctx, typeProcessor) // so that the tail joins no command
}

func (f *firmware) ruleOutLongForms(ctx context.Context) {
	f.hasLongForms, f.needsProbe = false, false
	trace.Warn(ctx, "the reader's firmware shows no sign of long commands, so they are limited to 248 bytes in and 252 out")
}

var errNeedsLongForm = fmt.Errorf("%w: this firmware carries at most 248 bytes to the card and 252 from it", fault.ErrBadAPDU)

// exceedsPlainT1 judges an APDU for firmware without the long forms. Le = 00 is
// mostly answered with far less than 256 bytes, but not by READ BINARY.
func exceedsPlainT1(raw []byte, apdu iso7816.APDU) bool {
	takesWhatComes := apdu.Ne == 256 && apdu.INS&^1 != insRead
	return len(raw) > maxPlainAPDU || apdu.Ne+2 > maxPlainResponse && !takesWhatComes
}
