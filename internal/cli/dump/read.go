// Package dump is the whole contents of a memory card: read through a gateway,
// saved, loaded, and shown.
//
// A saved dump is the card's bytes from address 0, and nothing else.
package dump

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"scardgw/internal/carddata"
	"scardgw/internal/carddata/explain"
	"scardgw/internal/cli/remote"
	"scardgw/internal/cli/script"
)

const (
	// maxSize is the largest card: 512 kbit.
	maxSize = 65536
	// chunk is what one command reads: under two seconds at 9600 bps.
	chunk = 1024
	// page is what one address byte reaches. Some readers refuse what lies beyond.
	page = 256

	swOK            explain.Status = 0x9000
	swEndReached    explain.Status = 0x6282
	swRefused       explain.Status = 0x6985
	swNoInstruction explain.Status = 0x6D00
	swNoClass       explain.Status = 0x6E00
	swOutside       explain.Status = 0x6B00
)

// Options say how a card is read.
type Options struct {
	// LargeI2C sends Set type first, for a card that looks blank.
	LargeI2C bool
	// Progress, if set, gets the bytes read and the bytes expected.
	Progress func(done, total int)
}

// Read resets the card and reads it to its end. It never writes. If the card's
// reader refuses a part of it, the bytes before that come with the error.
func Read(ctx context.Context, session *remote.Session, opts Options) ([]byte, error) {
	atr, err := session.ATR(ctx)
	if err != nil {
		return nil, err
	}
	expected, err := expect(atr)
	if err != nil {
		return nil, err
	}
	if opts.LargeI2C {
		if _, err := send(ctx, session, 0xFF, 0xA4, 0x00, 0x00, 0x01, 0x02); err != nil {
			return nil, fmt.Errorf("taking the card for a large I2C card: %w", err)
		}
	}
	// The card says where it ends: many have no header, and that of a blank one is a guess.
	var memory []byte
	total, step := expected.size, chunk
	for len(memory) < maxSize {
		if len(memory) > total {
			total = maxSize
		}
		if opts.Progress != nil {
			opts.Progress(len(memory), total)
		}
		reply, err := send(ctx, session, 0x00, 0xB0, byte(len(memory)>>8), 0x00, 0x00, byte(step>>8), 0x00)
		isAnswered := err == nil || errors.Is(err, remote.ErrStatus)
		isRefused := errors.Is(err, remote.ErrStatus) && reply.Status == swRefused
		switch {
		case isRefused && step > page:
			step = page
			continue
		case isRefused && len(memory) > 0:
			return memory, fmt.Errorf("only the first %d bytes were read, and the card goes on: at offset 0x%02[1]X, %w\n"+
				"this reader may reach no further; the gateway's log has the cause", len(memory), err)
		case len(memory) == 0 && isAnswered && !bytes.HasPrefix(reply.Data, expected.header):
			return nil, fmt.Errorf("%w\nif it is a memory card, start the gateway with --card-type", errProcessorCard)
		case reply.Status == swEndReached, reply.Status == swOutside && len(memory) > 0:
			return append(memory, reply.Data...), nil
		case reply.Status == swNoClass, reply.Status == swNoInstruction:
			return nil, fmt.Errorf("%w\nthe PC/SC reader cannot read this card; ACS and HID Omnikey readers can read SLE and I2C cards", err)
		case err != nil:
			return nil, fmt.Errorf("reading at offset 0x%02X: %w", len(memory), err)
		case reply.Status != swOK || len(reply.Data) != step:
			return nil, fmt.Errorf("reading at offset 0x%02X: %d bytes came with the status word %s, not %d",
				len(memory), len(reply.Data), reply.Status, step)
		}
		memory = append(memory, reply.Data...)
	}
	return memory, nil
}

var errProcessorCard = errors.New("this is a processor card, and only a memory card can be dumped; see 'scardgw atr'")

// expectation is what an answer to CT_ATR says of a memory card.
type expectation struct {
	size int // a guess, which serves only to show the progress
	// header is set if the answer may as well be a processor card's. Only a card
	// that starts with it is then taken for a memory card.
	header []byte
}

func expect(atr []byte) (expectation, error) {
	card, err := explain.ATR(atr)
	wrapped, isWrapped := carddata.WrappedHeader(atr)
	switch {
	case card.Memory != nil:
		return expectation{size: min(max(card.Memory.Size, carddata.PhoneCardSize), maxSize)}, nil
	case isWrapped:
		return expectation{chunk, wrapped}, nil
	case len(atr) == carddata.HeaderSize && (err != nil || len(card.Oddities) > 0):
		return expectation{chunk, atr}, nil // a card without a header can start with TS
	}
	return expectation{}, errProcessorCard
}

// send runs one APDU and fetches all its response. It returns the reply also
// with [remote.ErrStatus].
func send(ctx context.Context, session *remote.Session, apdu ...byte) (reply remote.Result, err error) {
	err = session.Run(ctx, []script.Step{{APDU: apdu}}, remote.Policy{}, func(r remote.Result) error {
		reply = r
		return nil
	})
	return reply, err
}
