package gemcore

import (
	"bytes"
	"context"
	"encoding/hex"
	"fmt"
	"time"

	"scardgw/internal/iso7816"
	"scardgw/internal/serialport/wire"
)

const (
	tlpACK  = 0x60
	tlpNACK = 0xE0
	tlpEOT  = 0x03

	tlpOverhead = 3 // ACK, LN and LRC
	tlpLongest  = 2*(tlpOverhead+maxMessage) + 1
)

func encodeTLP(kind byte, message []byte) []byte {
	return append(fmt.Appendf(nil, "%X", buildFrame(message, kind)), tlpEOT)
}

func tlpMissing(frame []byte) int {
	if len(frame) >= tlpLongest || bytes.HasSuffix(frame, []byte{tlpEOT}) {
		return 0
	}
	return 1
}

// decodeTLP returns a message of at least a status, or nil for a NACK.
func decodeTLP(frame []byte) ([]byte, error) {
	text, ended := bytes.CutSuffix(frame, []byte{tlpEOT})
	raw, err := hex.AppendDecode(nil, text)
	size := len(raw) - tlpOverhead
	isWhole := ended && err == nil && size >= 0 && int(raw[1]) == size
	switch {
	case !isWhole || iso7816.XOR(raw) != 0:
	case raw[0] == tlpACK && size > 0:
		return raw[2 : 2+size], nil
	case raw[0] == tlpNACK && size == 0:
		return nil, nil
	}
	return nil, errDamaged
}

// tlp is TLP224. It has no sequence numbers: the reader runs every command that
// it gets, and a reply does not say what it answers.
type tlp struct {
	line     *wire.Line
	previous []byte // the reader's latest response
}

// sync asks for the firmware version, whose size tells it from a late reply.
func (t *tlp) sync(ctx context.Context, wait time.Duration) (err error) {
	req := versionRequest()
	if err := t.send(req.command); err != nil {
		return err
	}
	t.previous, err = t.read(ctx, wait, nextChar)
	if err == nil && len(t.previous) != req.longestReply {
		return errDamaged
	}
	return err
}

func (t *tlp) send(command []byte) error { return t.line.Write(encodeTLP(tlpACK, command)) }

// canBeShortened is false, because EOT confirms a frame's length.
func (*tlp) canBeShortened(...[]byte) bool { return false }

// exchange asks for a lost or damaged reply with a NACK. That draws the reader's
// latest response, which is this command's only if it is a new one. It resends
// a command that is not repeatable only if the reader refused it with a NACK,
// and then shows that it is idle and has no new response.
func (t *tlp) exchange(ctx context.Context, req request) (reply, error) {
	var retries retryCount
	var asked, refused bool
	quiet := nextChar
	err := t.send(req.command)
	for err == nil {
		message, outcome := t.read(ctx, req.silenceLimit.wait, quiet)
		if message != nil && (!asked || !bytes.Equal(message, t.previous)) {
			t.previous = bytes.Clone(message)
			return replyOf(message), nil
		}
		quiet = charTimeout
		err = retries.count(ctx, req.silenceLimit, outcome)
		switch {
		case err != nil:
		case req.isRepeatable || refused && outcome == nil:
			asked, refused = false, false
			err = t.send(req.command)
		case message != nil:
			err = fmt.Errorf("%w: the command or its reply was lost, and TLP224 cannot tell which", errLine)
		default:
			asked, refused = true, !asked && outcome == nil
			err = t.line.Write(encodeTLP(tlpNACK, nil))
		}
	}
	return reply{}, err
}

// read always waits for silence: a second copy of this frame would pass for the
// next command's reply.
func (t *tlp) read(ctx context.Context, wait, quiet time.Duration) ([]byte, error) {
	var message []byte
	frame, err := readFrame(ctx, t.line, wait, tlpMissing)
	if err == nil {
		message, err = decodeTLP(frame)
	}
	if message == nil {
		quiet = charTimeout
	}
	if err := confirmFrameEnd(ctx, t.line, quiet, err); err != nil {
		return nil, err
	}
	return message, nil
}
