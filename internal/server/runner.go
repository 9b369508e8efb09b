package server

import (
	"context"
	"encoding/binary"
	"errors"
	"time"

	"scardgw/engine"
	"scardgw/internal/sdk"
	"scardgw/scard"
)

// maxNAKHold is how long after its line a NAK may wait for the end of its batch.
const maxNAKHold = sdk.Patience - 1200*time.Millisecond

var errBehindFailure = &scard.Error{Code: scard.CodeSessionEnded, Cause: errors.New("the line was sent before the session ended")}

// lineRunner is the state of the goroutine that runs a client's lines.
type lineRunner struct {
	*client
	// session stands for the card that the last ACKed line was meant for. It is nil between sessions.
	session *engine.Arrival
	failure failure
	frame   []byte
}

// failure is the last NAK 21 or 22. The lines of its batch, and of any earlier one,
// were meant for a session that has ended, however slowly they come.
type failure struct {
	batch    uint64
	meantFor engine.Arrival // stands for that session's card
	// isReset says that a CT_ATR has started another session since. The engine still
	// refuses those lines if its card is another.
	isReset bool
}

// runLines runs the lines in order. The end of ctx ends a wait for the card.
func (c *client) runLines(ctx context.Context) {
	defer close(c.linesDone)
	r := lineRunner{client: c}
	for l, ok := c.lines.pop(); ok; l, ok = c.lines.pop() {
		// After a stop, or once the client has left, only CT_CLOSE counts.
		if ctx.Err() != nil && !l.is(scard.OpClose) {
			c.replies.skipLine()
		} else {
			r.answer(ctx, l)
		}
	}
}

func (r *lineRunner) answer(ctx context.Context, l line) {
	r.isUsingCard.Store(l.usesCard())
	defer r.isUsingCard.Store(false)
	payload, err := r.run(ctx, l)
	// Recorded first, so that a client that has the reply also finds it counted.
	r.record(l, payload, err)
	if l.usesCard() {
		r.lines.cardReplies.Add(-1)
	}
	r.frame = scard.AppendReply(r.frame[:0], l.cmd, payload, err)
	r.sendLineReply(r.frame, l.usesCard())
}

func (r *lineRunner) run(ctx context.Context, l line) ([]byte, error) {
	if l.err != nil {
		return nil, l.err
	}
	arrival := l.arrival
	if l.batch <= r.failure.batch {
		if l.is(scard.OpData) && !r.failure.isReset {
			r.failure.batch = r.holdRefusal(ctx, l)
			return nil, errBehindFailure
		}
		arrival = r.failure.meantFor
		arrival.Unread = l.arrival.Unread
	}
	payload, err := r.card.DoArrived(ctx, l.cmd, arrival)
	switch {
	case err != nil && scard.CodeOf(err).EndsSession():
		if r.session != nil && l.batch > r.failure.batch {
			arrival = *r.session
		}
		r.session = nil
		r.failure = failure{batch: r.holdNAK(ctx, l), meantFor: arrival}
	case l.is(scard.OpClose):
		r.session = nil
	case err == nil:
		r.session = &arrival
		r.failure.isReset = r.failure.isReset || l.is(scard.OpATR)
	}
	return payload, err
}

// holdNAK waits for the end of the batch that is coming, and returns its number.
// What the client sends on seeing the NAK is then a new batch.
func (r *lineRunner) holdNAK(ctx context.Context, l line) uint64 {
	return r.input.awaitEndOfBatch(ctx, l.came.Add(maxNAKHold))
}

// holdRefusal is holdNAK for a later line of that batch. The client can be waiting
// only for the last.
func (r *lineRunner) holdRefusal(ctx context.Context, l line) uint64 {
	if r.lines.cardReplies.Load() > 1 {
		return r.input.awaitEndOfBatch(ctx, time.Time{})
	}
	return r.holdNAK(ctx, l)
}

func (c *client) record(l line, payload []byte, err error) {
	outcome := Outcome{Time: l.came, Client: c.name, Op: l.cmd.Op, Duration: time.Since(l.came)}
	outcome.HasHeader = copy(outcome.Header[:], l.cmd.APDU) == len(outcome.Header)
	if err != nil {
		outcome.NAK = scard.CodeOf(err)
		c.log.Warn("command failed", "operation", l.cmd.Op.String(), "code", outcome.NAK.String(), "cause", causeOf(err))
	} else if l.cmd.Op == scard.OpData {
		outcome.SW = binary.BigEndian.Uint16(payload[len(payload)-2:])
	}
	c.server.cfg.Metrics.Command(l.cmd.Op, outcome.Duration, err)
	c.server.cfg.Observe(outcome)
}

// causeOf leaves out the code, which the log line has already.
func causeOf(err error) error {
	if nak, ok := errors.AsType[*scard.Error](err); ok && nak.Cause != nil {
		return nak.Cause
	}
	return err
}
