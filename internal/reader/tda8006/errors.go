package tda8006

import (
	"fmt"

	"scardgw/internal/fault"
)

// refusal is the parameter of an error detection frame (IV.2.2). The reader has
// not run the command.
type refusal byte

const refusedParity refusal = 'P'

func (r refusal) Error() string {
	why := "a reason that the vendor does not list"
	switch r {
	case 'A':
		why = "it has no such slot"
	case 'I':
		why = "it has no such instruction"
	case 'O':
		why = "an unspecified problem"
	case refusedParity:
		why = "parity errors on the serial line"
	}
	return fmt.Sprintf("the reader refused the frame (%q): %s", byte(r), why)
}

// cardError is the parameter of a card communication error frame (IV.3.6).
type cardError byte

const (
	cardMute     cardError = 'B'
	cardProtocol cardError = 'N'
	cardAbsent   cardError = 'W'
	cardRate     cardError = 'X'
	cardClass    cardError = 'Y'
)

// meaning is what a cardError says. One without a cause is a failed exchange,
// or an unreadable ATR if it answers a reset.
type meaning struct {
	cause error
	text  string
}

var meanings = map[cardError]meaning{
	'A':          {fault.ErrNoATR, "the ATR has an invalid parameter"},
	cardMute:     {nil, "the card is mute"},
	'C':          {nil, "the reader cut the card's power: removal, low supply, short circuit or overheating"},
	'D':          {nil, "a T=1 block has a bad node address"},
	'E':          {nil, "a T=1 block has a bad control byte"},
	'F':          {nil, "a T=1 block has a bad LRC"},
	'G':          {nil, "the card aborted a T=1 chain"},
	'H':          {nil, "a frame from the card is malformed"},
	'I':          {nil, "a character from the card had bad parity three times"},
	'J':          {fault.ErrBadAPDU, "P3 announces more data than the command holds"},
	'K':          {fault.ErrBadAPDU, "the command's header is incomplete"},
	'L':          {nil, "T=1 was resynchronised, so the command's outcome is unknown"},
	'M':          {fault.ErrUnsupported, "a card in specific mode takes no PTS"},
	cardProtocol: {fault.ErrUnsupported, "the card's first protocol is neither T=0 nor T=1"},
	'O':          {fault.ErrUnsupported, "the PTS request for T=1 was not accepted"},
	'P':          {nil, "the card sent an invalid T=0 procedure byte"},
	'Q':          {fault.ErrUnsupported, "the PTS response does not match the request"},
	'R':          {nil, "a checksum from the card is wrong"},
	'S':          {nil, "the card's SW1 is neither 6x nor 9x"},
	'T':          {nil, "the card's I/O contact is stuck"},
	'U':          {fault.ErrUnsupported, "the card needs a programming voltage above 5 V"},
	'V':          {fault.ErrUnsupported, "the card needs a programming voltage of 5 V"},
	cardAbsent:   {fault.ErrNoCard, "the slot is empty"},
	cardRate:     {fault.ErrUnsupported, "this slot lacks the F/D ratio in the ATR; slot 2 has only 372 and 186"},
	cardClass:    {fault.ErrUnsupported, "the card is not made for this supply voltage"},
	'Z':          {fault.ErrNoATR, "the ATR starts with neither 3B nor 3F"},
	0x5B:         {fault.ErrUnsupported, "the card asks for T=1 with CRC, which the reader lacks"},
	// Not ErrBadAPDU: under T=1 the reader may learn this only from the response.
	0x5C: {nil, "the response exceeds the reader's 256 bytes"},
}

func (e cardError) Error() string {
	if m, ok := meanings[e]; ok {
		return fmt.Sprintf("%s (reader error %02X)", m.text, byte(e))
	}
	return fmt.Sprintf("reader error %02X, which the vendor does not list", byte(e))
}

func (e cardError) Unwrap() error { return meanings[e].cause }
