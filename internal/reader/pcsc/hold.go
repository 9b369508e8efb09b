package pcsc

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"scardgw/internal/fault"
	"scardgw/internal/iso7816"
	"scardgw/internal/reader/pcsc/service"
)

var errUnwanted = errors.New("nobody waits for the card any more")

// hold keeps other programs from a card during a session. It has the card
// exclusively if it can. A browser keeps an idle handle on every card that it
// knows, and then the hold is a shared handle inside a transaction.
type hold struct {
	conn   service.Conn
	reader string

	share  service.Share // of the handle; zero without one
	stage  stage
	events uint16 // the event counter right after the last reset

	mayBeQueued atomic.Bool // the call in progress may wait for another program
	isUnwanted  atomic.Bool // the reset in progress has been given up on
}

// stage is what a handle has done to the card.
type stage uint8

const (
	untouched stage = iota
	wasReset
	wentSilent // an exchange failed, after which a reader may switch the card off
)

// reset takes the card if need be, and cycles its power. After an error the
// hold may still need a release.
func (h *hold) reset(ctx context.Context) (*activeCard, error) {
	if h.stage == wasReset && h.share != service.Direct && h.conn.Check(ctx) == nil {
		return h.coldReset(ctx, h.share)
	}
	if err := h.release(ctx); err != nil { // a transaction ends with its card
		return nil, err
	}
	state, err := h.conn.State(ctx, h.reader)
	switch {
	case err != nil:
		return nil, err
	case !state.HasCard:
		return nil, fault.ErrNoCard
	case state.Use == service.UsedExclusively:
		return nil, service.SharingViolation
	}
	share := service.Exclusive
	if state.Use == service.UsedShared {
		share = service.Shared
	}
	card, err := h.takeDirectly(ctx, share)
	if !h.mayBeRefusedDirect(err) {
		return card, err
	}
	if errors.Is(err, service.SharingViolation) {
		share = service.Shared
	}
	if err := h.release(ctx); err != nil {
		return nil, err
	}
	return h.takePowered(ctx, share, state.ATR)
}

// takeDirectly powers the card only once, as a slow card has no time for more.
func (h *hold) takeDirectly(ctx context.Context, share service.Share) (*activeCard, error) {
	// pcscd switches an unused card off on a timer, and takes a direct handle for
	// no use. With the card off first, that cannot hit the power-up.
	if err := h.connectDirectly(ctx, share); err != nil {
		return nil, err
	}
	// Another program may have started a transaction since the last look.
	if err := h.begin(ctx); err != nil && !errors.Is(err, service.Unsupported) {
		return nil, err
	}
	if err := h.switchOff(ctx); err != nil {
		return nil, err
	}
	if err := h.connectDirectly(ctx, share); err != nil {
		return nil, err
	}
	if err := h.begin(ctx); err != nil {
		return nil, err
	}
	return h.coldReset(ctx, share)
}

// mayBeRefusedDirect is true of each result but an empty slot's and a mute card's,
// as no system says how it refuses a direct handle. Windows, for one, gives none
// beside another program's.
func (h *hold) mayBeRefusedDirect(err error) bool {
	code, isCode := errors.AsType[service.Code](err)
	isMute := code == service.Unresponsive && h.stage == wasReset
	return isCode && !isMute && !errors.Is(code, fault.ErrNoCard)
}

// takePowered works on every system, but powers a card that is off twice.
func (h *hold) takePowered(ctx context.Context, share service.Share, lastATR []byte) (*activeCard, error) {
	connect := func(accepted service.Protocols) error {
		return h.connect(ctx, share, accepted, share == service.Shared)
	}
	err := withProtocol(lastATR, connect)
	if errors.Is(err, service.SharingViolation) && share == service.Exclusive {
		share = service.Shared
		err = withProtocol(lastATR, connect)
	}
	if err == nil && share == service.Shared {
		err = h.begin(ctx)
	}
	if err != nil {
		return nil, err
	}
	return h.coldReset(ctx, share)
}

// connectDirectly gets a direct handle, which is to become one that has this share.
func (h *hold) connectDirectly(ctx context.Context, later service.Share) error {
	return h.connect(ctx, service.Direct, 0, later == service.Shared)
}

// connect outwaits any transaction of programs that are known to have the card,
// because each call that is given up on keeps a thread of the service.
func (h *hold) connect(ctx context.Context, share service.Share, accepted service.Protocols, besideOthers bool) error {
	if !besideOthers {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, service.PowerWait)
		defer cancel()
	}
	h.mayBeQueued.Store(share != service.Exclusive)
	defer h.mayBeQueued.Store(false)
	err := h.conn.Connect(ctx, h.reader, share, accepted)
	if errors.Is(err, service.Unresponsive) {
		// macOS is reported to say so once after a card was switched off.
		err = h.conn.Connect(ctx, h.reader, share, accepted)
	}
	if err != nil {
		return err
	}
	h.share = share
	if h.isUnwanted.Load() {
		return errUnwanted
	}
	return nil
}

func (h *hold) begin(ctx context.Context) error {
	h.mayBeQueued.Store(true)
	defer h.mayBeQueued.Store(false)
	err := h.conn.Begin(ctx)
	switch {
	case errors.Is(err, service.CardWasReset):
		return service.SharingViolation // another program has just been at the card
	case err == nil && h.isUnwanted.Load():
		return errUnwanted
	}
	return err
}

// coldReset makes the card forget any PIN, its last user's included.
func (h *hold) coldReset(ctx context.Context, share service.Share) (*activeCard, error) {
	before, err := h.conn.State(ctx, h.reader)
	if err != nil {
		return nil, err
	}
	h.stage = wasReset
	var asked service.Protocols
	err = withProtocol(before.ATR, func(accepted service.Protocols) error {
		asked = accepted
		_, err := h.conn.Reconnect(ctx, share, accepted, service.UnpowerCard)
		return err
	})
	if err != nil {
		return nil, err
	}
	h.share = share
	// Without this, macOS is reported to hold the reset against the next command.
	active, err := h.conn.Reconnect(ctx, share, asked, service.LeaveCard)
	if err == nil && share == service.Shared {
		err = h.begin(ctx) // only pcscd is known to keep a transaction through a Reconnect
	}
	if err != nil {
		return nil, err
	}
	return h.describe(ctx, asked, active)
}

// describe returns the card that has just been reset.
func (h *hold) describe(ctx context.Context, asked, active service.Protocols) (*activeCard, error) {
	raw, err := h.conn.ATR(ctx)
	if err != nil {
		return nil, err
	}
	state, err := h.conn.State(ctx, h.reader)
	switch {
	case err != nil:
		return nil, err
	case !state.HasCard:
		return nil, service.CardWasRemoved
	case active != service.T0 && active != service.T1:
		return nil, service.ProtocolMismatch
	}
	atr, err := iso7816.ParseATR(raw)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", fault.ErrNoATR, err)
	}
	h.events = state.Events
	// Whichever protocol a contactless reader names, its card takes whole APDUs.
	contactless := looksContactless(atr.Raw) && asked == eitherProtocol
	// After a swap since the reset the handle is stale, which checkCard sees.
	return &activeCard{atr: atr.Raw, events: state.Events, protocol: active, takesTPDUs: active == service.T0 && !contactless}, nil
}

func (h *hold) transmit(ctx context.Context, active service.Protocols, command []byte) ([]byte, error) {
	response, err := h.conn.Transmit(ctx, active, command)
	if errors.Is(err, service.NotTransacted) {
		h.stage = wentSilent
	}
	return response, err
}
