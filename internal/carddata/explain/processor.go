package explain

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"scardgw/internal/iso7816"
)

// Processor is what a processor card's ATR says. Absent bytes have their
// default values. Rates and times hold at a card clock of 3.5712 MHz.
type Processor struct {
	Convention     string   `json:"convention"`         // "direct" or "inverse"
	Protocols      []string `json:"protocols"`          // in the order offered
	Protocol       string   `json:"protocol,omitempty"` // the one a gateway uses, if any
	Mode           string   `json:"mode"`               // "negotiable" or "specific"
	Fi             int      `json:"fi"`                 // 0 if its code is reserved
	Di             int      `json:"di"`                 // likewise
	InitialRate    int      `json:"initial_rate_bps"`   // right after the ATR; 0 if unknown
	MaxRate        int      `json:"max_rate_bps"`       // 0 if unknown
	ExtraGuard     byte     `json:"extra_guard_etu"`    // 255 asks for the least guard time
	T0             *T0      `json:"t0,omitempty"`
	T1             *T1      `json:"t1,omitempty"`
	Voltages       []string `json:"voltages"` // empty if not stated
	Historical     Hex      `json:"historical"`
	HistoricalText string   `json:"historical_text"`
	TCK            string   `json:"tck"` // "not needed", "correct", "missing" or "wrong"
}

// T0 holds the parameters of T=0.
type T0 struct {
	WI   byte   `json:"wi"`
	Wait Millis `json:"wait_ms"`
}

// T1 holds the parameters of T=1. The times hold at the initial rate.
type T1 struct {
	IFSC      int    `json:"ifsc"`
	Checksum  string `json:"checksum"` // "LRC" or "CRC"
	BWI       byte   `json:"bwi"`
	CWI       byte   `json:"cwi"`
	BlockWait Millis `json:"block_wait_ms"`
	CharWait  Millis `json:"char_wait_ms"`
}

// Millis is a time in milliseconds, to one decimal.
type Millis float64

func millis(d time.Duration) Millis {
	const tenth = time.Millisecond / 10
	return Millis(d.Round(tenth)/tenth) / 10
}

func (m Millis) String() string { return fmt.Sprintf("%.1f ms", float64(m)) }

var checkWords = map[iso7816.Check]string{
	iso7816.CheckNotNeeded: "not needed",
	iso7816.CheckGood:      "correct",
	iso7816.CheckMissing:   "missing",
	iso7816.CheckWrong:     "wrong",
}

func newProcessor(atr iso7816.ATR) *Processor {
	initial, speed := atr.Initial()
	p := &Processor{
		Convention: "direct", Mode: "negotiable",
		Fi: atr.Speed.F(), Di: atr.Speed.D(),
		InitialRate: speed.Rate(), MaxRate: max(atr.Speed.Rate(), speed.Rate()),
		ExtraGuard: atr.ExtraGuard, Voltages: []string{},
		Historical: atr.Historical, HistoricalText: Text(atr.Historical),
		TCK: checkWords[atr.Check],
	}
	if atr.Inverse {
		p.Convention = "inverse"
	}
	if atr.Specific != nil {
		p.Mode, p.MaxRate = "specific", p.InitialRate
	}
	for _, protocol := range atr.Protocols {
		p.Protocols = append(p.Protocols, protocol.String())
	}
	if chosen, ok := atr.Choose(); ok {
		p.Protocol = chosen.String()
	}
	for bit, voltage := range []string{"5 V", "3 V", "1.8 V"} {
		if atr.Classes>>bit&1 != 0 {
			p.Voltages = append(p.Voltages, voltage)
		}
	}
	speaks := func(t iso7816.Protocol) bool { return t == initial || slices.Contains(atr.Protocols, t) }
	if speaks(iso7816.T0) {
		p.T0 = &T0{WI: atr.WI, Wait: millis(atr.WorkWait())}
	}
	if speaks(iso7816.T1) {
		p.T1 = newT1(atr, p.InitialRate)
	}
	return p
}

func newT1(atr iso7816.ATR, rate int) *T1 {
	if rate == 0 {
		rate = iso7816.BaseRate
	}
	t := &T1{
		IFSC: atr.IFSC, Checksum: "LRC", BWI: atr.BWI, CWI: atr.CWI,
		BlockWait: millis(atr.BlockWait(rate)), CharWait: millis(atr.CharWait(rate)),
	}
	if atr.CRC {
		t.Checksum = "CRC"
	}
	return t
}

// oddities lists where the card departs from ISO/IEC 7816-3, or from what a
// gateway can serve. Raw still has the spare bytes.
func oddities(atr iso7816.ATR, raw []byte) []string {
	list := []string{}
	if atr.Short {
		list = append(list, fmt.Sprintf("it announces %s but has %d",
			count(int(raw[1]&0x0F), "historical byte", "historical bytes"), len(atr.Historical)))
	}
	switch last := len(atr.Raw) - 1; atr.Check {
	case iso7816.CheckMissing:
		list = append(list, "the check byte TCK is missing")
	case iso7816.CheckWrong:
		list = append(list, fmt.Sprintf("the check byte TCK is %02X but should be %02X", raw[last], iso7816.XOR(raw[1:last])))
	}
	if spare := Hex(raw[len(atr.Raw):]); len(spare) > 0 {
		list = append(list, fmt.Sprintf("%s after its end: %s", count(len(spare), "spare byte", "spare bytes"), spare))
	}
	if atr.Speed.Rate() == 0 {
		list = append(list, fmt.Sprintf("TA1 is %02X, a reserved value", byte(atr.Speed)))
	}
	if protocol, ok := atr.Choose(); !ok {
		list = append(list, fmt.Sprintf("the card speaks %s, and the gateway only T=0 and T=1", protocol))
	}
	return list
}

func (p *Processor) facts() []Fact {
	protocols := strings.Join(p.Protocols, ", ")
	if p.Protocol != "" && p.Protocol != protocols {
		protocols += "; the gateway uses " + p.Protocol
	}
	facts := []Fact{
		fact("Card", "processor card"),
		fact("Convention", p.Convention),
		fact("Protocols", protocols),
		fact("Mode", p.Mode),
		fact("Rate", p.rates()),
		fact("Guard time", p.guard()),
	}
	if t := p.T0; t != nil {
		facts = append(facts, fact("T=0 waiting time", fmt.Sprintf("%s (WI %d)", t.Wait, t.WI)))
	}
	if t := p.T1; t != nil {
		facts = append(facts,
			fact("IFSC", count(t.IFSC, "byte", "bytes")),
			fact("T=1 checksum", t.Checksum),
			fact("T=1 waiting times", fmt.Sprintf("block %s (BWI %d), character %s (CWI %d)", t.BlockWait, t.BWI, t.CharWait, t.CWI)))
	}
	voltages, historical := "not stated", "none"
	if len(p.Voltages) > 0 {
		voltages = strings.Join(p.Voltages, ", ")
	}
	if len(p.Historical) > 0 {
		historical = fmt.Sprintf(`%s ("%s")`, p.Historical, p.HistoricalText)
	}
	return append(facts, fact("Voltage", voltages), fact("Historical bytes", historical), fact("TCK", p.TCK))
}

func (p *Processor) rates() string {
	switch {
	case p.InitialRate == 0:
		return "unknown"
	case p.MaxRate > p.InitialRate:
		return fmt.Sprintf("%d bps, and up to %d bps by PPS (Fi %d, Di %d)", p.InitialRate, p.MaxRate, p.Fi, p.Di)
	case p.InitialRate != iso7816.BaseRate:
		return fmt.Sprintf("%d bps (Fi %d, Di %d)", p.InitialRate, p.Fi, p.Di)
	}
	return fmt.Sprintf("%d bps", p.InitialRate)
}

func (p *Processor) guard() string {
	switch p.ExtraGuard {
	case 0:
		return "standard"
	case 255:
		return "minimum"
	}
	return fmt.Sprintf("%d etu extra", p.ExtraGuard)
}
