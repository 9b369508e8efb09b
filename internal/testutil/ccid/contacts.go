package ccid

import (
	"errors"
	"slices"
	"time"

	"scardgw/internal/sim/card"
)

// The values of wLevelParameter and bChainParameter, at the extended level.
const (
	chainWhole  = 0x00
	chainFirst  = 0x01
	chainLast   = 0x02
	chainMiddle = 0x03
	chainMore   = 0x10 // no data; the other side is to go on
)

const (
	defaultSpeed = 0x11
	maxAPDU      = 4 + 3 + 0xFFFF + 2
)

// link is the reader's side of a card that has power.
type link struct {
	protocol int
	speed    byte // F and D, coded as TA1 is
	isUsed   bool // the card has been sent something, so it is too late for PPS

	command, response []byte // the parts of a chain
}

// powerOn is a warm reset of a card that has power.
func (r *Reader) powerOn() outcome {
	if r.card == nil {
		return failure(errMute)
	}
	o := outcome{data: r.card.Reset()}
	r.link = &link{speed: defaultSpeed}
	if len(o.data) < 2 {
		o = r.giveUp()
	} else if r.level != TPDU {
		r.link.protocol = r.card.Params().Protocol
		r.link.speed = r.card.Params().Speed
	}
	o.took = r.habits.PowerUpTime
	return o
}

// giveUp switches off a card that has missed its waiting time.
func (r *Reader) giveUp() outcome {
	r.switchOff()
	return outcome{took: r.habits.MuteTime, status: failed, code: errMute}
}

func (r *Reader) setParameters(protocol int, data []byte) outcome {
	l := r.link
	switch {
	case l == nil:
		return failure(errMute)
	case protocol > 1, len(data) != 5+2*protocol:
		return failure(errLength)
	}
	speed := data[0]
	if r.level != TPDU && !r.card.Params().Specific && (protocol != l.protocol || speed != l.speed) {
		request := []byte{0xFF, 0x10 | byte(protocol), speed}
		if o := r.negotiate(append(request, xor(request))); o.status == failed {
			return o
		}
		speed = r.card.Params().Speed
	}
	l.protocol = protocol
	l.speed = speed
	return outcome{specific: byte(protocol), data: data}
}

func (r *Reader) negotiate(request []byte) outcome {
	r.link.isUsed = true
	if r.habits.LosesPPS != nil && r.habits.LosesPPS() {
		request = request[:1]
	}
	response := r.card.Negotiate(request)
	if response == nil {
		return outcome{took: r.habits.MuteTime, status: failed, code: errMute} // the card keeps its power
	}
	return outcome{data: response}
}

func (r *Reader) transfer(chain uint16, data []byte) outcome {
	l := r.link
	if l == nil {
		return failure(errMute)
	}
	if r.level == TPDU && !l.isUsed && len(data) > 0 && data[0] == 0xFF {
		return r.negotiate(data)
	}
	l.isUsed = true
	params := r.card.Params()
	switch {
	case l.protocol != params.Protocol, l.rate() != params.Rate():
		return r.giveUp()
	case r.level == TPDU && l.protocol == 1:
		return r.passBlock(data)
	case r.level == ExtendedAPDU:
		return r.exchangeInParts(chain, data)
	}
	return r.exchange(data)
}

func (l *link) rate() int { return card.Params{Speed: l.speed}.Rate() }

// passBlock sends one T=1 block, and waits for one.
func (r *Reader) passBlock(block []byte) outcome {
	var o outcome
	for _, b := range block {
		answers, err := r.card.Receive(card.Char{Value: b, At: time.Now(), Rate: r.link.rate()})
		if err != nil {
			return r.lose(err)
		}
		for _, answer := range answers {
			o.took += answer.After
			o.data = append(o.data, answer.Bytes...)
		}
	}
	if o.data == nil {
		return r.giveUp()
	}
	if r.habits.DamagesBlock != nil && r.habits.DamagesBlock() {
		o.data[len(o.data)-1] ^= 0x01
	}
	return o
}

// exchange runs a whole command. Under T=0 it adds P3 to a bare header, and drops Le after data.
func (r *Reader) exchange(command []byte) outcome {
	if r.link.protocol == 0 {
		switch n := len(command); {
		case n == 4:
			command = append(slices.Clip(command), 0)
		case n > 5 && n == 6+int(command[4]):
			command = command[:n-1]
		case n < 4, n > 5 && n != 5+int(command[4]):
			return failure(errLength)
		}
	}
	response, err := r.card.Exchange(command)
	if err != nil {
		return r.lose(err)
	}
	return outcome{took: r.card.Config().Think, data: response}
}

func (r *Reader) exchangeInParts(chain uint16, data []byte) outcome {
	l := r.link
	if chain == chainMore {
		return l.nextPart(chainLast, chainMiddle)
	}
	if chain == chainWhole || chain == chainFirst {
		l.command = nil
	}
	if len(l.command)+len(data) > maxAPDU {
		return failure(errLength)
	}
	l.command = append(l.command, data...)
	if chain == chainFirst || chain == chainMiddle {
		return outcome{specific: chainMore}
	}
	whole := r.exchange(l.command)
	if whole.status == failed {
		return whole
	}
	l.response = whole.data
	part := l.nextPart(chainWhole, chainFirst)
	part.took = whole.took
	return part
}

func (l *link) nextPart(ifLast, otherwise byte) outcome {
	part := l.response[:min(len(l.response), maxData)]
	l.response = l.response[len(part):]
	if len(l.response) == 0 {
		return outcome{specific: ifLast, data: part}
	}
	return outcome{specific: otherwise, data: part}
}

// lose ends an exchange with a card that hangs, or has been pulled out.
func (r *Reader) lose(cause error) outcome {
	if errors.Is(cause, card.ErrPulled) {
		r.insert(nil)
		return failure(errMute)
	}
	return r.giveUp()
}

func xor(b []byte) (sum byte) {
	for _, v := range b {
		sum ^= v
	}
	return sum
}
