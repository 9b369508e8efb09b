// Package fault holds the causes that drivers report and the engine turns into
// error codes. It is a leaf, so that a driver need not import the engine.
//
// The text of an error reaches the log, so it never quotes bytes from or for
// a card, other than an ATR, a command header or a status word.
package fault

import (
	"errors"
	"fmt"
)

// The public packages export these under the same names, and document them.
var (
	ErrNoCard      = errors.New("no card in the reader")
	ErrNoATR       = errors.New("no readable ATR")
	ErrUnsupported = errors.New("unsupported card protocol or rate")
	ErrWrongReader = errors.New("wrong kind of reader")
	ErrUnreachable = errors.New("reader unreachable")
	ErrReaderBusy  = errors.New("reader busy")
	ErrBadAPDU     = errors.New("malformed APDU")
	ErrNotSent     = errors.New("command not sent")
	ErrParity      = errors.New("parity error")
)

// Unreachable returns err as an [ErrUnreachable]. Nil stays nil.
func Unreachable(err error) error { return withCause(ErrUnreachable, err) }

// NotSent returns err as an [ErrNotSent]. Nil stays nil.
func NotSent(err error) error { return withCause(ErrNotSent, err) }

func withCause(cause, err error) error {
	if err == nil || errors.Is(err, cause) {
		return err
	}
	return fmt.Errorf("%w: %w", cause, err)
}
