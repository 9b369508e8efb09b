package t0

import (
	"context"
	"errors"
	"fmt"
	"time"

	"scardgw/internal/trace"
)

// Link carries bytes to and from a card.
type Link interface {
	// Send sends p, which is at most 255 bytes.
	Send(ctx context.Context, p []byte) error
	// Receive fills p, waiting up to wait for each byte. A short count without
	// an error means that the card fell silent.
	Receive(ctx context.Context, p []byte, wait time.Duration) (int, error)
}

// Line exchanges TPDUs byte by byte (7816-3, 10.3).
type Line struct {
	Link Link
	Wait time.Duration // the card's waiting time
}

const (
	null = 0x60
	// vppBit in an acknowledgement asked for the programming voltage, until the 2006
	// edition. So older cards send INS XOR 01 and INS XOR FE too.
	vppBit = 0x01
	// dataGap is the pause within which more of a card's data would come.
	dataGap = 20 * time.Millisecond
)

// Exchange is an [Exchange]. T=0 has no recovery: after an error the card must
// be reset. The context's deadline bounds a card that keeps asking for time.
func (l Line) Exchange(ctx context.Context, tpdu TPDU) ([]byte, error) {
	trace.Bytes(ctx, "T=0 command", tpdu.Header[:], tpdu.Data)
	if err := l.Link.Send(ctx, tpdu.Header[:]); err != nil {
		return nil, fmt.Errorf("sending the T=0 header: %w", err)
	}
	ins := tpdu.Header[1]
	unsent := tpdu.Data
	response := make([]byte, 0, tpdu.Expect+2)
	announcedExtra := false
	for ctx.Err() == nil {
		var procedure [1]byte
		if err := l.receive(ctx, procedure[:], "a procedure byte"); err != nil {
			return nil, err
		}
		step := len(unsent) + tpdu.Expect - len(response)
		switch b := procedure[0]; {
		case b == null:
			continue
		case b&0xF0 == 0x60 || b&0xF0 == 0x90:
			return l.finish(ctx, append(response, b), announcedExtra)
		case b&^vppBit == ^ins&^vppBit:
			step = min(step, 1)
		case b&^vppBit != ins&^vppBit:
			// Not quoted: out of step, the byte may be the card's data.
			return nil, errors.New("the card sent an invalid T=0 procedure byte")
		}
		announcedExtra = announcedExtra || step == 0
		var err error
		if len(unsent) > 0 {
			err = l.Link.Send(ctx, unsent[:step])
			unsent = unsent[step:]
		} else {
			response = response[:len(response)+step]
			err = l.receive(ctx, response[len(response)-step:], "data")
		}
		if err != nil {
			return nil, err
		}
	}
	return nil, fmt.Errorf("the T=0 card kept asking for time: %w", ctx.Err())
}

// finish reads SW2. If the card announced data where none was due, as when it
// reads the P3 00 of case 1 as 256, that data could pass for the status word.
func (l Line) finish(ctx context.Context, response []byte, announcedExtra bool) ([]byte, error) {
	var b [1]byte
	if err := l.receive(ctx, b[:], "SW2"); err != nil {
		return nil, err
	}
	response = append(response, b[0])
	if !announcedExtra {
		return response, nil
	}
	if n, err := l.Link.Receive(ctx, b[:], dataGap); n > 0 || err != nil {
		return nil, errors.Join(errors.New("the T=0 card sent more than the command asked for; is Le missing?"), err)
	}
	return response, nil
}

func (l Line) receive(ctx context.Context, p []byte, what string) error {
	n, err := l.Link.Receive(ctx, p, l.Wait)
	if err != nil {
		return fmt.Errorf("receiving %s by T=0: %w", what, err)
	}
	if n < len(p) {
		return fmt.Errorf("the T=0 card was silent for %s where %s was due", l.Wait, what)
	}
	return nil
}
