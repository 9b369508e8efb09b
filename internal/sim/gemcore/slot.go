package gemcore

import (
	"bytes"
	"slices"
	"time"

	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
)

// The low three bits of a card interface command.
const (
	opPowerDown = 1
	opPowerUp   = 2
	opOutput    = 3
	opInput     = 4
	opExchange  = 5
	opInterpret = 6
	opType      = 7 // Card Status, without arguments
)

const (
	typeProcessor   = 0x02
	typeInterpreter = 0x01
	typeGPM256      = 0x03
	typeGPM416      = 0x04 // and the GPM896
	typeGFM         = 0x06
	typeGPM103      = 0x07
	typeSLE4428     = 0x08
	typeSLE4442     = 0x09
	typeGAM144      = 0x10
	typePersonalise = 0x14 // a GPM416 or GPM896

	maxInput    = 248 // data bytes in one ISO Input
	maxOutput   = 252 // data bytes that one ISO Output is sure to return
	maxPart     = 254 // bytes of an APDU or a response in one message
	maxAPDU     = 261
	maxResponse = 258
)

var cardTypes = []byte{
	typeInterpreter, typeProcessor, typeGPM256, typeGPM416, typeGFM, typeGPM103, typeSLE4428, typeSLE4442, typeGAM144, typePersonalise,
}

// longHeader stands in place of a header, to move the second part of long data.
var longHeader = []byte{0xFF, 0xFF, 0xFF, 0xFF}

// slot is one card interface.
type slot struct {
	cfg      Config
	number   byte
	card     sim.Card
	cardType byte

	isPowered bool
	isAt3V    bool
	protocol  int
	speed     byte // the reader's F and D, which the card may not share
	contacts  contacts
	mayPTS    bool

	tail     []byte // the end of the next command
	rest     *remainder
	busyTime cardTime // by the latest command
}

// remainder is the end of a response, until the host fetches it.
type remainder struct {
	op, status byte
	data       []byte
}

// cardTime is how long the card keeps the reader busy.
type cardTime struct {
	waiting time.Duration
	talking time.Duration // counts only on a paced line
}

func (t cardTime) total(paced bool) time.Duration {
	if paced {
		return t.waiting + t.talking
	}
	return t.waiting
}

func (s *slot) powerOff() {
	if s.card != nil {
		s.card.PowerOff()
	}
	s.isPowered, s.mayPTS, s.tail, s.rest = false, false, nil, nil
	s.contacts = contacts{}
}

// fail ends a command that leaves the card unusable.
func (s *slot) fail(status byte) []byte {
	s.powerOff()
	return []byte{status}
}

func (s *slot) run(op byte, args []byte, tlpMode bool) []byte {
	// Long data lasts only until the next command.
	tail, rest := s.tail, s.rest
	s.tail, s.rest, s.busyTime = nil, nil, cardTime{}
	isLongForm := !s.cfg.NoLongForms && op != opInterpret && len(args) > len(longHeader) && bytes.HasPrefix(args, longHeader)
	switch {
	case op == opType && len(args) == 0:
		return s.status()
	case op == opType:
		return s.defineType(args)
	case op < opPowerDown:
		return []byte{statusUnknown}
	case op == opPowerDown && len(args) > 0:
		return []byte{statusArguments}
	case s.card == nil:
		return []byte{statusAbsent}
	case op == opPowerDown:
		s.powerOff()
		return []byte{statusOK}
	case op == opPowerUp:
		return s.powerUp(args, tlpMode)
	case isLongForm && (s.isPowered && s.cardType == typeProcessor || s.cfg.LongFormsWhileOff):
		return s.longData(op, args[4], args[5:], rest)
	case !s.isPowered:
		return []byte{statusCardOff}
	case op == opInterpret:
		return s.interpret(args)
	case op == opExchange:
		return s.exchangeAPDU(args, tail)
	}
	return s.iso(op, args, tail)
}

func (s *slot) status() []byte {
	reply := []byte{statusOK, s.number << 4, s.cardType, 0, 0, 0, 0}
	for bit, set := range []bool{s.isPowered && s.isAt3V, s.isPowered, s.card != nil, s.isPowered && s.protocol == 1} {
		if set {
			reply[1] |= 1 << bit
		}
	}
	if s.cardType != typeProcessor {
		return reply
	}
	config := []byte{0x11, 0, 10, 0}
	if p, ok := s.card.(*card.Processor); ok && s.isPowered {
		params := p.Params()
		config = []byte{s.speed, params.TC1, params.WI, 0}
		if s.protocol == 1 {
			config[2], config[3] = byte(params.IFSC), params.BWICWI
		}
	}
	return append(reply[:3], config...)
}

func (s *slot) defineType(args []byte) []byte {
	switch {
	case len(args) != 1+int(s.number) || s.number == 1 && args[1] != 0x01:
		return []byte{statusArguments}
	case !slices.Contains(cardTypes, args[0]), args[0] == typeInterpreter && s.cfg.NoInterpreter:
		return []byte{statusUnknownDriver}
	case args[0] != s.cardType:
		s.powerOff()
		s.cardType = args[0]
	}
	return []byte{statusOK}
}

// longData stores the tail of a command, or hands out the rest of a response.
func (s *slot) longData(op, count byte, data []byte, rest *remainder) []byte {
	switch {
	case len(data) > 0 && op != opOutput && int(count) == len(data):
		s.tail = slices.Clone(data)
		return []byte{statusOK}
	case len(data) == 0 && rest != nil && rest.op == op && (count == 0xFF || int(count) == len(rest.data)):
		return append([]byte{rest.status}, rest.data...)
	}
	return []byte{statusBadLN}
}

// iso runs an ISO Input or an ISO Output.
func (s *slot) iso(op byte, args, tail []byte) []byte {
	fitsLN := len(args) >= 5 && len(args)+len(tail) == 5+int(args[4])
	fitsTail := tail == nil || len(args) == 5+maxInput
	switch {
	case len(args) < 5 || op == opOutput && len(args)+len(tail) > 5:
		return []byte{statusParameters}
	case len(args) > 5+maxInput:
		return []byte{statusTooLong}
	case op == opInput && (!fitsLN || !fitsTail):
		return []byte{statusBadLN}
	case args[1]&0xF0 == 0x60 || args[1]&0xF0 == 0x90:
		return []byte{statusBadINS}
	}
	wanted := 0
	if op == opOutput {
		wanted = int(args[4]-1) + 1
	}
	var response []byte
	var status byte
	if tpdu := slices.Concat(args, tail); s.cardType == typeProcessor {
		response, status = s.askProcessor(0, tpdu)
	} else {
		response, status = s.askMemory(tpdu, wanted)
	}
	switch data := len(response) - 2; {
	case response == nil:
		return []byte{status}
	case data > wanted: // the card's data stands where a procedure byte is due
		return s.fail(statusProcedure)
	case data < wanted:
		status = statusInterrupted
	}
	switch {
	case s.cfg.NoLongForms && len(response) > maxOutput+2:
		return []byte{statusOverflow}
	case !s.cfg.NoLongForms && wanted > maxOutput && len(response) > 2:
		return s.split(op, statusOK, status, response)
	}
	return append([]byte{status}, response...)
}

func (s *slot) exchangeAPDU(apdu, tail []byte) []byte {
	switch {
	case s.cardType != typeProcessor:
		return []byte{statusWrongDriver}
	case len(apdu) < 4 || tail != nil && len(apdu) != maxPart:
		return []byte{statusParameters}
	case len(apdu)+len(tail) > maxAPDU, s.cfg.NoLongForms && len(apdu) > maxInput:
		return []byte{statusTooLong}
	}
	response, status := s.askProcessor(1, slices.Concat(apdu, tail))
	switch {
	case len(response) > maxResponse, s.cfg.NoLongForms && len(response) > maxOutput:
		return []byte{statusOverflow}
	case len(response) > maxPart:
		return s.split(opExchange, statusMore, status, response)
	}
	return append([]byte{status}, response...)
}

func (s *slot) split(op, first, last byte, response []byte) []byte {
	n := min(len(response), maxPart)
	s.rest = &remainder{op: op, status: last, data: response[n:]}
	return append([]byte{first}, response[:n]...)
}

// statusOf is the status that goes with a card's response.
func statusOf(response []byte) byte {
	if bytes.HasSuffix(response, []byte{0x90, 0x00}) {
		return statusOK
	}
	return statusNot9000
}
