package gemcore

import (
	"bytes"
	"time"

	"scardgw/internal/sim/chip"
)

// The memory card commands, and the areas of an SLE4442 as A1 names them.
const (
	insCheckCode = 0x20
	insRead      = 0xB0
	insWrite     = 0xD0

	areaProtection = 0x80
	areaSecurity   = 0xC0
)

const (
	clockOutTime = 200 * time.Microsecond // for one byte
	programTime  = 5 * time.Millisecond   // for one byte
)

// The vendor gives no status words for memory cards, other than 9000.
var (
	swOK         = []byte{0x90, 0x00}
	swWrongCode  = []byte{0x63, 0x00}
	swNotWritten = []byte{0x65, 0x81}
	swBadLength  = []byte{0x67, 0x00}
	swBadAddress = []byte{0x6B, 0x00}
	swBadCommand = []byte{0x6D, 0x00}
)

// powerMemory succeeds on any card, as nothing shows whether a chip listens.
func (s *slot) powerMemory(classes byte) []byte {
	s.isPowered, s.protocol, s.isAt3V = true, 0, classes == class3V
	s.contacts = contacts{card: s.card}
	return []byte{statusOK, 0x3B, 0, 0, 0, 0, 0}
}

// drive sends a command on the bus of the defined card type, and clocks n bytes
// out. The line stays high where no chip drives it.
func (s *slot) drive(control, address, data byte, n int) []byte {
	var out []byte
	if c, ok := s.card.(*chip.TwoWire); ok && s.cardType == typeSLE4442 {
		out = c.Command(control, address, data)
	}
	if c, ok := s.card.(*chip.ThreeWire); ok && s.cardType == typeSLE4428 {
		out = c.Command(control, address, data)
	}
	if c, ok := s.card.(*chip.Phone); ok && s.cardType == typeSLE4442 {
		// It obeys no command, whose pulses only move its address on. That wraps.
		out = bytes.Repeat(c.Memory, 2+n)[3:]
	}
	if s.cardType == typeSLE4442 {
		// The sequence has clock pulses, and may end with a pulse on RST. That is
		// nothing to an SLE4442, but it has a phone card write at the next one.
		s.contacts.pulseCLK(1)
		s.contacts.setRST(true)
		s.contacts.setRST(false)
	}
	s.busyTime.talking += time.Duration(n) * clockOutTime
	if n == 0 {
		s.busyTime.talking += programTime
	}
	return append(out, bytes.Repeat([]byte{0xFF}, n)...)[:n]
}

// area is where A1 leads: its size, and the chip's commands for it.
type area struct {
	size        int
	read, write byte
	fromStart   bool // the read command ignores its address
}

func (s *slot) area(a1 byte) area {
	switch {
	case s.cardType == typeSLE4428 && a1 < 4:
		return area{size: 256, read: a1<<6 | 0x0E, write: a1<<6 | 0x33}
	case s.cardType == typeSLE4428:
	case a1 == 0:
		return area{size: 256, read: 0x30, write: 0x38}
	case a1 == areaProtection:
		return area{size: 32, read: 0x34, write: 0x3C, fromStart: true}
	case a1 == areaSecurity:
		return area{size: 4, read: 0x31, write: 0x39, fromStart: true}
	}
	return area{}
}

// askMemory turns an ISO command into a chip's sequences.
func (s *slot) askMemory(tpdu []byte, wanted int) ([]byte, byte) {
	hasPages := s.cardType == typeSLE4428 || s.cardType == typeGFM
	if hasPages && s.cfg.IgnoresA1 {
		tpdu[2] = 0
	}
	var response []byte
	switch {
	case s.cardType == typeInterpreter:
		return nil, statusWrongDriver
	case tpdu[0] != 0:
		response = swBadCommand
	case hasPages && s.cfg.RefusesA1 && tpdu[2] != 0:
		response = swBadAddress
	case s.cardType == typeGFM:
		response = s.i2cCommand(tpdu, wanted)
	case s.cardType == typeSLE4428, s.cardType == typeSLE4442:
		response = s.sleCommand(tpdu, wanted)
	default:
		response = s.gemplusCommand(tpdu, wanted)
	}
	return response, statusOf(response)
}

func (s *slot) sleCommand(tpdu []byte, wanted int) []byte {
	ins, area, start, data := tpdu[1], s.area(tpdu[2]), tpdu[3], tpdu[5:]
	switch {
	case int(start)+len(data)+wanted > area.size:
		return swBadAddress
	case ins == insRead && wanted > 0 && area.fromStart:
		return append(s.drive(area.read, 0, 0, int(start)+wanted)[start:], swOK...)
	case ins == insRead && wanted > 0:
		return append(s.drive(area.read, start, 0, wanted), swOK...)
	case ins == insWrite && wanted == 0:
		for i, b := range data {
			s.drive(area.write, start+byte(i), b, 0)
		}
		return swOK
	case ins == insCheckCode && tpdu[2] == 0 && start == 0:
		return s.checkCode(data)
	}
	return swBadCommand
}

// checkCode spends one try: it lowers the counter, has the chip compare the
// code, and erases the counter, which only an opened chip allows.
func (s *slot) checkCode(code []byte) []byte {
	var read, lower, compare, erase, counterAt, full byte = 0x31, 0x39, 0x33, 0x39, 0x00, 0x07
	size := 3
	if s.cardType == typeSLE4428 {
		read, lower, compare, erase, counterAt, full, size = 0xCE, 0xF2, 0xCD, 0xF3, 0xFD, 0xFF, 2
	}
	if len(code) != size {
		return swBadLength
	}
	counter := s.drive(read, counterAt, 0, 1)[0] & full
	if counter == 0 {
		return swWrongCode
	}
	s.drive(lower, counterAt, counter&(counter-1), 0)
	for i, b := range code {
		s.drive(compare, counterAt+1+byte(i), b, 0)
	}
	s.drive(erase, counterAt, 0xFF, 0)
	if s.drive(read, counterAt, 0, 1)[0]&full != full {
		return swWrongCode
	}
	return swOK
}
