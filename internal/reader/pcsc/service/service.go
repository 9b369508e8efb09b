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
	// PowerWait is for a call that switches a card on or off. A driver may try
	// three voltages on a mute card.
	PowerWait = 30 * time.Second
	// StartWait is for a call that may wait for the service to start and find its readers.
	StartWait = 10 * time.Second
	// CardWait is for a command to a card, and for another program's transaction.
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

// Share is how a handle holds a card. Zero is no handle.
type Share uint32

// These have the same values on every system.
const (
	Exclusive Share = 1
	Shared    Share = 2
	// Direct holds the reader. It neither powers the card nor chooses a protocol.
	Direct Share = 3
)

// Action is what happens to whichever card is in the reader.
type Action uint32

// These have the same values on every system.
const (
	LeaveCard   Action = 0
	UnpowerCard Action = 2
)

// Use is how programs are connected to a card. macOS always says Unused.
type Use uint8

// A card that is shared may be idle, or in a transaction.
const (
	Unused Use = iota
	UsedShared
	UsedExclusively
)

// State is what the service knows of a reader.
type State struct {
	HasCard bool
	Use     Use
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

	// Connect gets a handle. Unless that is direct, it powers a card that is off.
	// It may wait for another program's transaction to end.
	Connect(ctx context.Context, reader string, share Share, accepted Protocols) error
	// Reconnect renews the handle, for whichever card is in that reader by now.
	// With UnpowerCard it cycles the card's power.
	Reconnect(ctx context.Context, share Share, accepted Protocols, action Action) (active Protocols, err error)
	// Begin starts a transaction. While another program is in one, it waits, or
	// fails with SharingViolation.
	Begin(ctx context.Context) error
	// End cycles the card's power, and only then ends the transaction.
	End(ctx context.Context) error
	// ATR returns the card's last answer to reset.
	ATR(ctx context.Context) ([]byte, error)
	// Check fails if the card has been reset or removed since the handle was made or renewed.
	Check(ctx context.Context) error
	// Transmit has the reader exchange one APDU, or one TPDU under T=0.
	Transmit(ctx context.Context, active Protocols, command []byte) ([]byte, error)
	// Disconnect frees the card, also if it has been removed, and ends any transaction.
	Disconnect(ctx context.Context, action Action) error

	// Close ends the connection. A card that is still held is reset and freed.
	Close()
}
