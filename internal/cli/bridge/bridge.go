// Package bridge offers the card behind a gateway, or in a Zebra printer, to pcscd.
// It plays the card of vsmartcard's virtual reader, vpcd, for which a card is in
// as long as it is connected.
//
// The bridge is connected to the gateway only while pcscd has the card powered, so
// others can use the card, or print, in between. S-CARD has no harmless way to ask
// for a card, so its presence is probed with a reset, and only while it is off.
//
// Whenever the card may have lost its state or been swapped, the bridge hangs up
// on vpcd. An error status would let the program carry on with its handle, and
// only a removal makes it start anew. No command is ever sent twice.
package bridge

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"time"

	"scardgw/internal/carddata"
	"scardgw/internal/carddata/explain"
	"scardgw/internal/cli/remote"
	"scardgw/scard"
)

const (
	// DefaultVPCD is where vpcd waits for the card of its first slot.
	DefaultVPCD = "127.0.0.1:35963"
	// DefaultProbeInterval lets a removal show about as soon as a person looks.
	DefaultProbeInterval = 2 * time.Second

	// pause lies between two attempts to connect. It also keeps the card away for
	// two of pcscd's polls, or pcscd would miss the removal.
	pause          = time.Second
	connectTimeout = 10 * time.Second
)

// Options say what to join. Errors name the fields by their flags.
type Options struct {
	Gateway remote.Options
	VPCD    string // HOST:PORT, or HOST for the usual port
	// ProbeInterval is how often a card that is in and off is looked for. Zero is never.
	ProbeInterval time.Duration
}

// Bridge joins one gateway to one slot of vpcd.
type Bridge struct {
	card     card
	dialVPCD func(context.Context) (net.Conn, error)
	log      *slog.Logger
	obstacle string // the one last logged, so that a long wait takes one line
}

// New checks the options, and connects to nothing.
func New(o Options, log *slog.Logger) (*Bridge, error) {
	vpcd, err := remote.Address("--vpcd", o.VPCD, DefaultVPCD)
	if err != nil {
		return nil, err
	}
	if o.ProbeInterval < 0 {
		return nil, errors.New("--probe-interval must not be negative")
	}
	if err := o.Gateway.Check(); err != nil {
		return nil, err
	}
	return &Bridge{
		card: card{
			dial:          func(ctx context.Context) (*remote.Session, error) { return remote.Dial(ctx, o.Gateway) },
			probeInterval: o.ProbeInterval,
		},
		dialVPCD: func(ctx context.Context) (net.Conn, error) {
			return (&net.Dialer{Timeout: connectTimeout}).DialContext(ctx, "tcp", vpcd)
		},
		log: log,
	}, nil
}

// Run offers each card that comes, and connects again to whichever side has gone,
// until ctx ends. A command in progress may finish, and the card is released.
func (b *Bridge) Run(ctx context.Context) {
	for ctx.Err() == nil {
		b.offerCard(ctx)
		select {
		case <-ctx.Done():
		case <-time.After(pause):
		}
	}
}

// offerCard makes one attempt to insert a card, and returns when it has left again.
func (b *Bridge) offerCard(ctx context.Context) {
	// While only vpcd is missing, the card is left alone.
	if err := b.card.find(ctx); err != nil {
		b.reportWait(ctx, "waiting for a card", err)
		return
	}
	conn, err := b.dialVPCD(ctx)
	if err != nil {
		b.reportWait(ctx, "waiting for vpcd", fmt.Errorf("%w; is pcscd running, with vsmartcard-vpcd installed?", err))
		return
	}
	b.obstacle = ""
	b.log.Info("card inserted", "atr", fmt.Sprintf("%X", b.card.atr))
	// Only reads are cut short, so that a last reply still gets through.
	stop := context.AfterFunc(ctx, func() { _ = conn.SetReadDeadline(time.Now()) })
	err = b.serve(ctx, vpcd{conn})
	stop()
	_ = conn.Close()
	b.card.forget()
	if ctx.Err() == nil {
		b.log.Info("card removed", "cause", err)
	}
}

func (b *Bridge) reportWait(ctx context.Context, message string, cause error) {
	// The text of a network error may name another port each time.
	obstacle := fmt.Sprint(message, scard.CodeOf(cause), errors.Is(cause, remote.ErrConnect))
	if obstacle != b.obstacle && ctx.Err() == nil {
		b.obstacle = obstacle
		b.log.Info(message, "cause", cause)
	}
}

// serve answers vpcd until the card must seem removed, and returns why.
func (b *Bridge) serve(ctx context.Context, reader vpcd) error {
	// The card may have been found long before vpcd came up.
	err := b.card.probeIfDue(ctx)
	for err == nil {
		var request []byte
		request, err = reader.receive()
		if err == nil {
			err = b.answer(ctx, reader, request)
		}
	}
	return err
}

func (b *Bridge) answer(ctx context.Context, reader vpcd, request []byte) error {
	switch string(request) {
	case requestPowerOff:
		b.card.powerOff()
		return nil
	case requestPowerOn, requestReset:
		return b.card.reset(ctx)
	case requestATR:
		// This is also pcscd's poll, so it must not reset a card that is in use.
		if err := reader.send(offeredATR(b.card.atr)); err != nil {
			return err
		}
		return b.card.probeIfDue(ctx)
	}
	response, err := b.card.transmit(ctx, request)
	if err != nil {
		return err
	}
	return reader.send(response)
}

// offeredATR is the card's answer in a form that pcscd accepts.
func offeredATR(atr []byte) []byte {
	if explain.IsHeader(atr) {
		return carddata.WrapHeader(atr)
	}
	return atr
}
