package gemcore

import (
	"context"
	"errors"
	"time"

	"scardgw/internal/iso7816"
	"scardgw/internal/serialport/wire"
)

const (
	nadToReader = 0x42
	nadToHost   = 0x24

	pcbR        = 0x80
	pcbResync   = 0xC0
	pcbResynced = 0xE0

	complaintEDC   = 0x01
	complaintOther = 0x02

	gbpOverhead = 4 // NAD, PCB, LEN and EDC
)

// block is a GBP block from the reader.
type block struct {
	pcb  byte
	data []byte
}

func (b block) isI(seq byte) bool { return b.pcb == seq<<6 }
func (b block) isR(seq byte) bool { return b.pcb&^0x03 == pcbR|seq<<4 }

func blockMissing(frame []byte) int {
	if len(frame) < 3 {
		return 3 - len(frame)
	}
	return gbpOverhead + int(frame[2]) - len(frame)
}

// decodeBlock accepts an I-block with at least a status, and an empty R-block
// or resync response.
func decodeBlock(frame []byte) (block, error) {
	if blockMissing(frame) != 0 || frame[0] != nadToHost || iso7816.XOR(frame) != 0 {
		return block{}, errDamaged
	}
	b := block{pcb: frame[1], data: frame[3 : len(frame)-1]}
	valid := b.isI(0) || b.isI(1)
	if len(b.data) == 0 {
		valid = b.isR(0) || b.isR(1) || b.pcb == pcbResynced
	}
	if !valid {
		return block{}, errDamaged
	}
	return b, nil
}

// gbp is the Gemplus Block Protocol.
type gbp struct {
	line *wire.Line
	seq  byte // of the next command, and so of its reply
}

func (g *gbp) sync(ctx context.Context, wait time.Duration) error {
	if err := g.line.Write(buildFrame(nil, nadToReader, pcbResync)); err != nil {
		return err
	}
	b, err := g.read(ctx, wait)
	if err == nil && b.pcb != pcbResynced {
		err = errDamaged
	}
	g.seq = 0
	return confirmFrameEnd(ctx, g.line, nextChar, err)
}

func (g *gbp) send(command []byte) error {
	return g.line.Write(buildFrame(command, nadToReader, g.seq<<6))
}

// exchange never resyncs, which would make the reader take a second copy for a
// new command. Nor does it trust the reader to refuse a second copy: it resends
// only if the reader, asked on a silent line, shows that it has missed the first.
func (g *gbp) exchange(ctx context.Context, req request) (reply, error) {
	var retries retryCount
	var asked, resent bool
	err := g.send(req.command)
	for err == nil {
		b, outcome := g.read(ctx, req.silenceLimit.wait)
		quiet := charTimeout
		switch {
		case asked || !b.isI(g.seq):
		case len(b.data) == req.longestReply:
			quiet = 0
		default:
			// If a bit of LEN was cleared, one block in 256 still has a good
			// EDC. Only the bytes that follow give it away.
			quiet = nextChar
		}
		outcome = confirmFrameEnd(ctx, g.line, quiet, outcome)
		if outcome == nil && b.isI(g.seq) {
			g.seq ^= 1
			r := replyOf(b.data)
			r.wasResent = resent
			return r, nil
		}
		err = retries.count(ctx, req.silenceLimit, outcome)
		if err != nil {
			break
		}
		// A reader that missed the command asks for it, or repeats its block before.
		missedCommand := asked && outcome == nil && !b.isR(g.seq^1)
		if missedCommand {
			asked, resent = false, retries.silences > 0
			err = g.send(req.command)
		} else {
			asked = true
			err = g.ask(outcome)
		}
	}
	return reply{}, err
}

// ask sends the R-block that draws the reader's last block again.
func (g *gbp) ask(outcome error) error {
	complaint := byte(complaintOther)
	if errors.Is(outcome, errDamaged) {
		complaint = complaintEDC
	}
	return g.line.Write(buildFrame(nil, nadToReader, pcbR|g.seq<<4|complaint))
}

func (g *gbp) read(ctx context.Context, wait time.Duration) (block, error) {
	frame, err := readFrame(ctx, g.line, wait, blockMissing)
	if err != nil {
		return block{}, err
	}
	return decodeBlock(frame)
}

// canBeShortened looks for a block that, with one bit of LEN cleared, starts with a
// shorter block whose EDC is good. The reader would run that. The other
// sequence bit gives another EDC.
func (g *gbp) canBeShortened(commands ...[]byte) bool {
	for i, command := range commands {
		frame := buildFrame(command, nadToReader, (g.seq^byte(i&1))<<6)
		for bit := byte(1); bit != 0; bit <<= 1 {
			if size := frame[2]; size&bit != 0 && iso7816.XOR(frame[:gbpOverhead+int(size^bit)]) == bit {
				return true
			}
		}
	}
	return false
}
