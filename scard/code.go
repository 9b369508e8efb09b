package scard

import (
	"fmt"
	"maps"
	"slices"
)

// Code is the byte that follows a NAK.
type Code byte

// The codes up to 0x16 are Zebra's, and the rest are this project's. Only
// after CodeExchangeFailed may the card have run the command.
const (
	CodeUnsupported    Code = 0x02
	CodeNoATR          Code = 0x03
	CodeNoCard         Code = 0x10
	CodeWrongReader    Code = 0x11
	CodeBadOperation   Code = 0x12
	CodeBadLength      Code = 0x16
	CodeBusy           Code = 0x20
	CodeSessionEnded   Code = 0x21
	CodeExchangeFailed Code = 0x22
	CodeUnreachable    Code = 0x23
)

var meanings = map[Code]string{
	CodeUnsupported:    "the card's protocol or rate is not supported",
	CodeNoATR:          "the card gave no readable ATR",
	CodeNoCard:         "no card is in the reader",
	CodeWrongReader:    "the reader is not an allowed model",
	CodeBadOperation:   "invalid operation or option",
	CodeBadLength:      "invalid length or data",
	CodeBusy:           "another client holds the card, or the command had to wait too long",
	CodeSessionEnded:   "the session ended: the card was swapped or the session timed out",
	CodeExchangeFailed: "the exchange failed, and the card may or may not have run the command",
	CodeUnreachable:    "the reader cannot be reached",
}

// Codes returns every known code in ascending order.
func Codes() []Code { return slices.Sorted(maps.Keys(meanings)) }

// String spells the code as metrics and logs do, such as "0x16".
func (c Code) String() string { return fmt.Sprintf("0x%02X", byte(c)) }

// Meaning explains the code in words.
func (c Code) Meaning() string {
	if meaning, ok := meanings[c]; ok {
		return meaning
	}
	return "unknown error code"
}

// EndsSession reports whether the card forgets the client's session after this
// NAK, a verified PIN included.
func (c Code) EndsSession() bool { return c == CodeSessionEnded || c == CodeExchangeFailed }

// Error is a NAK: its code on the wire and, on the serving side, its cause.
type Error struct {
	Code  Code
	Cause error
}

func (e *Error) Error() string {
	if e.Cause == nil {
		return fmt.Sprintf("NAK %s: %s", e.Code, e.Code.Meaning())
	}
	return fmt.Sprintf("NAK %s: %v", e.Code, e.Cause)
}

// Unwrap returns the cause.
func (e *Error) Unwrap() error { return e.Cause }
