package t1

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"
	"time"

	"scardgw/internal/iso7816"
	"scardgw/internal/trace"
)

// Bounds on the card's requests while one block is due. The context's deadline
// normally ends a run of WTX long before.
const (
	maxWTX = 10000
	maxIFS = 8
)

const (
	// The silence that ends a bad block is the card's CWT, within these bounds. A
	// reader needs a pause to drop a cut block too, and the default CWT of 855 ms
	// would make recovery slower than clients wait.
	minSettle = 20 * time.Millisecond
	maxSettle = 100 * time.Millisecond
	repeatGap = 5 * time.Millisecond // between a block and its repetition
	maxNoise  = 8                    // buffers of bytes after a bad block
)

// A card that loses power in mid-command sends its ATR, perhaps behind part of a
// block. It would then ask for the command in good faith, and run it again.
var errRestarted = errors.New("the card may have restarted by itself")

// step sends a block, and returns the card's block for which due is true. It
// serves the card's requests and recovers from bad blocks on the way. When the
// retries are used up, the error wraps errBadBlock.
func (c *Conn) step(ctx context.Context, first block, due func(block) bool) (block, error) {
	var wtx, ifs, retries int
	var overheard bool // more came than a damaged R-block
	for out, stretch := first, 1; wtx <= maxWTX && ifs <= maxIFS; {
		in, err := c.roundTrip(ctx, out, stretch)
		stretch = 1
		switch {
		case errors.Is(err, errSilence) && first.pcb == sIFS:
			// Three waits for a card that ignores it would outlast most clients.
			return block{}, err
		case err != nil:
		case overheard && startsOver(first.pcb, in.pcb):
			return block{}, errRestarted
		case due(in):
			return in, nil
		case in.pcb == sWTX: // rule 3
			wtx, stretch, retries = wtx+1, max(1, int(in.inf[0])), 0
			out = echo(in)
			continue
		case in.pcb == sIFS: // rule 4
			ifs, c.ifsc = ifs+1, int(in.inf[0])
			out = echo(in)
			continue
		case in.pcb == sAbort: // rule 9; the card then hands the turn back
			_, _ = c.roundTrip(ctx, block{pcb: sAbort | sResponse}, 1)
			return block{}, errors.New("the card aborted the chain")
		}

		// A card that has asked for time has the command, whatever it says later.
		wantsAgain := err == nil && in.pcb.isR() && first.pcb.isI() && in.pcb.seq() == first.pcb.seq() &&
			(wtx == 0 || first.pcb.more())
		garbled := err != nil
		err = c.settle(ctx, err)
		overheard = overheard || garbled && c.received > prologue+c.edc.size()
		if retries++; retries > maxRetries || !errors.Is(err, errBadBlock) {
			return block{}, err
		}
		if wantsAgain || !first.pcb.isI() { // rules 7.2 and 7.3: as it was
			out = first
		} else {
			out = c.complaint(out, err)
		}
	}
	return block{}, errors.New("the card keeps making requests")
}

func echo(request block) block { return block{request.pcb | sResponse, slices.Clone(request.inf)} }

// startsOver reports whether a card that had just restarted would give this
// answer, and so draw an I-block.
func startsOver(sent, answer pcb) bool {
	return sent.isI() && (sent.seq() == 0 || sent.more()) && answer.isR() && answer.seq() == 0
}

// complaint returns the R-block that follows a bad answer to last.
func (c *Conn) complaint(last block, cause error) block {
	switch {
	case last.pcb.isR(): // rule 7.2
		return last
	case errors.Is(cause, errChecksum): // rule 7.1
		return block{pcb: rPCB(c.recv) | rBadChecksum}
	}
	return block{pcb: rPCB(c.recv) | rOtherError}
}

// settle lets the line fall silent after a block that was bad, or else out of
// turn: a damaged LEN leaves bytes in flight, and so does a repeated block. It
// returns what was wrong.
func (c *Conn) settle(ctx context.Context, cause error) error {
	if cause == nil {
		cause = errOutOfTurn
	}
	if !errors.Is(cause, errBadBlock) {
		return cause
	}
	c.troubled = true
	trace.Step(ctx, "T=1 recovery", slog.String("cause", cause.Error()))
	if errors.Is(cause, errSilence) {
		return cause
	}
	return cmp.Or(c.drain(ctx, min(max(c.cfg.CharWait, minSettle), maxSettle)), cause)
}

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
func (c *Conn) roundTrip(ctx context.Context, out block, stretch int) (block, error) {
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
	c.received = 0
	if err := c.link.Send(ctx, raw); err != nil {
		return block{}, err
	}
	raw, err := c.receive(ctx, c.cfg.BlockWait*time.Duration(stretch))
	if err != nil {
		return block{}, err
	}
	in, err := c.edc.decode(raw)
	if err != nil {
		// Not traced: out of step, what looks like a prologue may be data.
		return block{}, err
	}
	if in.pcb.isI() && (len(in.inf) == 0 || c.troubled) {
		if err := c.expectSilence(ctx); err != nil {
			return block{}, err
		}
	}
	c.heard = true
	trace.Bytes(ctx, "T=1 block received", raw[:prologue], in.inf)
	return in, nil
}

// expectSilence catches two accidents that an LRC lets through too often, by the
// bytes that are still in flight: a damaged LEN that reads as 00, and, during
// recovery, a cut block that runs into the card's next one.
func (c *Conn) expectSilence(ctx context.Context) error {
	n, err := c.read(ctx, make([]byte, 1), min(c.cfg.CharWait, maxSettle))
	if n > 0 {
		return errCut
	}
	return err
}

func (c *Conn) read(ctx context.Context, p []byte, wait time.Duration) (int, error) {
	n, err := c.link.Receive(ctx, p, wait)
	c.received += n
	return n, err
}

// receive reads as many bytes as the block's LEN announces.
func (c *Conn) receive(ctx context.Context, blockWait time.Duration) ([]byte, error) {
	var have int
	var damaged bool
	for want, wait := 1, blockWait; have < want; wait = c.cfg.CharWait {
		n, err := c.read(ctx, c.buf[have:want], wait)
		if err != nil && !errors.Is(err, ErrParity) {
			return nil, err
		}
		have, damaged = have+n, damaged || err != nil
		switch {
		case have == 0:
			return nil, errSilence
		case c.buf[0] == iso7816.TSDirect || c.buf[0] == iso7816.TSInverse:
			return nil, errRestarted
		case have < want: // decode will find it cut
		case have < prologue:
			want = prologue
			continue
		case have == prologue:
			want += int(c.buf[2]) + c.edc.size()
			continue
		}
		break
	}
	if damaged {
		return nil, errChecksum
	}
	return c.buf[:have], nil
}
