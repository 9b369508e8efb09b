// Package t0 implements the T=0 protocol of ISO/IEC 7816-3.
//
// [Transmit] maps an APDU onto TPDUs, for every kind of reader. [Line] carries
// a TPDU byte by byte, for readers that leave that to the host.
package t0

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"scardgw/internal/iso7816"
)

// TPDU is one T=0 command. It sends data or asks for data, never both.
type TPDU struct {
	Header [5]byte // CLA INS P1 P2 P3
	Data   []byte  // to the card
	Expect int     // bytes from the card, 0 to 256
}

// Bytes returns the header and the data.
func (t TPDU) Bytes() []byte { return slices.Concat(t.Header[:], t.Data) }

// Exchange sends one TPDU, once, and returns the data and the status word.
type Exchange func(ctx context.Context, tpdu TPDU) ([]byte, error)

const (
	maxSend    = 255
	maxReceive = 256
	sw1More    = 0x61
)

// Transmit runs an APDU (7816-3, 12.2). A short APDU is one TPDU, and its 61xx
// or 6Cxx goes to the caller. An APDU whose Lc does not fit its size fails with
// fault.ErrBadAPDU before anything is sent.
//
// Only an error from the first TPDU keeps its wrapped causes: by the second
// the card has part of the command, whatever the reader says of that TPDU.
func Transmit(ctx context.Context, exchange Exchange, raw []byte) ([]byte, error) {
	apdu, err := iso7816.ParseAPDU(raw)
	if err != nil {
		return nil, err
	}
	t := transfer{exchange: exchange, cla: iso7816.TransportClass(apdu.CLA)}
	head := [4]byte(raw)
	var response []byte
	switch {
	case len(apdu.Data) > maxSend:
		response, err = t.envelope(ctx, raw)
	case len(apdu.Data) > 0 || apdu.Ne == 0: // case 4 goes out without Le
		response, err = t.run(ctx, sending(head, apdu.Data))
	default:
		response, err = t.run(ctx, asking(head, min(apdu.Ne, maxReceive)))
	}
	if err != nil || !apdu.Extended {
		return response, err
	}
	return t.gather(ctx, response, apdu.Ne, iso7816.ResponseClasses(apdu.CLA))
}

func sending(h [4]byte, data []byte) TPDU {
	return TPDU{Header: [5]byte{h[0], h[1], h[2], h[3], byte(len(data))}, Data: data}
}

func asking(h [4]byte, n int) TPDU {
	return TPDU{Header: [5]byte{h[0], h[1], h[2], h[3], byte(n)}, Expect: n}
}

// transfer is the TPDUs of one APDU.
type transfer struct {
	exchange Exchange
	cla      byte
	sent     int
}

func (t *transfer) run(ctx context.Context, tpdu TPDU) ([]byte, error) {
	response, err := t.exchange(ctx, tpdu)
	t.sent++
	switch {
	case err != nil && t.sent > 1:
		return nil, fmt.Errorf("T=0 command part %d: %s", t.sent, err.Error())
	case err != nil:
		return nil, err
	case len(response) < 2:
		return nil, errors.New("the T=0 response has no status word")
	}
	return response, nil
}

// envelope sends a long command in pieces. An empty piece ends it (12.2.7).
func (t *transfer) envelope(ctx context.Context, raw []byte) ([]byte, error) {
	head := [4]byte{t.cla, iso7816.InsEnvelope}
	for piece := range slices.Chunk(raw, maxSend) {
		response, err := t.run(ctx, sending(head, piece))
		if err != nil || !slices.Equal(response, []byte{0x90, 0x00}) {
			return response, err
		}
	}
	return t.run(ctx, sending(head, nil))
}

// gather follows 61xx until ne bytes have come or the card has no more. If the
// card takes GET RESPONSE in none of the classes, its 61xx goes to the caller.
func (t *transfer) gather(ctx context.Context, response []byte, ne int, classes []byte) ([]byte, error) {
	for {
		have := len(response) - 2
		if response[have] != sw1More || have >= ne || len(classes) == 0 {
			return response, nil
		}
		waiting := int(response[have+1])
		if waiting == 0 {
			waiting = maxReceive
		}
		more, err := t.run(ctx, asking([4]byte{classes[0], iso7816.InsGetResponse}, min(waiting, ne-have)))
		if err != nil {
			return nil, err
		}
		if iso7816.RefusesClass(more) {
			classes = classes[1:]
			continue
		}
		response = append(response[:have], more...)
		if len(more) == 2 { // no progress, so asking again could go on for ever
			return response, nil
		}
	}
}
