package t1

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"
)

// A card that gets a block twice answers twice. If the first answer loses its
// end, the start of the second takes its place. An LRC misses one such splice in
// 256, and always misses one of them: 00 00 02 90, followed by the R-block
// 00 92 00 92, reads as the status 9000 whatever the card said.
//
// A wire does not repeat a block by itself; the host's recovery does. So a line
// that has shown no fault since the reset is spared these checks.

// faultRecord is how lately the line has shown a fault.
type faultRecord uint8

const (
	noFault faultRecord = iota // since the reset
	faultEarlier
	faultInThisCommand
)

// spliceWait is how long the rest of a second answer may take: the card's turn
// to speak, and one burst of a USB adapter. It is not the link's own, longer
// allowance, because every other bare 9000 pays for it after a fault.
const spliceWait = 20 * time.Millisecond

var errUnconfirmed = fmt.Errorf("%w: it may be two blocks run together", errBadBlock)

// checkForSplice fails for a valid I-block that other blocks may have a part in.
// The card gave raw in answer to sent.
func (c *Conn) checkForSplice(ctx context.Context, sent pcb, raw []byte) error {
	// A damaged LEN that reads as 00 gets past an LRC too often as well.
	isEmpty := raw[2] == 0
	if c.faults == noFault && !isEmpty {
		return nil
	}
	overlap := c.overlapWithRejection(raw)
	switch {
	case overlap == prologue+c.edc.size() && string(raw) != c.unconfirmed:
		// No byte is left over to show a splice, so the card must say it again.
		c.unconfirmed = string(raw)
		return errUnconfirmed
	case isEmpty || c.faults == faultInThisCommand:
		return c.expectSilence(ctx, min(c.cfg.CharWait, maxSilence))
	case c.edc.crc:
	case overlap > 0, sent.isR() && mayEndInItsOwnStart(raw):
		return c.expectBriefSilence(ctx)
	}
	return nil
}

// overlapWithRejection returns how many of raw's last bytes are the first of the
// R-block with which the card would reject a block that came twice.
func (c *Conn) overlapWithRejection(raw []byte) (longest int) {
	for code := range rOtherError + 1 {
		rejection := c.edc.encode(block{pcb: rPCB(c.sendSeq) | code})
		for n := len(rejection); n > longest; n-- {
			if bytes.HasSuffix(raw[prologue:], rejection[:n]) {
				longest = n
			}
		}
	}
	return longest
}

// mayEndInItsOwnStart reports whether a block may be part of itself followed by
// its repetition, which is a card's answer to an R-block that came twice.
func mayEndInItsOwnStart(raw []byte) bool {
	for at := 1; at < len(raw); at++ {
		if bytes.HasPrefix(raw, raw[at:]) {
			return true
		}
	}
	return false
}

// expectSilence fails if more bytes follow a block.
func (c *Conn) expectSilence(ctx context.Context, wait time.Duration) error {
	n, err := c.read(ctx, make([]byte, 1), wait)
	if n > 0 {
		return errWrongLength
	}
	return err
}

func (c *Conn) expectBriefSilence(ctx context.Context) error {
	brief, cancel := context.WithTimeout(ctx, spliceWait)
	defer cancel()
	err := c.expectSilence(brief, spliceWait)
	if errors.Is(err, errBadBlock) {
		return err
	}
	if brief.Err() != nil || errors.Is(err, context.DeadlineExceeded) {
		return nil
	}
	return err
}
