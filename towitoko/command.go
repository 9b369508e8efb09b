package towitoko

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/bits"
	"slices"
	"time"

	"scardgw/internal/activation"
	"scardgw/internal/fault"
	"scardgw/internal/trace"
)

const (
	replyWait  = 200 * time.Millisecond // the reader answers within this
	commandGap = 50 * time.Millisecond  // after this it drops a part of a command

	turnByte = 0xF8
)

// Failures of one exchange, after which the line is quiet again.
var (
	errNoReply = fmt.Errorf("%w: no valid reply", ErrUnreachable)
	errGarbled = fmt.Errorf("%w: incomplete, or with a wrong checksum", errNoReply)
)

// checksum runs sum on over p.
func checksum(sum byte, p []byte) byte {
	for _, b := range p {
		sum = bits.RotateLeft8(sum^b, 1) ^ 0x01
	}
	return sum
}

// frame returns the bytes that carry a command to a slot. The slot's number is
// where the checksum starts.
func (r *Reader) frame(slot byte, command []byte) []byte {
	out := make([]byte, 0, len(command)+3)
	if r.owesTurnByte {
		out = append(out, turnByte)
		r.owesTurnByte = false
	}
	start := len(out)
	if r.rate == lengthPrefixRate {
		out = append(out, byte(len(command)))
	}
	out = append(out, command...)
	return append(out, checksum(slot, out[start:]))
}

// write drops whatever came unasked, so that it cannot pass for the reply.
func (r *Reader) write(ctx context.Context, p []byte) error {
	dropped, err := r.line.Drain(ctx, 0)
	if err != nil {
		return err
	}
	if dropped > 0 {
		trace.Step(ctx, "stray bytes dropped", slog.Int("length", dropped))
	}
	return r.line.Write(p)
}

// exchange sends a command once, and returns the n data bytes of its reply.
func (r *Reader) exchange(ctx context.Context, slot byte, command []byte, n int) ([]byte, error) {
	if r.wasSilent && !activation.HasTime(ctx, replyWait/2) {
		return nil, errNoReply
	}
	// All but the first byte may be a memory card's data.
	trace.Bytes(ctx, "reader command", command[:1], command[1:])
	if err := r.write(ctx, r.frame(slot, command)); err != nil {
		return nil, err
	}
	reply := make([]byte, n+1)
	got, err := r.line.Read(ctx, reply, replyWait)
	r.wasSilent = got == 0
	switch {
	case err != nil && !errors.Is(err, fault.ErrParity):
		return nil, err
	case got == 0:
		return nil, errNoReply
	// The sum runs on over the command's own checksum, which always gives 01.
	case err == nil && got == len(reply) && checksum(0x01, reply[:n]) == reply[n]:
		trace.Bytes(ctx, "reader reply", nil, reply[:n])
		return reply[:n], nil
	}
	// The parity command's acknowledgement may come at the other parity, and then
	// reads as 00. So do an inverse card's bytes at even parity, but not alone.
	mayBeAck := reply[0] <= 0x01
	if mayBeAck && slices.Equal(command, parityCommand(true)) {
		return nil, nil
	}
	following, err := r.line.Drain(ctx, commandGap)
	switch {
	case err != nil:
		return nil, err
	case mayBeAck && following == 0 && slices.Equal(command, parityCommand(false)):
		return nil, nil
	}
	return nil, errGarbled
}

// exchangeWithRetry is exchange for a command that is harmless to repeat: it tries twice.
func (r *Reader) exchangeWithRetry(ctx context.Context, slot byte, command []byte, n int) ([]byte, error) {
	reply, err := r.exchange(ctx, slot, command, n)
	if errors.Is(err, errNoReply) {
		return r.exchange(ctx, slot, command, n)
	}
	return reply, err
}

// queryOnce sends a command of the reader's own exactly once.
func (s *Slot) queryOnce(ctx context.Context, command []byte, n int) ([]byte, error) {
	if err := s.reader.restoreEvenParity(ctx); err != nil {
		return nil, err
	}
	return s.reader.exchange(ctx, s.number, command, n)
}

// order sends a command that is harmless to repeat and has no data in reply.
func (s *Slot) order(ctx context.Context, step string, command ...byte) error {
	err := s.reader.restoreEvenParity(ctx)
	if err == nil {
		_, err = s.reader.exchangeWithRetry(ctx, s.number, command, 0)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", step, err)
	}
	return nil
}
