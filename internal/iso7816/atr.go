// Package iso7816 reads and builds the messages of ISO/IEC 7816-3 and -4 that
// do not depend on a transmission protocol: the ATR, PPS and APDUs.
package iso7816

import (
	"errors"
	"fmt"
	"math/bits"
	"slices"
)

// MaxATR is the longest ATR: TS and 32 more bytes (7816-3, 8.2.1).
const MaxATR = 33

// The two values of TS, as decoded.
const (
	TSDirect  = 0x3B
	TSInverse = 0x3F
)

// Protocol is the T of "T=1".
type Protocol byte

// The protocols that the gateway speaks.
const (
	T0 Protocol = 0
	T1 Protocol = 1

	// global is no protocol: it marks interface bytes that hold for all.
	global Protocol = 15
)

func (p Protocol) String() string { return fmt.Sprintf("T=%d", byte(p)) }

// Supported reports whether p is T=0 or T=1.
func (p Protocol) Supported() bool { return p == T0 || p == T1 }

// Check is the state of an ATR's check byte, TCK.
type Check uint8

// A card that offers only T=0 sends no TCK.
const (
	CheckNotNeeded Check = iota
	CheckGood
	CheckMissing
	CheckWrong
)

// ATR is a parsed answer to reset. Absent bytes have their default values.
type ATR struct {
	Raw        []byte // without spare bytes
	Inverse    bool
	Protocols  []Protocol // in the order offered; never empty
	Speed      Speed      // TA1
	ExtraGuard byte       // TC1, in etu; 255 asks for the least guard time
	Specific   *Specific  // TA2; nil in negotiable mode
	WI         byte       // TC2, for T=0
	IFSC       int        // for T=1
	BWI, CWI   byte       // for T=1
	CRC        bool       // for T=1
	Classes    byte       // supply voltages: 1 is 5 V, 2 is 3 V, 4 is 1.8 V; 0 if not stated
	Historical []byte
	Short      bool // fewer historical bytes came than T0 announced
	Check      Check
}

// Specific describes a card that takes no PPS.
type Specific struct {
	Protocol   Protocol
	Implicit   bool // TA1 does not apply
	Changeable bool // a warm reset leads to negotiable mode
}

// layout is where an ATR's parts end, as far as its first bytes tell.
type layout struct {
	interfaceEnd, historicalEnd, end int
}

func measure(raw []byte) layout {
	if len(raw) < 2 {
		return layout{2, 2, 2}
	}
	at, tck := 1, 0 // at is the index of T0 or of a TDi
	for {
		y := raw[at] >> 4
		at += bits.OnesCount8(y)
		if y&8 == 0 || at >= len(raw) {
			break
		}
		if raw[at]&0x0F != 0 {
			tck = 1
		}
	}
	historicalEnd := at + 1 + int(raw[1]&0x0F)
	return layout{at + 1, historicalEnd, historicalEnd + tck}
}

// Complete reports whether raw holds all that its own structure announces.
func Complete(raw []byte) bool { return len(raw) >= measure(raw).end }

// ParseATR reads an ATR as real cards send it: it may lack TCK or some
// historical bytes, and spare bytes after it are dropped. Missing interface
// bytes are an error, because the card's parameters are then unknown.
func ParseATR(raw []byte) (ATR, error) {
	if len(raw) == 0 {
		return ATR{}, errors.New("the ATR is empty")
	}
	if raw[0] != TSDirect && raw[0] != TSInverse {
		return ATR{}, fmt.Errorf("the ATR starts with %02X, not 3B or 3F", raw[0])
	}
	l := measure(raw)
	if len(raw) < l.interfaceEnd {
		return ATR{}, fmt.Errorf("the ATR stops in its interface bytes, after byte %d", len(raw))
	}
	raw = slices.Clone(raw[:min(len(raw), l.end)])
	if len(raw) > MaxATR {
		return ATR{}, fmt.Errorf("the ATR is longer than %d bytes", MaxATR)
	}
	atr := ATR{
		Raw: raw, Inverse: raw[0] == TSInverse,
		Speed: DefaultSpeed, WI: 10, IFSC: 32, BWI: 4, CWI: 13,
		Historical: raw[l.interfaceEnd:min(len(raw), l.historicalEnd)],
		Short:      len(raw) < l.historicalEnd,
	}
	atr.readInterfaceBytes(raw[1:l.interfaceEnd])
	switch {
	case l.end == l.historicalEnd:
		atr.Check = CheckNotNeeded
	case len(raw) < l.end:
		atr.Check = CheckMissing
	case XOR(raw[1:]) == 0:
		atr.Check = CheckGood
	default:
		atr.Check = CheckWrong
	}
	return atr, nil
}

// place names an interface byte by its letter and by what its group is for.
type place struct {
	letter   byte
	group    int // 1, 2, or 3 for every later one
	protocol Protocol
}

// readInterfaceBytes takes T0 and all the interface bytes.
func (a *ATR) readInterfaceBytes(b []byte) {
	var seen []place
	at := place{group: 1}
	y := b[0]
	for b = b[1:]; ; b = b[1:] {
		for i, letter := range []byte("ABC") {
			if y&(0x10<<i) == 0 {
				continue
			}
			// Only the first TA, TB and TC for a protocol have a meaning.
			at.letter = letter
			if !slices.Contains(seen, at) {
				seen = append(seen, at)
				a.set(at, b[0])
			}
			b = b[1:]
		}
		if y&0x80 == 0 {
			break
		}
		y = b[0]
		p := Protocol(y & 0x0F)
		if p != global && !slices.Contains(a.Protocols, p) {
			a.Protocols = append(a.Protocols, p)
		}
		at.group = min(at.group+1, 3)
		if at.group == 3 {
			at.protocol = p
		}
	}
	if len(a.Protocols) == 0 {
		a.Protocols = []Protocol{T0}
	}
}

func (a *ATR) set(at place, v byte) {
	switch at {
	case place{'A', 1, 0}:
		a.Speed = Speed(v)
	case place{'C', 1, 0}:
		a.ExtraGuard = v
	case place{'A', 2, 0}:
		a.Specific = &Specific{Protocol: Protocol(v & 0x0F), Implicit: v&0x10 != 0, Changeable: v&0x80 == 0}
	case place{'C', 2, 0}:
		if v != 0 { // reserved
			a.WI = v
		}
	case place{'A', 3, T1}:
		if v != 0 { // reserved, as is FF, which cards send to mean "the most"
			a.IFSC = min(int(v), 254)
		}
	case place{'B', 3, T1}:
		a.BWI = min(v>>4, 9)
		a.CWI = v & 0x0F
	case place{'C', 3, T1}:
		a.CRC = v&1 != 0
	case place{'A', 3, global}:
		a.Classes = v & 0x07
	}
}

// Sound reports whether the ATR is whole and its check byte, if due, is right.
func (a ATR) Sound() bool {
	return !a.Short && (a.Check == CheckGood || a.Check == CheckNotNeeded)
}

// Initial returns the protocol and speed that hold right after the ATR.
func (a ATR) Initial() (Protocol, Speed) {
	switch {
	case a.Specific == nil:
		return a.Protocols[0], DefaultSpeed
	case a.Specific.Implicit:
		return a.Specific.Protocol, DefaultSpeed
	}
	return a.Specific.Protocol, a.Speed
}

// Choose returns the protocol to use: the initial one, or else the first
// supported one that PPS can select. It is false if there is none.
func (a ATR) Choose() (Protocol, bool) {
	initial, _ := a.Initial()
	if i := slices.IndexFunc(a.Protocols, Protocol.Supported); a.Specific == nil && i >= 0 {
		return a.Protocols[i], true
	}
	return initial, initial.Supported()
}

// XOR is the sum behind TCK, PCK and the LRC.
func XOR(b []byte) (sum byte) {
	for _, v := range b {
		sum ^= v
	}
	return sum
}
