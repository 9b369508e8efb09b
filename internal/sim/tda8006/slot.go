package tda8006

import (
	"bytes"
	"errors"
	"time"

	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
)

const (
	// muteTime is the default work waiting time, after which a card is mute.
	muteTime = 970 * time.Millisecond

	standardKHz = 3686
	nominalKHz  = 3571 // the clock at which card.Params gives its rate
)

// slot is one card interface.
type slot struct {
	card       sim.Card
	volts, kHz int         // zero while the contacts are off
	params     card.Params // what the firmware takes to be in force
	awaitsPTS  bool        // the card would take FF for the start of a PTS request
}

// outcome is the end of a command for a card.
type outcome struct {
	answer     []byte
	letter     byte // of a card communication error (IV.3.6)
	pulled     bool
	took       time.Duration // waiting for the card
	onContacts time.Duration // for the characters, if the line is paced
}

var mute = outcome{letter: 'B', took: muteTime}

func (s *slot) deactivate() {
	if s.card != nil {
		s.card.PowerOff()
	}
	*s = slot{card: s.card}
}

// characters is how long n of them take on the I/O contact.
func (s *slot) characters(n int) time.Duration {
	rate := max(int64(s.params.Rate())*int64(s.kHz)/nominalKHz, 1)
	return time.Duration(n*12) * time.Second / time.Duration(rate)
}

// reset activates a card, or gives an active one a warm reset (IV.3.1).
func (s *slot) reset(options byte, second bool, cfg Config) outcome {
	if s.volts == 0 {
		s.volts = 5
		if options&0x10 != 0 {
			s.volts = 3
		}
	}
	s.kHz = standardKHz
	p, ok := s.card.(*card.Processor)
	if !ok {
		s.deactivate()
		return mute
	}
	atr, gap := p.Reset(), p.Config().ATRGap
	s.params = p.Params()
	s.awaitsPTS = !s.params.Specific
	const only5V = 0x01
	isUnderpowered := s.volts == 3 && s.params.Classes&0x07 == only5V
	if len(atr) == 0 || gap > time.Second || isUnderpowered {
		s.deactivate()
		return mute
	}
	o := outcome{took: gap * time.Duration(len(atr)-1), onContacts: time.Duration(len(atr)) * 12 * time.Second / 9600}
	o.answer, o.letter = readATR(atr, options&0x08 != 0)
	if o.letter == 0 {
		o.letter = s.judge(second)
	}
	if o.letter == 'Y' && cfg.IgnoresClass {
		o.letter = 0
	}
	return o
}

// judge returns the error letter for parameters that the slot cannot serve.
func (s *slot) judge(second bool) byte {
	offered := card.Params{Speed: s.params.TA1}.Rate()
	class := byte(0x01)
	if s.volts == 3 {
		class = 0x02
	}
	switch {
	case offered == 0, second && offered != 9600 && offered != 19200:
		return 'X'
	case s.params.Protocol > 1:
		return 'N'
	case s.params.CRC:
		return 0x5B
	case s.params.Classes&0x07 != 0 && s.params.Classes&class == 0:
		return 'Y'
	}
	return 0
}

func (s *slot) setClock(status byte) bool {
	kHz, ok := map[byte]int{0x00: 0, 0x01: 7372, 0x02: standardKHz, 0x04: 1843, 0x08: 1200, 0x10: 0}[status]
	if ok && s.volts != 0 {
		s.kHz = kHz
	}
	return ok
}

// maxKHz is f(max) by the high nibble of TA1.
var maxKHz = [16]int{4000, 5000, 6000, 8000, 12000, 16000, 20000, 9: 5000, 7500, 10000, 15000, 20000}

// listener returns the card, if it can follow the reader.
func (s *slot) listener() (*card.Processor, bool) {
	p, ok := s.card.(*card.Processor)
	return p, ok && s.kHz >= 1843 && s.kHz <= maxKHz[s.params.TA1>>4] && p.Params().Speed == s.params.Speed
}

// pts asks for the protocol given and the speed in the ATR (IV.3.7).
func (s *slot) pts(protocol byte) outcome {
	p, ok := s.listener()
	switch {
	case !ok:
		return mute
	case s.params.Specific:
		return outcome{letter: 'M'}
	}
	s.awaitsPTS = false
	request := []byte{0xFF, 0x10 | protocol, s.params.TA1, 0xEF ^ protocol ^ s.params.TA1}
	response := p.Negotiate(request)
	o := outcome{answer: response, onContacts: s.characters(len(request) + len(response))}
	switch {
	case response == nil:
		return mute
	case !bytes.Equal(response, request):
		o.letter = 'Q'
	default:
		s.params.Protocol, s.params.Speed = int(protocol), s.params.TA1
	}
	return o
}

// exchange sends data to the card, or requests data from it (IV.3.3, IV.3.4).
func (s *slot) exchange(command []byte, request bool) outcome {
	t1 := s.params.Protocol == 1
	command, letter := cutToP3(command, request, t1)
	if letter != 0 {
		return outcome{letter: letter}
	}
	passesForPTS := s.awaitsPTS && !t1 && command[0] == 0xFF
	s.awaitsPTS = false
	p, ok := s.listener()
	if !ok || passesForPTS {
		return mute
	}
	response, err := p.Exchange(command)
	o := outcome{answer: response, took: p.Config().Think, onContacts: s.characters(len(command) + len(response))}
	switch {
	case errors.Is(err, card.ErrPulled):
		*s = slot{}
		return outcome{letter: 'C', pulled: true}
	case err != nil:
		return mute
	case len(response) < 2:
		o.letter = 'H'
	case len(response) > 258:
		o.letter = 0x5C
	case t1:
	case !request && len(response) > 2:
		o.letter = 'P'
	case response[len(response)-2]>>4 != 6 && response[len(response)-2]>>4 != 9:
		o.letter = 'S'
	}
	return o
}

// cutToP3 returns what reaches the card: the header, P3 bytes of data, and
// under T=1 an Le behind them.
func cutToP3(command []byte, request, t1 bool) ([]byte, byte) {
	switch {
	case len(command) == 4 && t1 && !request:
		return command, 0
	case len(command) < 5:
		return nil, 'K'
	case request:
		return command[:5], 0
	}
	end := 5 + int(command[4])
	if len(command) < end {
		return nil, 'J'
	}
	if t1 && end > 5 && len(command) > end {
		end++
	}
	return command[:end], 0
}
