// Package library reaches a smart card service through the system's PC/SC
// library: winscard.dll on Windows, and PCSC.framework on macOS. The build tag
// pcsclib has Linux use libpcsclite with macOS's code, to test that code.
//
// A library call cannot be interrupted, so each runs on a goroutine of its own.
// One that overruns its bound ends its connection, and switches the card off
// if it ever returns.
//
// Windows stops its service when the last reader leaves, and the contexts of
// that service stay dead when it is back. So no context outlives its reader.
//
// Windows resets a card whose transaction has seen no call for five seconds. The
// driver checks its handle at each of the engine's polls, which restarts that timer.
//
// macOS counts no insertions. During a session the connection shows a swap, but
// one that fits between two polls outside a session, or between the last check
// of a card and its reset, goes unseen.
package library

import (
	"context"
	"fmt"
	"sync/atomic"

	"scardgw/internal/fault"
	"scardgw/internal/reader/pcsc/service"
)

// API is the library's functions with Go's types. Each returns a PC/SC result
// last, and may block for any time.
type API interface {
	EstablishContext() (context uintptr, result uint32)
	ReleaseContext(context uintptr) uint32
	ListReaders(context uintptr) ([]string, uint32)
	// GetStatusChange returns a reader's event state without waiting for a change.
	GetStatusChange(context uintptr, reader string) (state uint32, atr []byte, result uint32)
	Connect(context uintptr, reader string, share, protocols uint32) (card uintptr, result uint32)
	Reconnect(card uintptr, share, protocols, action uint32) (active, result uint32)
	BeginTransaction(card uintptr) uint32
	EndTransaction(card uintptr, action uint32) uint32
	Status(card uintptr) (atr []byte, result uint32)
	Transmit(card uintptr, protocol uint32, command []byte) (response []byte, result uint32)
	Disconnect(card uintptr, action uint32) uint32
}

// maxAbandoned bounds the threads that a hung service can take.
const maxAbandoned = 16

// Library is a [service.System].
type Library struct {
	// Load returns the library's functions. It is called for each connection.
	Load func() (API, error)
	// DistrustsDirect refuses a transaction on a direct handle, so that no session
	// starts from one. It is for macOS, where nothing says that reconnecting such
	// a handle resets the card.
	DistrustsDirect bool

	abandoned atomic.Int32 // connections that have ended, and whose calls have not
}

// Open establishes a context.
func (l *Library) Open(ctx context.Context) (service.Conn, error) {
	if l.abandoned.Load() >= maxAbandoned {
		return nil, fmt.Errorf("%w: the PC/SC service has left %d calls unanswered", fault.ErrUnreachable, maxAbandoned)
	}
	api, err := l.Load()
	if err != nil {
		return nil, fmt.Errorf("%w: loading the PC/SC library: %w", fault.ErrUnreachable, err)
	}
	c := &conn{library: l, api: api}
	err = c.run(ctx, service.StartWait, func() uint32 {
		var result uint32
		c.context, result = api.EstablishContext()
		c.hasContext = result == 0
		return result
	})
	if err != nil {
		return nil, fault.Unreachable(err)
	}
	return c, nil
}
