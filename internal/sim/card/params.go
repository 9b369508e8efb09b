package card

import (
	"math/bits"
	"slices"
	"time"
)

// Params are a card's transmission parameters, with defaults for what its ATR
// leaves out.
type Params struct {
	Inverse  bool
	Specific bool
	// CanChangeMode says that a warm reset ends the specific mode.
	CanChangeMode bool

	Protocol int   // the one in force
	Offered  []int // all in the ATR
	TA1      byte
	Speed    byte // F and D in force, coded as TA1 is
	TC1      byte
	WI       byte
	IFSC     int
	BWICWI   byte
	CRC      bool
	Classes  byte // from T=15's TA; 0 if absent
}

var (
	fByCode = map[byte]int{0: 372, 1: 372, 2: 558, 3: 744, 4: 1116, 5: 1488, 6: 1860, 9: 512, 10: 768, 11: 1024, 12: 1536, 13: 2048}
	dByCode = map[byte]int{1: 1, 2: 2, 3: 4, 4: 8, 5: 16, 6: 32, 7: 64, 8: 12, 9: 20}
)

// group is the interface bytes that one T0 or TD announces; -1 if absent.
type group struct{ protocol, ta, tb, tc int }

func groups(atr []byte) (all []group) {
	at := 1
	next := func(present bool) int {
		if !present || at >= len(atr) {
			return -1
		}
		at++
		return int(atr[at-1])
	}
	for y := next(true); y >= 0; y = next(y&0x80 != 0) {
		all = append(all, group{y & 0x0F, next(y&0x10 != 0), next(y&0x20 != 0), next(y&0x40 != 0)})
	}
	return all
}

func readParams(atr []byte) Params {
	p := Params{Inverse: len(atr) > 0 && atr[0] == 0x3F, TA1: 0x11, Speed: 0x11, WI: 10, IFSC: 32, BWICWI: 0x4D}
	all := groups(atr)
	keep := func(field *byte, value int) {
		if value >= 0 {
			*field = byte(value)
		}
	}
	var ifsc, edc byte
	// Backwards, so that the first of two like bytes wins.
	for i, g := range slices.Backward(all) {
		if i > 0 && g.protocol != 15 {
			p.Protocol = g.protocol
			p.Offered = append(p.Offered, g.protocol)
		}
		switch {
		case i == 0:
			keep(&p.TA1, g.ta)
			keep(&p.TC1, g.tc)
		case i == 1 && g.tc > 0:
			p.WI = byte(g.tc)
		case i > 1 && g.protocol == 1:
			keep(&ifsc, g.ta)
			keep(&p.BWICWI, g.tb)
			keep(&edc, g.tc)
		case i > 1 && g.protocol == 15:
			keep(&p.Classes, g.ta)
		}
	}
	p.CRC = edc&1 == 1
	if ifsc > 0 {
		p.IFSC = min(int(ifsc), 254)
	}
	if len(p.Offered) == 0 {
		p.Offered = []int{0}
	}
	if len(all) > 1 && all[1].ta >= 0 {
		p.Specific, p.Protocol = true, all[1].ta&0x0F
		p.CanChangeMode = all[1].ta&0x80 == 0
		if all[1].ta&0x10 == 0 {
			p.Speed = p.TA1
		}
	}
	return p
}

// Rate returns the card's rate at a clock of 372 × 9600 Hz, or 0 if its speed
// has a reserved code.
func (p Params) Rate() int {
	if f := fByCode[p.Speed>>4]; f > 0 {
		return 372 * 9600 * dByCode[p.Speed&0x0F] / f
	}
	return 0
}

func (p Params) follows(rate int) bool {
	return rate*100 >= p.Rate()*96 && rate*100 <= p.Rate()*104
}

// leastGap is the shortest time from one character to the next that the card
// can take, less a bit for the sampling point.
func (p Params) leastGap(rate int) time.Duration {
	if p.TC1 == 0 || p.TC1 == 255 {
		return 0
	}
	return time.Duration(11+int(p.TC1)) * time.Second / time.Duration(rate)
}

func (p *Processor) receivePPS(c Char) []Answer {
	p.pps = append(p.pps, c.Value)
	if c.Damaged {
		p.responsive = false
	}
	if len(p.pps) < 2 || len(p.pps) < 3+bits.OnesCount8(p.pps[1]&0x70) {
		return nil
	}
	return say(p.Negotiate(p.pps)...)
}

// Negotiate takes a whole PPS request and returns the response, or nil if the
// card falls silent.
func (p *Processor) Negotiate(request []byte) []byte {
	allowed := p.responsive && p.mayPPS
	p.mayPPS = false
	if !allowed || !p.acceptsPPS(request) || p.cfg.PPS == PPSIgnore {
		p.responsive = false
		return nil
	}
	p.params.Protocol = int(request[1] & 0x0F)
	response := []byte{0xFF, request[1] & 0x0F}
	switch {
	case p.cfg.PPS == PPSRefuse:
		p.responsive = false
		response[1] ^= 0x0F
	case request[1]&0x10 != 0 && p.cfg.PPS != PPSDefaultRate:
		response = append(response, request[2])
		response[1] |= 0x10
		if p.cfg.PPS != PPSEchoOnly {
			p.params.Speed = request[2]
		}
	}
	return append(response, lrc(response))
}

func (p *Processor) acceptsPPS(request []byte) bool {
	if len(request) < 3 || request[0] != 0xFF || lrc(request) != 0 ||
		!slices.Contains(p.params.Offered, int(request[1]&0x0F)) {
		return false
	}
	if request[1]&0x10 == 0 || request[2] == 0x11 {
		return true
	}
	ta1, d := p.params.TA1, dByCode[request[2]&0x0F]
	return fByCode[request[2]>>4] == fByCode[ta1>>4] && d > 0 && d <= dByCode[ta1&0x0F]
}

func lrc(b []byte) byte {
	var sum byte
	for _, v := range b {
		sum ^= v
	}
	return sum
}

// NegotiableATR returns a [Config.WarmATR] for a card with this ATR, or nil if the
// card has no specific mode that it can leave.
func NegotiableATR(atr []byte) []byte {
	switch p := readParams(atr); {
	case !p.CanChangeMode:
		return nil
	case p.Protocol == 1:
		return []byte{atr[0], 0x80, 0x01, 0x81}
	}
	return []byte{atr[0], 0x00}
}
