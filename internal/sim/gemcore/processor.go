package gemcore

import (
	"errors"
	"math/bits"
	"slices"
	"time"

	"scardgw/internal/sim/card"
)

// The two halves of Power Up's CFG byte.
const (
	class5V = 0x01
	class3V = 0x02

	ptsOROS   = 0x00
	ptsNone   = 0x10
	ptsAuto   = 0x20
	ptsManual = 0xF0
)

const (
	defaultSpeed = 0x11
	// atrWait is how long the reader waits for a card's first byte.
	atrWait = 30 * time.Millisecond
	// initialWait is the waiting time within an ATR or a PTS exchange.
	initialWait = time.Second
)

// speeds are the values of TA1 that have a rate in the vendor's Table 1.
var speeds = []byte{
	0x11, 0x12, 0x13, 0x14, 0x15, 0x22, 0x23, 0x24, 0x25, 0x32, 0x33, 0x34, 0x35, 0x43, 0x44, 0x45, 0x53, 0x54, 0x55,
	0x64, 0x65, 0x92, 0x93, 0x94, 0x95, 0xA3, 0xA4, 0xA5, 0xB3, 0xB4, 0xB5, 0xC4, 0xC5, 0xD4, 0xD5,
}

func (s *slot) hasSpeed(ta1 byte) bool {
	return ta1 == defaultSpeed || !s.cfg.OnlyBaseRate && slices.Contains(speeds, ta1)
}

func (s *slot) powerUp(args []byte, tlpMode bool) []byte {
	if len(args) == 0 {
		args = []byte{ptsOROS | class5V}
	}
	pts, classes := args[0]&0xF0, args[0]&0x03
	switch {
	case pts == ptsManual:
		return s.manualPTS(args[1:])
	case pts > ptsAuto || classes == 0 || len(args) > 1:
		return []byte{statusArguments}
	case s.cardType != typeProcessor:
		return s.powerMemory(classes)
	}
	atr := s.reset(classes)
	if len(atr) > 0 && atr[0] != 0x3B && atr[0] != 0x3F {
		return s.fail(statusBadTS)
	}
	atr, status := checkATR(atr)
	if status == statusMute {
		s.busyTime.waiting += atrWait
		if s.cfg.KeepsMuteCardOn {
			return []byte{statusMute}
		}
		return s.fail(statusMute)
	}
	p := s.card.(*card.Processor) // nothing else gives an ATR
	params := p.Params()
	s.isPowered, s.protocol, s.speed, s.mayPTS = true, params.Protocol, params.Speed, pts == ptsNone && !params.Specific
	if pts == ptsAuto && !params.Specific {
		agreed := s.autoPTS(p)
		if !agreed {
			return s.fail(statusPTS)
		}
	}
	if s.protocol > 1 || !s.hasSpeed(s.speed) {
		status = statusUnsupported
	}
	if tlpMode {
		atr = padATR(atr)
	}
	return append([]byte{status}, atr...)
}

// reset returns what a card sends at the lowest allowed voltage that it takes.
// A card that states no class takes either.
func (s *slot) reset(classes byte) []byte {
	p, ok := s.card.(*card.Processor)
	if !ok {
		return nil
	}
	atr := p.Reset()
	stated := p.Params().Classes
	if stated != 0 && stated&classes == 0 && !s.cfg.AnyVoltage {
		return nil
	}
	s.isAt3V = classes == class3V || classes&stated&class3V != 0
	s.busyTime = cardTime{waiting: time.Duration(max(len(atr)-1, 0)) * p.Config().ATRGap, talking: onContact(len(atr), 9600)}
	return atr
}

// checkATR drops spare bytes. An ATR that stops after its interface bytes is
// returned, and counts as having a bad TCK if one was due.
func checkATR(atr []byte) ([]byte, byte) {
	end, needsTCK := 1, false
	for more := true; more; {
		if end >= len(atr) {
			return nil, statusMute
		}
		y := atr[end]
		needsTCK = needsTCK || end > 1 && y&0x0F != 0
		more = y&0x80 != 0
		end += 1 + bits.OnesCount8(y&0x70)
	}
	if end > len(atr) {
		return nil, statusMute
	}
	end += int(atr[1] & 0x0F)
	switch {
	case !needsTCK:
		return atr[:min(end, len(atr))], statusOK
	case len(atr) <= end:
		return atr, statusBadTCK
	case parity(atr[1:end+1]) != 0:
		return atr[:end+1], statusBadTCK
	}
	return atr[:end+1], statusOK
}

// padATR adds the absent ones of TA1 to TD1, as TLP mode does.
func padATR(atr []byte) []byte {
	padded, rest := []byte{atr[0], atr[1]}, atr[2:]
	for i, b := range []byte{0x11, 0x25, 0x00, 0x00} {
		if atr[1]&(0x10<<i) != 0 {
			b, rest = rest[0], rest[1:]
		}
		padded = append(padded, b)
	}
	return append(padded, rest...)
}

// autoPTS asks for the card's own TA1, and prefers T=1.
func (s *slot) autoPTS(p *card.Processor) bool {
	params := p.Params()
	protocol, speed := params.Protocol, params.TA1
	if slices.Contains(params.Offered, 1) {
		protocol = 1
	}
	if !s.hasSpeed(speed) {
		speed = defaultSpeed
	}
	if protocol == s.protocol && speed == s.speed {
		return true
	}
	request := []byte{0xFF, 0x10 | byte(protocol), speed}
	return s.negotiate(p, append(request, parity(request)))
}

// manualPTS takes PTS0 to PCK. The reader supplies PTSS.
func (s *slot) manualPTS(args []byte) []byte {
	request := append([]byte{0xFF}, args...)
	switch {
	case len(args) == 0 || len(args) != 2+bits.OnesCount8(args[0]&0x70):
		return []byte{statusArguments}
	case !s.isPowered:
		return []byte{statusCardOff}
	case !s.mayPTS:
		return s.fail(statusPTS)
	}
	agreed := s.negotiate(s.card.(*card.Processor), request)
	if !agreed {
		return s.fail(statusPTS)
	}
	return append([]byte{statusOK}, request...)
}

// negotiate adopts the request's parameters if the card echoes it.
func (s *slot) negotiate(p *card.Processor, request []byte) bool {
	protocol, speed := int(request[1]&0x0F), byte(defaultSpeed)
	if request[1]&0x10 != 0 {
		speed = request[2]
	}
	if protocol > 1 || !s.hasSpeed(speed) {
		return false
	}
	response := p.Negotiate(request)
	s.busyTime.talking += onContact(len(request)+len(response), 9600)
	if response == nil {
		s.busyTime.waiting += initialWait
	}
	s.protocol, s.speed, s.mayPTS = protocol, speed, false
	return slices.Equal(response, request)
}

// askProcessor returns the card's response, if there is one, and the status.
func (s *slot) askProcessor(protocol int, command []byte) ([]byte, byte) {
	switch {
	case s.protocol > 1 || !s.hasSpeed(s.speed):
		return nil, statusNoProtocol
	case s.protocol != protocol:
		return nil, statusWrongDriver
	}
	passesForPTS := s.mayPTS && protocol == 0 && command[0] == 0xFF
	s.mayPTS = false
	p := s.card.(*card.Processor) // nothing else is powered under this type
	params := p.Params()
	var response []byte
	err := card.ErrMute
	if params.Speed == s.speed && !passesForPTS {
		response, err = p.Exchange(command)
	}
	switch {
	case errors.Is(err, card.ErrPulled):
		s.powerOff()
		s.card = nil
		return nil, statusRemoved
	case err != nil:
		s.busyTime.waiting = time.Duration(params.WI) * 100 * time.Millisecond
		if protocol == 1 {
			s.busyTime.waiting = 100 * time.Millisecond << min(params.BWICWI>>4, 9)
		}
		s.powerOff()
		return nil, statusMute
	}
	s.busyTime = cardTime{waiting: p.Config().Think, talking: onContact(len(command)+len(response), params.Rate())}
	return response, statusOf(response)
}

// onContact is the time that n characters take between reader and card.
func onContact(n, rate int) time.Duration {
	return time.Duration(12*n) * time.Second / time.Duration(rate)
}
