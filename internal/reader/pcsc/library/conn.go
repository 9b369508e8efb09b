package library

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"scardgw/internal/fault"
	"scardgw/internal/reader/pcsc/service"
)

// These have the same values on every system.
const (
	stateUnknown     = 0x004
	stateUnavailable = 0x008
	statePresent     = 0x020
	stateExclusive   = 0x080
	stateInUse       = 0x100
)

// conn is a [service.Conn].
type conn struct {
	library *Library
	api     API
	broken  error // set once the connection has ended

	// Only the goroutine of the call in progress uses these.
	context, card       uintptr
	hasContext, hasCard bool
	share               service.Share // of card
}

// run makes library calls for at most wait. What calls assigns may be read only
// if run succeeds: otherwise calls may still be running.
func (c *conn) run(ctx context.Context, wait time.Duration, calls func() uint32) error {
	if c.broken != nil {
		return c.broken
	}
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	done := make(chan uint32, 1)
	if ctx.Err() != nil {
		close(done)
		return c.abandon(done, ctx.Err())
	}
	go func() { done <- calls() }()
	select {
	case result := <-done:
		return service.Code(result).Err()
	case <-ctx.Done():
		return c.abandon(done, ctx.Err())
	}
}

// abandon ends the connection, and releases it once its last call is done.
func (c *conn) abandon(done <-chan uint32, cause error) error {
	c.broken = fmt.Errorf("%w: waiting for the PC/SC service: %w", fault.ErrUnreachable, cause)
	c.library.abandoned.Add(1)
	go func() {
		defer c.library.abandoned.Add(-1)
		<-done
		c.release()
	}()
	return c.broken
}

func (c *conn) release() uint32 {
	if c.hasCard {
		c.disconnect(service.UnpowerCard)
	}
	if !c.hasContext {
		return 0
	}
	c.hasContext = false
	return c.api.ReleaseContext(c.context)
}

func (c *conn) Close() {
	_ = c.run(context.Background(), service.QueryWait, c.release) // nothing more can be done
	if c.broken == nil {
		c.broken = fmt.Errorf("%w: the PC/SC context is released", fault.ErrUnreachable)
	}
}

func (c *conn) Readers(ctx context.Context) ([]string, error) {
	var names []string
	err := c.run(ctx, service.StartWait, func() (result uint32) {
		names, result = c.api.ListReaders(c.context)
		return result
	})
	switch {
	case errors.Is(err, service.NoReaders):
		return nil, nil
	case err != nil:
		return nil, err
	}
	return names, nil
}

func (c *conn) State(ctx context.Context, reader string) (service.State, error) {
	var state uint32
	var atr []byte
	err := c.run(ctx, service.QueryWait, func() (result uint32) {
		state, atr, result = c.api.GetStatusChange(c.context, reader)
		return result
	})
	switch {
	case err != nil:
		return service.State{}, fault.Unreachable(err)
	case state&stateUnknown != 0:
		return service.State{}, service.UnknownReader
	case state&stateUnavailable != 0:
		return service.State{}, service.ReaderUnavailable
	}
	return service.State{
		HasCard: state&statePresent != 0,
		Use:     useOf(state),
		Events:  uint16(state >> 16),
		ATR:     atr,
	}, nil
}

func useOf(state uint32) service.Use {
	switch {
	case state&stateExclusive != 0:
		return service.UsedExclusively
	case state&stateInUse != 0:
		return service.UsedShared
	}
	return service.Unused
}

func (c *conn) Connect(ctx context.Context, reader string, share service.Share, accepted service.Protocols) error {
	return c.run(ctx, service.CardWait, func() (result uint32) {
		c.share = share
		c.card, result = c.api.Connect(c.context, reader, uint32(share), uint32(accepted))
		c.hasCard = result == 0
		return result
	})
}

func (c *conn) Reconnect(ctx context.Context, share service.Share, accepted service.Protocols, action service.Action) (service.Protocols, error) {
	var active uint32
	err := c.run(ctx, service.PowerWait, func() (result uint32) {
		active, result = c.api.Reconnect(c.card, uint32(share), uint32(accepted), uint32(action))
		if result == 0 {
			c.share = share
		}
		return result
	})
	if err != nil {
		return 0, err
	}
	return service.Protocols(active), nil
}

func (c *conn) Begin(ctx context.Context) error {
	return c.run(ctx, service.CardWait, func() uint32 {
		if c.share == service.Direct && c.library.DistrustsDirect {
			return uint32(service.Unsupported)
		}
		return c.api.BeginTransaction(c.card)
	})
}

func (c *conn) End(ctx context.Context) error {
	return c.run(ctx, service.PowerWait, func() uint32 { return c.api.EndTransaction(c.card, uint32(service.UnpowerCard)) })
}

func (c *conn) ATR(ctx context.Context) ([]byte, error) {
	var atr []byte
	err := c.run(ctx, service.QueryWait, func() (result uint32) {
		atr, result = c.api.Status(c.card)
		return result
	})
	if err != nil {
		return nil, err
	}
	return atr, nil
}

func (c *conn) Check(ctx context.Context) error {
	_, err := c.ATR(ctx)
	return err
}

func (c *conn) Transmit(ctx context.Context, active service.Protocols, command []byte) ([]byte, error) {
	command = slices.Clone(command) // an abandoned call outlives the caller's buffer
	var response []byte
	err := c.run(ctx, service.CardWait, func() (result uint32) {
		response, result = c.api.Transmit(c.card, uint32(active), command)
		return result
	})
	if err != nil {
		return nil, err
	}
	return response, nil
}

func (c *conn) Disconnect(ctx context.Context, action service.Action) error {
	return fault.Unreachable(c.run(ctx, service.PowerWait, func() uint32 { return c.disconnect(action) }))
}

func (c *conn) disconnect(action service.Action) uint32 {
	result := c.api.Disconnect(c.card, uint32(action))
	switch service.Code(result) {
	case service.NoCard, service.CardWasRemoved, service.CardWasReset:
		// The card knows no PIN any more, but the handle may have outlived the refusal.
		c.api.Disconnect(c.card, uint32(service.LeaveCard))
		result = 0
	}
	c.hasCard = result != 0
	if c.hasCard && c.share == service.Direct {
		// No PIN has gone through it, and it would stand in the next handle's way.
		c.hasCard = c.api.Disconnect(c.card, uint32(service.LeaveCard)) != 0
	}
	return result
}
