package pcsc

import (
	"context"
	"errors"
	"time"

	"scardgw/internal/fault"
	"scardgw/internal/reader/pcsc/service"
	"scardgw/internal/serialport/wire"
)

// relistWait covers two of pcscd's polls of a reader that sends no interrupts.
const relistWait = time.Second

// hasLeft reports whether a failed Check means that the handle's card is out. If
// another program has the next one in a transaction, pcscd says only that.
func hasLeft(err error) bool {
	return errors.Is(err, fault.ErrNoCard) || errors.Is(err, service.SharingViolation)
}

// release frees the card, which forgets its PIN before another program can have it.
func (h *hold) release(ctx context.Context) error {
	if h.share == 0 {
		return nil
	}
	if h.stage == untouched {
		return h.disconnect(ctx, service.LeaveCard)
	}
	if h.stage == wentSilent {
		defer h.awaitRelisting(ctx)
	}
	lost := h.conn.Check(ctx)
	if hasLeft(lost) {
		// pcscd would switch the next card off, and list it before it has its ATR.
		return h.disconnect(ctx, service.LeaveCard)
	}
	// Disconnect lets the others in first, and switches off afterwards.
	if lost == nil && h.share == service.Shared && h.conn.End(ctx) == nil {
		return h.disconnect(ctx, service.LeaveCard)
	}
	return h.switchOff(ctx)
}

func (h *hold) disconnect(ctx context.Context, action service.Action) error {
	h.share = 0
	h.stage = untouched
	return h.conn.Disconnect(ctx, action)
}

// switchOff gives up the handle, and takes the card's power.
//
// libccid reports a card that its reader has switched off as absent, once. If it
// says so here, pcscd counts no removal, and lists the slot as empty until the card
// is pulled out. A power-up has it list the card again.
func (h *hold) switchOff(ctx context.Context) error {
	before, _ := h.conn.State(ctx, h.reader) // the card is switched off in any case
	if err := h.disconnect(ctx, service.UnpowerCard); err != nil {
		return err
	}
	after, err := h.conn.State(ctx, h.reader)
	isOverlooked := before.HasCard && !after.HasCard && after.Events == before.Events
	if err != nil || !isOverlooked {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, service.PowerWait)
	defer cancel()
	if err := h.conn.Connect(ctx, h.reader, service.Direct, 0); err != nil {
		return onlyUnreachable(err)
	}
	_, _ = h.conn.Reconnect(ctx, service.Direct, 0, service.UnpowerCard) // the card may be mute, or really out
	return h.disconnect(ctx, service.UnpowerCard)
}

// awaitRelisting is for when libccid says that to pcscd's own poll, which counts
// a removal, and an insertion at its next turn. Between the two the slot may be
// listed as full, but the insertion would reset the next session's card.
func (h *hold) awaitRelisting(ctx context.Context) {
	for range relistWait / busyPoll {
		if wire.Sleep(ctx, busyPoll) != nil {
			return
		}
		state, err := h.conn.State(ctx, h.reader)
		if err != nil || (state.HasCard && (state.Events-h.events)%2 == 0) {
			return
		}
	}
}

func onlyUnreachable(err error) error {
	if errors.Is(err, fault.ErrUnreachable) {
		return err
	}
	return nil
}
