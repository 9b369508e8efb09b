// Package service is what the PC/SC driver needs of a system's smart card
// service, whether it is reached through a socket or a library.
package service

import (
	"context"
	"errors"
	"time"
)

// The bounds on a call, where its context would allow more.
const (
	// QueryWait is for a call that the service answers from memory.
	QueryWait = 1500 * time.Millisecond
	// PowerWait is for a call that switches a card on or off.
	PowerWait = 5 * time.Second
	// StartWait is for a call that may wait for the service to start and find its readers.
	StartWait = 10 * time.Second
	// CardWait is for a command to a card.
	CardWait = 24 * time.Hour
)

// MaxCommand is the longest command that a service carries.
const MaxCommand = 65548

var (
	// ErrDenied means that the service does not admit this user.
	ErrDenied = errors.New("access denied")
	// ErrNotRunning means that the service is stopped, or not installed.
	ErrNotRunning = errors.New("the PC/SC service is not running")
)

// Protocols is a set of transmission protocols.
type Protocols uint32

// These have the same values on every system.
const (
	T0 Protocols = 1
	T1 Protocols = 2
)

// Action is what happens to whichever card is in the reader.
type Action uint32

// These have the same values on every system.
const (
	LeaveCard   Action = 0
	UnpowerCard Action = 2
)

// State is what the service knows of a reader.
type State struct {
	HasCard bool
	InUse   bool   // some program is connected to the card
	Events  uint16 // counts insertions and removals; always zero on macOS
	ATR     []byte // from the card's last reset
}

// System reaches a service. It is for one goroutine at a time.
type System interface {
	// Open makes a connection. An error wraps fault.ErrUnreachable.
	Open(ctx context.Context) (Conn, error)
}

// Conn is one connection to a service, for one goroutine at a time. It holds at
// most one card. An error is a [Code], or wraps fault.ErrUnreachable. Once a
// call has gone unanswered, every call fails, and the card is reset and freed.
type Conn interface {
	// Readers returns the names of the readers.
	Readers(ctx context.Context) ([]string, error)
	// State fails with fault.ErrUnreachable if the reader is gone.
	State(ctx context.Context, reader string) (State, error)

	// Connect takes a reader's card for this connection alone. It leaves a card
	// that has power as it is.
	Connect(ctx context.Context, reader string, accepted Protocols) error
	// ColdReset cycles the power of whichever card is in that reader by now.
	ColdReset(ctx context.Context, accepted Protocols) (active Protocols, atr []byte, err error)
	// Check fails if the card has been reset or removed since ColdReset.
	Check(ctx context.Context) error
	// Transmit has the reader exchange one APDU, or one TPDU under T=0.
	Transmit(ctx context.Context, active Protocols, command []byte) ([]byte, error)
	// Disconnect frees the card, also if it has been removed.
	Disconnect(ctx context.Context, action Action) error

	// Close ends the connection. A card that is still held is reset and freed.
	Close()
}
