package t1

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"

	"scardgw/internal/trace"
)

// Bounds on the card's requests while one block is due. The context's deadline
// normally ends a run of WTX long before.
const (
	maxWTX = 10000
	maxIFS = 8
)

// A card that loses power in mid-command sends its ATR, perhaps behind part of a
// block. It would then ask for the command in good faith, and run it again.
var errRestarted = errors.New("the card may have restarted by itself")

// blockExchange is the state of one block's way to the card and its answer's way back.
type blockExchange struct {
	first      block // what the exchange is for
	next       block // what is sent next: first, an R-block or an S-response
	waitFactor int   // for the answer to next

	wtxRequests, ifsRequests int
	badBlocks                int // in succession
	rejections               int // valid R-blocks that were not the answer due
	// maybeATR says that a garbled answer was longer than an R-block, so the card
	// may have restarted.
	maybeATR bool
}

// exchangeBlock sends a block, and returns the card's block for which isDue is
// true. It serves the card's requests and recovers from bad blocks on the way.
// When the retries are used up, the error wraps errBadBlock.
func (c *Conn) exchangeBlock(ctx context.Context, first block, isDue func(block) bool) (block, error) {
	c.unconfirmed = ""
	x := blockExchange{first: first, next: first, waitFactor: 1}
	for x.wtxRequests <= maxWTX && x.ifsRequests <= maxIFS {
		in, err := c.roundTrip(ctx, x.next, x.waitFactor)
		x.waitFactor = 1
		switch {
		case errors.Is(err, errSilence) && first.pcb == sIFS:
			// Three waits for a card that ignores it would outlast most clients.
			return block{}, err
		case err != nil:
			x.badBlocks++
			err = c.recoverFromBadBlock(ctx, &x, err)
		case x.maybeATR && startsOver(first.pcb, in.pcb):
			return block{}, errRestarted
		case isDue(in):
			return in, nil
		default:
			err = c.answerOtherBlock(ctx, &x, in)
		}
		if err != nil {
			return block{}, err
		}
	}
	return block{}, errors.New("the card keeps making requests")
}

// answerOtherBlock chooses what follows a valid block that is not the one due.
func (c *Conn) answerOtherBlock(ctx context.Context, x *blockExchange, in block) error {
	switch in.pcb {
	case sWTX: // rule 3
		x.wtxRequests++
		x.next = echo(in)
		x.waitFactor = max(1, int(in.inf[0]))
		x.badBlocks = 0
		x.rejections = 0
		return nil
	case sIFS: // rule 4
		x.ifsRequests++
		x.next = echo(in)
		c.ifsc = int(in.inf[0])
		return nil
	case sAbort: // rule 9; the card then hands the turn back
		_, _ = c.roundTrip(ctx, block{pcb: sAbort | sResponse}, 1)
		return errors.New("the card aborted the chain")
	}
	if in.pcb.isR() {
		// Rule 7.4.2 counts failures in succession, and this block is free of errors.
		x.badBlocks = 0
		x.rejections++
	} else {
		x.badBlocks++
	}
	if err := c.recoverFromBadBlock(ctx, x, errOutOfTurn); err != nil {
		return err
	}
	if x.asksForFirstAgain(in.pcb) {
		x.next = x.first
	}
	return nil
}

// recoverFromBadBlock chooses the block that asks the card again. It returns an
// error if the cause is the link's, or the retries are used up.
func (c *Conn) recoverFromBadBlock(ctx context.Context, x *blockExchange, cause error) error {
	err := c.awaitSilence(ctx, cause)
	if max(x.badBlocks, x.rejections) > maxRetries || !errors.Is(err, errBadBlock) {
		return err
	}
	wasGarbled := !errors.Is(cause, errOutOfTurn)
	if wasGarbled && c.bytesSinceSend > prologue+c.edc.size() {
		x.maybeATR = true
	}
	switch {
	case !x.first.pcb.isI(): // rules 7.2 and 7.3: as it was
		x.next = x.first
	case x.next.pcb.isR(): // rule 7.2: as it was
	case errors.Is(cause, errChecksum): // rule 7.1
		x.next = block{pcb: rPCB(c.receiveSeq) | rBadChecksum}
	default:
		x.next = block{pcb: rPCB(c.receiveSeq) | rOtherError}
	}
	return nil
}

// asksForFirstAgain reports whether the card wants the I-block again, and may
// have it. One that has asked for time has the command, whatever it says later.
func (x *blockExchange) asksForFirstAgain(answer pcb) bool {
	sent := x.first.pcb
	hasCommand := x.wtxRequests > 0 && !sent.hasMore()
	return sent.isI() && answer.isR() && answer.seq() == sent.seq() && !hasCommand
}

func echo(request block) block { return block{request.pcb | sResponse, slices.Clone(request.inf)} }

// startsOver reports whether a card that had just restarted would give this
// answer, and so draw an I-block.
func startsOver(sent, answer pcb) bool {
	return sent.isI() && (sent.seq() == 0 || sent.hasMore()) && answer.isR() && answer.seq() == 0
}

// awaitSilence lets the line fall silent after a block that was bad or out of
// turn: a damaged LEN leaves bytes in flight, and so does a repeated block. It
// returns the cause, or the link's error.
func (c *Conn) awaitSilence(ctx context.Context, cause error) error {
	if !errors.Is(cause, errBadBlock) {
		return cause
	}
	c.faults = faultInThisCommand
	trace.Step(ctx, "T=1 recovery", slog.String("cause", cause.Error()))
	if errors.Is(cause, errSilence) {
		return cause
	}
	return cmp.Or(c.drain(ctx, min(max(c.cfg.CharWait, minSilence), maxSilence)), cause)
}
