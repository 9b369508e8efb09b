package t1

import (
	"context"
	"errors"
	"time"

	"scardgw/internal/iso7816"
	"scardgw/internal/trace"
)

const (
	// The silence that ends a bad block is the card's CWT, within these bounds. A
	// reader needs a pause to drop part of a block too, and the default CWT of 855 ms
	// would make recovery slower than clients wait.
	minSilence = 20 * time.Millisecond
	maxSilence = 100 * time.Millisecond
	repeatGap  = 5 * time.Millisecond // between a block and its repetition
	maxNoise   = 8                    // buffers of bytes after a bad block
)

// drain drops bytes until none has come for gap.
func (c *Conn) drain(ctx context.Context, gap time.Duration) error {
	for range maxNoise {
		n, err := c.read(ctx, c.buf[:], gap)
		if err != nil && !errors.Is(err, ErrParity) {
			return err
		}
		if n < len(c.buf) {
			return nil
		}
	}
	return errors.New("the card does not stop sending")
}

// roundTrip sends one block and receives one, which is valid until the next call.
func (c *Conn) roundTrip(ctx context.Context, out block, waitFactor int) (block, error) {
	if err := ctx.Err(); err != nil {
		return block{}, err
	}
	if out.pcb == sWTX|sResponse || out.pcb == sIFS|sResponse {
		// A request has no sequence number. Answering a repeated one twice would
		// leave the host a block ahead of the card from then on.
		if err := c.drain(ctx, repeatGap); err != nil {
			return block{}, err
		}
	}
	raw := c.edc.encode(out)
	trace.Bytes(ctx, "T=1 block sent", raw[:prologue], out.inf)
	c.bytesSinceSend = 0
	if err := c.link.Send(ctx, raw); err != nil {
		return block{}, err
	}
	raw, err := c.receive(ctx, c.cfg.BlockWait*time.Duration(waitFactor))
	if err != nil {
		return block{}, err
	}
	in, err := c.edc.decode(raw)
	if err != nil {
		// Not traced: out of step, what looks like a prologue may be data.
		return block{}, err
	}
	if in.pcb.isI() {
		if err := c.checkForSplice(ctx, out.pcb, raw); err != nil {
			return block{}, err
		}
	}
	c.hasAnswered = true
	trace.Bytes(ctx, "T=1 block received", raw[:prologue], in.inf)
	return in, nil
}

func (c *Conn) read(ctx context.Context, p []byte, wait time.Duration) (int, error) {
	n, err := c.link.Receive(ctx, p, wait)
	c.bytesSinceSend += n
	return n, err
}

// receive reads as many bytes as the block's LEN announces.
func (c *Conn) receive(ctx context.Context, blockWait time.Duration) ([]byte, error) {
	var have int
	var hadParityError bool
	for want, wait := 1, blockWait; have < want; wait = c.cfg.CharWait {
		n, err := c.read(ctx, c.buf[have:want], wait)
		if err != nil && !errors.Is(err, ErrParity) {
			return nil, err
		}
		have += n
		hadParityError = hadParityError || err != nil
		switch {
		case have == 0:
			return nil, errSilence
		case c.buf[0] == iso7816.TSDirect || c.buf[0] == iso7816.TSInverse:
			return nil, errRestarted
		case have < want: // the card fell silent, and decode will find the block short
			want = have
		case have < prologue:
			want = prologue
		case have == prologue:
			want += int(c.buf[2]) + c.edc.size()
		}
	}
	if hadParityError {
		return nil, errChecksum
	}
	return c.buf[:have], nil
}
