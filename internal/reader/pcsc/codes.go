package pcsc

import (
	"fmt"

	"scardgw/internal/fault"
)

// code is the result of a PC/SC call. Any but success is an error.
type code uint32

const (
	success          code = 0
	sharingViolation code = 0x8010000B
	protocolMismatch code = 0x8010000F
	cardWasReset     code = 0x80100068
	cardWasRemoved   code = 0x80100069
)

var codes = map[code]struct {
	cause error
	text  string
}{
	0x80100001:       {fault.ErrUnreachable, "pcscd had an internal error"},
	0x80100003:       {fault.ErrUnreachable, "pcscd no longer knows this connection to the card"},
	0x80100006:       {fault.ErrUnreachable, "pcscd is out of memory or handles"},
	0x80100008:       {nil, "the command or its response is too long for the reader"},
	0x80100009:       {fault.ErrUnreachable, "pcscd no longer has the reader"},
	0x8010000A:       {nil, "the reader timed out"},
	sharingViolation: {fault.ErrReaderBusy, "another program is using the card"},
	0x8010000C:       {fault.ErrNoCard, "there is no card"},
	protocolMismatch: {fault.ErrUnsupported, "card and reader share neither T=0 nor T=1"},
	0x80100011:       {fault.ErrUnreachable, "pcscd rejects a handle, as it does once the reader was unplugged"},
	0x80100013:       {fault.ErrUnreachable, "pcscd cannot talk to the reader"},
	0x80100016:       {nil, "the reader could not complete the exchange"},
	0x80100017:       {fault.ErrUnreachable, "the reader is unavailable"},
	0x8010001D:       {fault.ErrUnreachable, "pcscd is not running"},
	0x8010001E:       {fault.ErrUnreachable, "pcscd has stopped"},
	0x80100065:       {fault.ErrUnsupported, "the reader does not support the card"},
	0x80100066:       {fault.ErrNoATR, "the card does not respond"},
	0x80100067:       {fault.ErrNoATR, "the card does not power up"},
	cardWasReset:     {nil, "the card was reset from elsewhere"},
	cardWasRemoved:   {fault.ErrNoCard, "the card was removed"},
	0x8010006A:       {fault.ErrUnreachable, "polkit denies this user access to pcscd or the card"},
}

func (c code) Error() string {
	if known, ok := codes[c]; ok {
		return fmt.Sprintf("%s (PC/SC %08X)", known.text, uint32(c))
	}
	return fmt.Sprintf("PC/SC error %08X", uint32(c))
}

func (c code) Unwrap() error { return codes[c].cause }

func (c code) err() error {
	if c == success {
		return nil
	}
	return c
}
