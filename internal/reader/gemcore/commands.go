package gemcore

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"scardgw/internal/fault"
	"scardgw/internal/iso7816"
	"scardgw/internal/serialport/wire"
	"scardgw/internal/trace"
)

const (
	// charTimeout is the longest pause within a frame. After it the reader
	// drops a part of a frame, too.
	charTimeout = 100 * time.Millisecond
	// maxDelay is the most by which Set Delay holds a reply back.
	maxDelay = 255 * time.Millisecond
	// nextChar is the shortest wait, to which the line adds a character's time
	// and its slack. It shows whether a message goes on.
	nextChar = time.Nanosecond
	// soundReplyTime is enough for any step of a reset on a sound line, with
	// slowestByte for each byte of its reply: two characters of TLP224 at 9600 bps.
	soundReplyTime = 250 * time.Millisecond
	slowestByte    = 2100 * time.Microsecond

	// maxBadFrames bounds the damaged or unwanted frames in one exchange.
	maxBadFrames = 8
	// maxSyncs bounds the attempts to get in step. They last about 1.7 s.
	maxSyncs = 12
	// maxMessage is the longest command or response: its length is one byte.
	maxMessage = 255
)

var (
	errSilence = errors.New("no answer")
	errDamaged = errors.New("damaged frame")
	// errLine ends an exchange with a reader that is still there.
	errLine = errors.New("the serial line is faulty")
)

// silenceLimit is how long a reader may be silent. After each wait the host asks
// for the reply. An idle reader answers that, and a busy one does not hear it,
// which tells a lost message from a card that is thinking.
type silenceLimit struct {
	wait  time.Duration
	waits int
}

var (
	forFirmware = silenceLimit{200 * time.Millisecond, 7}
	forPowerUp  = silenceLimit{500 * time.Millisecond, 60}
	// forCard outlasts any command time-out, which ends the wait through the context.
	forCard = silenceLimit{2 * time.Second, 43200}
)

// request is one command to the firmware.
type request struct {
	command     []byte
	publicBytes int // how many of its first bytes hold no card data
	// longestReply is the size of the longest response that can come, status
	// included, or 0 if that is not known.
	longestReply int
	silenceLimit silenceLimit
	isRepeatable bool // running it twice does no harm
}

// control is a command that the firmware answers by itself, at once.
func control(longestReply int, command ...byte) request {
	return request{command: command, publicBytes: len(command), longestReply: longestReply, silenceLimit: forFirmware, isRepeatable: true}
}

// reply is the firmware's response.
type reply struct {
	status status
	data   []byte
	// wasResent means that the command went out again after a silence. A reader
	// that restarted meanwhile may have run the first copy.
	wasResent bool
}

func replyOf(message []byte) reply { return reply{status: status(message[0]), data: message[1:]} }

// transport is GBP or TLP224. After an error from exchange, or a send, it needs
// a sync.
type transport interface {
	// sync makes one attempt to get in step with an idle reader.
	sync(ctx context.Context, wait time.Duration) error
	// exchange has the reader run a command, at most once unless it is repeatable.
	exchange(ctx context.Context, req request) (reply, error)
	// send sends a command and does not wait for its reply.
	send(command []byte) error
	// canBeShortened reports whether one flipped bit could turn any of the next
	// commands into another valid one. An exchange before them changes the odds.
	canBeShortened(commands ...[]byte) bool
}

// commandLayer is a transport that is brought into step whenever it needs to be.
type commandLayer struct {
	line      *wire.Line
	transport transport
	isSynced  bool
	// giveUp, unless it is zero, is when a silent reader has failed. One that
	// answers each command promptly may go on.
	giveUp time.Time
}

// call runs a request. An error is the line's, never a status of the firmware.
func (l *commandLayer) call(ctx context.Context, req request) (reply, error) {
	if !l.giveUp.IsZero() {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, max(time.Until(l.giveUp), soundReplyTime+time.Duration(req.longestReply)*slowestByte))
		defer cancel()
	}
	if err := l.ensureSynced(ctx); err != nil {
		return reply{}, fault.NotSent(err)
	}
	trace.Bytes(ctx, "GemCore command", req.command[:req.publicBytes], req.command[req.publicBytes:])
	r, err := l.transport.exchange(ctx, req)
	if err != nil {
		l.isSynced = false
		if !errors.Is(err, errLine) {
			err = fault.Unreachable(err)
		}
		return reply{}, err
	}
	trace.Bytes(ctx, "GemCore reply", []byte{byte(r.status)}, r.data)
	return r, nil
}

// ensureSynced sees to it that nothing of an earlier exchange can pass for a reply.
func (l *commandLayer) ensureSynced(ctx context.Context) error {
	stale, err := l.line.Drain(ctx, 0)
	if stale > 0 && err == nil {
		_, err = l.line.Drain(ctx, charTimeout)
	}
	for range maxSyncs {
		hasFailed := err != nil && !isRecoverable(err)
		if l.isSynced || hasFailed {
			break
		}
		err = l.sync(ctx, charTimeout)
	}
	return fault.Unreachable(err)
}

func (l *commandLayer) sync(ctx context.Context, wait time.Duration) error {
	trace.Step(ctx, "GemCore resync", slog.Int("baud", l.line.Mode().BaudRate))
	err := l.transport.sync(ctx, wait)
	l.isSynced = err == nil
	return err
}

// isRecoverable reports whether err is one that asking again may mend.
func isRecoverable(err error) bool { return errors.Is(err, errSilence) || errors.Is(err, errDamaged) }

// retryCount bounds the recovery of one exchange.
type retryCount struct{ silences, badFrames int }

// count takes the error of a round that brought no reply, or nil if it brought
// an unwanted frame. It returns an error if the exchange must end.
func (t *retryCount) count(ctx context.Context, p silenceLimit, err error) error {
	switch {
	case errors.Is(err, errSilence):
		t.silences++
		if t.silences >= p.waits {
			return err
		}
	case err == nil || errors.Is(err, errDamaged):
		t.badFrames++
		if t.badFrames >= maxBadFrames {
			return fmt.Errorf("%w: %d frames were damaged or refused", errLine, t.badFrames)
		}
	default:
		return err
	}
	trace.Step(ctx, "GemCore recovery", slog.Int("silences", t.silences), slog.Int("bad_frames", t.badFrames))
	return nil
}

// readFrame reads until missing, given the bytes so far, asks for no more.
func readFrame(ctx context.Context, line *wire.Line, wait time.Duration, missing func(frame []byte) int) ([]byte, error) {
	var frame []byte
	for want := 1; want > 0; want, wait = missing(frame), charTimeout {
		frame = append(frame, make([]byte, want)...)
		n, err := line.Read(ctx, frame[len(frame)-want:], wait)
		switch {
		case errors.Is(err, fault.ErrParity): // a framing error, on this line
			return nil, errDamaged
		case err != nil:
			return nil, err
		case n == 0 && len(frame) == 1:
			return nil, errSilence
		case n < want:
			return nil, errDamaged
		}
	}
	return frame, nil
}

// confirmFrameEnd follows a frame that was read with the outcome err. The frame counts
// as damaged if more comes within quiet. After a damaged frame, it waits until
// the line has fallen silent, so that the next frame answers the next question.
func confirmFrameEnd(ctx context.Context, line *wire.Line, quiet time.Duration, err error) error {
	if err == nil {
		var more int
		more, err = line.Drain(ctx, quiet)
		if err == nil && more > 0 {
			err = errDamaged
		}
	}
	if errors.Is(err, errDamaged) {
		if _, err := line.Drain(ctx, charTimeout); err != nil {
			return err
		}
	}
	return err
}

// buildFrame frames a message behind a header: with its length, and the checksum.
func buildFrame(message []byte, header ...byte) []byte {
	frame := append(append(header, byte(len(message))), message...)
	return append(frame, iso7816.XOR(frame))
}
