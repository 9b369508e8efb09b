package card

import (
	"slices"
	"time"
)

const (
	insGetResponse = 0xC0
	insEnvelope    = 0xC2

	maxAPDU = 4 + 3 + 0xFFFF + 2
)

// t0Card is the card's side of T=0.
type t0Card struct {
	tpdu     []byte // what has come of the command
	envelope []byte
	pending  []byte // the response that GET RESPONSE serves, with its status word
}

// sendsData tells the direction of P3, which under T=0 only the instruction
// shows. An App keeps to these instructions, or lists its own.
func (p *Processor) sendsData(ins byte) bool {
	if p.cfg.TakesData != nil {
		return !slices.Contains(p.cfg.TakesData, ins)
	}
	return slices.Contains([]byte{insSerial, insCount, insRead, insGetResponse, 0x84, 0xB2, 0xCA}, ins)
}

// runTPDU maps a TPDU onto the application.
func (p *Processor) runTPDU(tpdu []byte) ([]byte, error) {
	t := &p.t0
	if len(tpdu) < 5 {
		return respond(nil, 0x6700), nil
	}
	ins, p3, data := tpdu[1], tpdu[4], tpdu[5:]
	want := int(p3-1) + 1
	if ins == insGetResponse {
		return t.getResponse(want), nil
	}
	apdu := tpdu
	t.pending = nil
	switch {
	case ins == insEnvelope && len(t.envelope)+len(data) > maxAPDU:
		t.envelope = nil
		return respond(nil, 0x6700), nil
	case ins == insEnvelope && len(data) > 0:
		t.envelope = append(t.envelope, data...)
		return respond(nil, 0x9000), nil
	case ins == insEnvelope:
		apdu = t.envelope
	case p3 == 0 && !p.sendsData(ins):
		apdu = tpdu[:4]
	}
	t.envelope = nil
	response, err := p.run(apdu)
	switch n := len(response) - 2; {
	case err != nil || n == 0:
		return response, err
	case p.sendsData(ins) && n < want:
		return respond(nil, 0x6C00|uint16(n)), nil
	case p.sendsData(ins):
		t.pending = response
		return t.getResponse(want), nil
	}
	t.pending = response
	return t.getResponse(0), nil
}

func (t *t0Card) getResponse(n int) []byte {
	have := len(t.pending) - 2
	switch {
	case t.pending == nil:
		return respond(nil, 0x6985)
	case n > have:
		return respond(nil, 0x6C00|uint16(have))
	case n == have:
		response := t.pending
		t.pending = nil
		return response
	}
	data := t.pending[:n]
	t.pending = t.pending[n:]
	return respond(data, 0x6100|uint16(min(have-n, 256)%256))
}

func (p *Processor) receiveT0(c Char) ([]Answer, error) {
	if c.Damaged {
		// The card signals the error, but no reader here repeats a character.
		p.responsive = false
		return nil, nil
	}
	t := &p.t0
	t.tpdu = append(t.tpdu, c.Value)
	if len(t.tpdu) < 5 {
		return nil, nil
	}
	tpdu, ins := t.tpdu, t.tpdu[1]
	if ins&0xF0 == 0x60 || ins&0xF0 == 0x90 {
		t.tpdu = nil
		return say(0x6D, 0x00), nil
	}
	if !p.sendsData(ins) && len(tpdu) < 5+int(tpdu[4]) {
		if p.cfg.ByteWise || len(tpdu) == 5 {
			return say(p.ack(ins)), nil
		}
		return nil, nil
	}
	t.tpdu = nil
	response, err := p.runTPDU(tpdu)
	if err != nil {
		return nil, err
	}
	return p.answerT0(ins, response), nil
}

// ack is the procedure byte that announces data.
func (p *Processor) ack(ins byte) byte {
	if p.cfg.ByteWise {
		ins ^= 0xFF
	}
	if p.cfg.OldAcks {
		ins ^= 0x01
	}
	return ins
}

// answerT0 frames a response, after NULL bytes for as long as the card thinks.
func (p *Processor) answerT0(ins byte, response []byte) (answer []Answer) {
	think, halfWait := p.cfg.Think, time.Duration(p.params.WI)*50*time.Millisecond
	for ; think > halfWait; think -= halfWait {
		answer = append(answer, Answer{halfWait, []byte{0x60}})
	}
	var out []byte
	for i, b := range response[:len(response)-2] {
		if p.cfg.ByteWise || i == 0 {
			out = append(out, p.ack(ins))
		}
		out = append(out, b)
	}
	return append(answer, Answer{think, append(out, response[len(response)-2:]...)})
}
