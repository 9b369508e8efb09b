package service

import (
	"fmt"

	"scardgw/internal/fault"
)

// Code is the result of a PC/SC call. Any but Success is an error.
type Code uint32

// The results that the driver acts on.
const (
	Success           Code = 0
	UnknownReader     Code = 0x80100009
	SharingViolation  Code = 0x8010000B
	NoCard            Code = 0x8010000C
	ProtocolMismatch  Code = 0x8010000F
	NotTransacted     Code = 0x80100016
	ReaderUnavailable Code = 0x80100017
	Unsupported       Code = 0x80100022
	NoReaders         Code = 0x8010002E
	Unresponsive      Code = 0x80100066
	CardWasReset      Code = 0x80100068
	CardWasRemoved    Code = 0x80100069
)

var (
	errDenied     = fault.Unreachable(ErrDenied)
	errNotRunning = fault.Unreachable(ErrNotRunning)
)

var meanings = map[Code]struct {
	cause error
	text  string
}{
	0x80100001:        {fault.ErrUnreachable, "the PC/SC service had an internal error"},
	0x80100003:        {fault.ErrUnreachable, "the PC/SC service no longer knows this connection"},
	0x80100006:        {fault.ErrUnreachable, "the PC/SC service is out of memory or handles"},
	0x80100008:        {nil, "the command or its response is too long for the reader"},
	UnknownReader:     {fault.ErrUnreachable, "the PC/SC service no longer has the reader"},
	0x8010000A:        {nil, "the reader timed out"},
	SharingViolation:  {fault.ErrReaderBusy, "another program is using the card"},
	NoCard:            {fault.ErrNoCard, "there is no card"},
	ProtocolMismatch:  {fault.ErrUnsupported, "card and reader share neither T=0 nor T=1"},
	0x80100011:        {fault.ErrUnreachable, "the PC/SC service rejects a handle, as it does once the reader was unplugged"},
	0x80100012:        {errNotRunning, "the PC/SC service is shutting down"},
	0x80100013:        {fault.ErrUnreachable, "the PC/SC service cannot talk to the reader"},
	NotTransacted:     {nil, "the reader could not complete the exchange"},
	ReaderUnavailable: {fault.ErrUnreachable, "the reader does not answer its driver"},
	0x8010001D:        {errNotRunning, "the PC/SC service is not running"},
	0x8010001E:        {errNotRunning, "the PC/SC service has stopped"},
	Unsupported:       {nil, "the PC/SC service cannot do that"},
	0x80100027:        {errDenied, "this user may not use the PC/SC service"},
	NoReaders:         {fault.ErrUnreachable, "the PC/SC service has no readers"},
	0x80100065:        {fault.ErrUnsupported, "the reader does not support the card"},
	Unresponsive:      {fault.ErrNoATR, "the card does not respond"},
	0x80100067:        {fault.ErrNoATR, "the card does not power up"},
	CardWasReset:      {nil, "the card was reset from elsewhere"},
	CardWasRemoved:    {fault.ErrNoCard, "the card was removed"},
	0x8010006A:        {errDenied, "this user may not use the card; on Linux, polkit decides that"},

	// Windows also returns its general error numbers.
	5:    {errDenied, "this account may not use the Smart Card service"},
	6:    {fault.ErrUnreachable, "the Smart Card service no longer knows this connection"},
	109:  {fault.ErrUnreachable, "this Remote Desktop session does not redirect smart cards"},
	1617: {fault.ErrUnreachable, "the reader was unplugged"},
}

func (c Code) Error() string {
	if known, ok := meanings[c]; ok {
		return fmt.Sprintf("%s (PC/SC %08X)", known.text, uint32(c))
	}
	return fmt.Sprintf("PC/SC error %08X", uint32(c))
}

// Unwrap returns the cause that the engine knows, or nil.
func (c Code) Unwrap() error { return meanings[c].cause }

// Err returns nil for Success, and otherwise c.
func (c Code) Err() error {
	if c == Success {
		return nil
	}
	return c
}
