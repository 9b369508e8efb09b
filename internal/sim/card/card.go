// Package card simulates a processor card: its ATR, PPS, T=0 and T=1, and a
// small application. It reads its own ATR and frames its own blocks, without
// the gateway's code.
//
// A reader that passes bytes uses [Processor.Receive]. One whose firmware runs
// the protocol uses [Processor.Negotiate] and [Processor.Exchange].
package card

import (
	"errors"
	"time"
)

// Mishap is an injected failure of the card itself during a command.
type Mishap uint8

// After any of these the card is silent until its next reset.
const (
	NoMishap     Mishap = iota
	MuteBefore          // it hangs without running the command
	MuteAfter           // it runs the command and hangs
	PulledBefore        // it is pulled out before it runs the command
	PulledAfter         // it runs the command and is pulled out before it answers
)

// PPSHabit is how a card takes a PPS request.
type PPSHabit uint8

// The habits that real cards show.
const (
	PPSAccept      PPSHabit = iota
	PPSIgnore               // silent until the next reset
	PPSRefuse               // answers with other parameters
	PPSDefaultRate          // accepts the protocol and leaves out PPS1
	PPSEchoOnly             // agrees, but stays at its old rate
)

// Errors from [Processor.Exchange].
var (
	ErrMute   = errors.New("the card is mute")
	ErrPulled = errors.New("the card was pulled out")
)

// Config describes a card. Only ATR is needed; without it the card is dead.
type Config struct {
	ATR     []byte // as decoded, and sent as it is, however malformed
	WarmATR []byte // the answer to a warm reset, if it differs

	ActiveHigh bool          // it answers only the other reset polarity
	MuteResets int           // it ignores this many resets each time that its power comes on
	ATRGap     time.Duration // between the ATR's characters
	PPS        PPSHabit
	Think      time.Duration // time over each command, won by WTX or NULL bytes
	ByteWise   bool          // T=0: one byte at a time
	OldAcks    bool          // T=0: it acknowledges with INS XOR 01 or FE, as the editions before 2006 allow
	RefuseIFSD bool          // T=1: it does not know S(IFS)

	// App answers APDUs in place of the demo application.
	App func(apdu []byte) []byte
	// TakesData, if set, lists the App's instructions that carry data under T=0.
	TakesData []byte
	// Mishap is asked before each APDU runs.
	Mishap func(apdu []byte) Mishap
	// Ran is told of each APDU that ran, and of its true response.
	Ran func(apdu, response []byte)
}

// ZebraATR is the ATR in Zebra's manual: T=1 in specific mode, without its TCK.
func ZebraATR() []byte {
	return []byte{0x3B, 0xE3, 0x00, 0xFF, 0x91, 0x81, 0x71, 0x26, 0x44, 0x00, 0x54, 0x54, 0x54}
}

// PlainT0ATR is the ATR of a card that knows only T=0.
func PlainT0ATR() []byte { return []byte{0x3B, 0x02, 0x14, 0x50} }

// Processor is a card. It is for one goroutine at a time; once it is in a
// reader, reach it through the line's Inspect.
type Processor struct {
	cfg    Config
	demo   *demo
	resets int

	powered       bool
	resetsWhileOn int
	responsive    bool // it has been reset, and has not hung since
	mayPPS        bool
	params        Params
	pps           []byte
	lastByte      time.Time
	t0            t0Card
	t1            t1Card
}

// New returns an unpowered card.
func New(cfg Config) *Processor { return &Processor{cfg: cfg, demo: newDemo()} }

// Config returns the card's description.
func (p *Processor) Config() Config { return p.cfg }

// SetMuteResets changes [Config.MuteResets].
func (p *Processor) SetMuteResets(n int) { p.cfg.MuteResets = n }

// Powered reports whether the card has been reset and not switched off since.
func (p *Processor) Powered() bool { return p.powered }

// Resets counts the card's resets.
func (p *Processor) Resets() int { return p.resets }

// Params returns what holds now, by the last ATR and any PPS.
func (p *Processor) Params() Params { return p.params }

// PowerOff makes the card forget its PIN and fall silent.
func (p *Processor) PowerOff() {
	p.powered, p.responsive = false, false
	p.demo.verified = false
}

// Reset powers the card if need be, and returns its ATR. That is empty for a
// dead card.
func (p *Processor) Reset() []byte {
	if !p.powered {
		p.resetsWhileOn = 0
	}
	atr := p.cfg.ATR
	switch {
	case p.resetsWhileOn < p.cfg.MuteResets:
		atr = nil
	case p.resetsWhileOn > p.cfg.MuteResets && p.cfg.WarmATR != nil:
		atr = p.cfg.WarmATR
	}
	p.resetsWhileOn++
	p.PowerOff()
	p.resets++
	p.params = readParams(atr)
	p.powered, p.responsive, p.mayPPS = true, len(atr) > 0, !p.params.Specific
	p.pps, p.t0, p.t1 = nil, t0Card{}, t1Card{ifsd: 32}
	return atr
}

// Exchange runs a whole APDU under T=1, or a TPDU (a five-byte header and any
// data for the card) under T=0. The reader lets Config.Think pass. After
// ErrPulled it must treat its slot as empty.
func (p *Processor) Exchange(command []byte) ([]byte, error) {
	p.mayPPS = false
	switch {
	case !p.responsive || p.params.Protocol > 1:
		return nil, ErrMute
	case p.params.Protocol == 0:
		return p.runTPDU(command)
	}
	return p.run(command)
}

// run gives an APDU to the application.
func (p *Processor) run(apdu []byte) ([]byte, error) {
	mishap := NoMishap
	if p.cfg.Mishap != nil {
		mishap = p.cfg.Mishap(apdu)
	}
	var response []byte
	if mishap != MuteBefore && mishap != PulledBefore {
		if p.cfg.App != nil {
			response = p.cfg.App(apdu)
		} else {
			response = p.demo.run(apdu)
		}
		if p.cfg.Ran != nil {
			p.cfg.Ran(apdu, response)
		}
	}
	switch mishap {
	case MuteBefore, MuteAfter:
		p.responsive = false
		return nil, ErrMute
	case PulledBefore, PulledAfter:
		p.PowerOff()
		return nil, ErrPulled
	}
	return response, nil
}

// Char is one decoded character on the card's I/O contact.
type Char struct {
	Value   byte
	At      time.Time
	Rate    int  // the sender's, in bits per second
	Damaged bool // its parity is wrong
	Paced   bool // At is exact enough to judge the guard time
}

// Answer is something that the card sends, after a pause.
type Answer struct {
	After time.Duration
	Bytes []byte
}

func say(b ...byte) []Answer { return []Answer{{Bytes: b}} }

// Receive takes one character and returns what the card sends in answer. The
// only error is ErrPulled.
func (p *Processor) Receive(c Char) ([]Answer, error) {
	if !p.responsive || !p.params.follows(c.Rate) {
		return nil, nil
	}
	gap := c.At.Sub(p.lastByte)
	p.lastByte = c.At
	if c.Paced && gap < p.params.leastGap(c.Rate) {
		c.Damaged = true
	}
	var answer []Answer
	var err error
	switch {
	case p.mayPPS && (c.Value == 0xFF || len(p.pps) > 0):
		return p.receivePPS(c), nil
	case p.params.Protocol == 0:
		answer, err = p.receiveT0(c)
	case p.params.Protocol == 1:
		answer, err = p.receiveT1(c, gap)
	}
	p.mayPPS = false
	if errors.Is(err, ErrPulled) {
		return nil, err
	}
	return answer, nil
}
