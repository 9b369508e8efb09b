package gemcore

import (
	"errors"
	"fmt"

	"scardgw/internal/fault"
)

// status is the first byte of a response (Appendix A).
type status byte

// The codes that steer the driver.
const (
	statusOK            status = 0x00
	statusUnknownDriver status = 0x01
	statusWrongType     status = 0x02
	statusArguments     status = 0x03
	statusUnknown       status = 0x04
	statusParameters    status = 0x1B
	statusMore          status = 0x1B // the same code, with a full message
	statusBadTCK        status = 0x1D
	statusUnsupported   status = 0xA0
	statusMute          status = 0xA2
	statusInterrupted   status = 0xE5
	statusNot9000       status = 0xE7
	statusShortCircuit  status = 0xF8
	statusAbsent        status = 0xFB
)

// meaning is a status in words, and the causes that choose its error code.
type meaning struct {
	text      string
	atReset   error
	inCommand error // nil if the card may have run the command
}

var errAbsent = errors.Join(fault.ErrNoCard, fault.ErrNotSent)

var meanings = map[status]meaning{
	0x01: {"unknown driver or command", fault.ErrUnsupported, fault.ErrNotSent},
	0x02: {"not possible with this card type", fault.ErrUnsupported, fault.ErrNotSent},
	0x03: {"wrong number of arguments", fault.ErrUnsupported, fault.ErrNotSent},
	0x04: {"unknown command code", fault.ErrUnsupported, fault.ErrNotSent},
	0x05: {"the response is too long for the reader", fault.ErrNoATR, nil},
	0x09: {"the frame starts with neither ACK nor NACK", fault.ErrUnreachable, fault.ErrNotSent},
	0x10: {"the ATR's first byte is invalid", fault.ErrNoATR, nil},
	0x11: {"the instruction byte is 6x or 9x", fault.ErrUnsupported, fault.ErrBadAPDU},
	0x12: {"the command is too long for the reader", fault.ErrUnsupported, fault.ErrBadAPDU},
	0x13: {"a byte from the card was unreadable", fault.ErrNoATR, nil},
	0x15: {"the card is not powered", fault.ErrNoATR, fault.ErrNotSent},
	0x16: {"the programming voltage is not available", fault.ErrUnsupported, nil},
	0x17: {"the protocol is unknown or not set up", fault.ErrUnsupported, nil},
	0x18: {"the protocol is unknown or not set up", fault.ErrUnsupported, nil},
	0x19: {"illegal access to the reader's external bus", fault.ErrUnreachable, nil},
	0x1A: {"the length byte does not match the data", fault.ErrUnsupported, fault.ErrBadAPDU},
	0x1B: {"wrong number of parameters", fault.ErrUnsupported, fault.ErrBadAPDU},
	0x1D: {"the ATR's check byte is wrong", fault.ErrNoATR, nil},
	0x1E: {"the reader's external memory is write-protected", fault.ErrUnreachable, nil},
	0x1F: {"a write to the reader's external memory failed its check", fault.ErrUnreachable, nil},
	0xA0: {"the card's protocol or rate is not supported", fault.ErrUnsupported, nil},
	0xA1: {"the card broke the T=0 or T=1 protocol", fault.ErrNoATR, nil},
	0xA2: {"the card is mute", fault.ErrNoATR, nil},
	0xA3: {"parity errors on the card's contact", fault.ErrNoATR, nil},
	0xA4: {"the card aborted a T=1 chain", fault.ErrNoATR, nil},
	0xA5: {"the reader aborted a T=1 chain", fault.ErrNoATR, nil},
	// Gemplus's own drivers read A6 as "resynchronised", and A7 as the PTS error.
	0xA6: {"PTS failed, or T=1 was resynchronised", fault.ErrUnsupported, nil},
	0xA7: {"PTS failed", fault.ErrUnsupported, nil},
	0xCF: {"a key of the reader is already pressed", fault.ErrUnreachable, nil},
	0xE4: {"the card sent an invalid procedure byte", fault.ErrNoATR, nil},
	0xE5: {"the card ended the exchange early", fault.ErrNoATR, nil},
	0xE7: {"the card's status word is not 9000", fault.ErrNoATR, nil},
	0xF7: {"the card was removed during the command", fault.ErrNoCard, fault.ErrNoCard},
	0xF8: {"the card draws too much current or is short-circuited", fault.ErrNoATR, nil},
	0xFB: {"no card is inserted", fault.ErrNoCard, errAbsent},
}

func (s status) meaning() meaning {
	if m, ok := meanings[s]; ok {
		return m
	}
	return meaning{"not in the vendor's list", fault.ErrNoATR, nil}
}

// statusError is a command that the firmware has failed.
type statusError struct {
	status status
	cause  error
}

func (e *statusError) Error() string {
	return fmt.Sprintf("GemCore status %02X: %s", byte(e.status), e.status.meaning().text)
}

func (e *statusError) Unwrap() error { return e.cause }

// resetError is the error of a reply that failed while a card was being readied.
func (r reply) resetError() error { return &statusError{r.status, r.status.meaning().atReset} }

// commandError is the error of a reply that holds no response of the card. It
// promises that the card got nothing only if the reply leaves no doubt.
func (r reply) commandError() error {
	if r.wasResent || len(r.data) > 0 {
		return &statusError{status: r.status}
	}
	return &statusError{r.status, r.status.meaning().inCommand}
}

// carriesResponse reports whether the data is the card's, whatever its status word.
func (r reply) carriesResponse() bool {
	return r.status == statusOK || r.status == statusInterrupted || r.status == statusNot9000
}

// unknownToFirmware reports whether the command has a form that the firmware lacks.
func (r reply) unknownToFirmware() bool {
	return r.status == statusUnknownDriver || r.status == statusArguments ||
		r.status == statusUnknown || r.status == statusParameters
}
