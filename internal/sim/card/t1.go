package card

import (
	"slices"
	"time"
)

// t1BlockTimeout is the least silence after which the card drops a part of a block.
// It is longer than most cards' character waiting time, because a busy host
// can pause inside a block.
const t1BlockTimeout = 35 * time.Millisecond

// t1Card is the card's side of T=1.
type t1Card struct {
	block    []byte // what has come of the next block
	damaged  bool
	busyTill time.Time // a card that is working hears nothing

	ifsd       int
	ns, nr     byte          // the next sequence numbers to send and to receive
	command    []byte        // the chain so far
	response   []byte        // what is still to be sent
	thinkLeft  time.Duration // what is left of Config.Think
	lastI      []byte        // the I-block that the host may ask for again
	unanswered []byte        // the R-block or S-request that awaits an answer
}

func (p *Processor) receiveT1(c Char, gap time.Duration) ([]Answer, error) {
	t := &p.t1
	if c.At.Before(t.busyTill) {
		return nil, nil
	}
	if gap > t1BlockTimeout+p.params.leastGap(c.Rate) {
		t.block, t.damaged = nil, false
	}
	t.block, t.damaged = append(t.block, c.Value), t.damaged || c.Damaged
	if len(t.block) < 3 || len(t.block) < 3+int(t.block[2])+len(p.epilogue(nil)) {
		return nil, nil
	}
	block, damaged := t.block, t.damaged
	t.block, t.damaged = nil, false
	body := block[:3+int(block[2])]
	if damaged || !slices.Equal(block[len(body):], p.epilogue(body)) {
		return p.rejectBlock(1), nil
	}
	pcb, inf := block[1], body[3:]
	switch {
	case block[0] != 0:
		return p.rejectBlock(2), nil
	case pcb&0x9F == 0:
		return p.takeI(pcb, inf)
	case pcb&0xEC == 0x80 && len(inf) == 0:
		return p.takeR(pcb >> 4 & 1), nil
	}
	return p.takeS(pcb, inf), nil
}

func (p *Processor) epilogue(body []byte) []byte {
	if !p.params.CRC {
		return []byte{lrc(body)}
	}
	crc := 0xFFFF
	for _, b := range body {
		x := (crc ^ int(b)) & 0xFF
		x ^= x << 4 & 0xFF
		crc = crc>>8 ^ x<<8 ^ x<<3 ^ x>>4
	}
	return []byte{byte(crc >> 8), byte(crc)}
}

func (p *Processor) frame(pcb byte, inf ...byte) []byte {
	body := append([]byte{0, pcb, byte(len(inf))}, inf...)
	return append(body, p.epilogue(body)...)
}

// rejectBlock answers a bad block (rules 7.1 to 7.3).
func (p *Processor) rejectBlock(code byte) []Answer {
	if p.t1.unanswered != nil {
		return say(p.t1.unanswered...)
	}
	return say(p.frame(0x80 | p.t1.nr<<4 | code)...)
}

func (p *Processor) takeI(pcb byte, inf []byte) ([]Answer, error) {
	t := &p.t1
	if pcb>>6 != t.nr || len(inf) > p.params.IFSC || t.response != nil || len(t.command)+len(inf) > maxAPDU {
		return p.rejectBlock(2), nil
	}
	t.nr ^= 1
	t.command, t.lastI, t.unanswered = append(t.command, inf...), nil, nil
	if pcb&0x20 != 0 {
		t.unanswered = p.frame(0x80 | t.nr<<4)
		return say(t.unanswered...), nil
	}
	response, err := p.run(t.command)
	if err != nil {
		return nil, err
	}
	t.command, t.response, t.thinkLeft = nil, response, p.cfg.Think
	return p.work(1), nil
}

// work uses most of the time granted, and then answers or asks for more.
func (p *Processor) work(granted byte) []Answer {
	t := &p.t1
	spent := min(t.thinkLeft, time.Duration(granted)*90*time.Millisecond<<min(p.params.BWICWI>>4, 9))
	t.busyTill = p.lastByte.Add(spent)
	t.thinkLeft -= spent
	if t.thinkLeft > 0 {
		t.unanswered = p.frame(0xC3, 2)
		return []Answer{{spent, t.unanswered}}
	}
	return []Answer{{spent, p.nextI()}}
}

func (p *Processor) nextI() []byte {
	t := &p.t1
	pcb, inf := t.ns<<6, t.response
	t.response = nil
	if len(inf) > t.ifsd {
		pcb, inf, t.response = pcb|0x20, inf[:t.ifsd], inf[t.ifsd:]
	}
	t.ns ^= 1
	t.lastI, t.unanswered = p.frame(pcb, inf...), nil
	return t.lastI
}

func (p *Processor) takeR(wanted byte) []Answer {
	switch t := &p.t1; {
	case t.lastI != nil && wanted != t.ns:
		return say(t.lastI...)
	case t.lastI != nil && t.response != nil:
		return say(p.nextI()...)
	}
	return p.rejectBlock(2)
}

func (p *Processor) takeS(pcb byte, inf []byte) []Answer {
	t := &p.t1
	switch {
	case pcb == 0xC0 && len(inf) == 0: // RESYNCH
		*t = t1Card{ifsd: 32}
	case pcb == 0xC1 && len(inf) == 1 && inf[0] != 0 && inf[0] != 0xFF && !p.cfg.RefuseIFSD:
		t.ifsd = int(inf[0])
	case pcb == 0xC2 && len(inf) == 0: // ABORT
		t.command, t.response, t.unanswered = nil, nil, nil
	case pcb == 0xE3 && len(inf) == 1 && t.thinkLeft > 0: // WTX granted
		return p.work(inf[0])
	default:
		return p.rejectBlock(2)
	}
	return say(p.frame(pcb|0x20, inf...)...)
}
