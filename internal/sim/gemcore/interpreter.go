package gemcore

import (
	"math/bits"
	"slices"
	"time"
)

const (
	// maxSteps ends a program that loops, as a reader's watchdog would.
	maxSteps = 200_000
	stepTime = 20 * time.Microsecond
)

// machine is the firmware's 8051 interpreter (Appendix B). The asynchronous macros
// and RETI are refused.
type machine struct {
	*contacts
	cfg  Config
	code []byte

	pc     int
	a      byte
	r      [8]byte
	carry  bool
	ram    [256]byte
	waited time.Duration
	result []byte // the reply, once the program has ended
}

// interpret runs CLA INS A1 A2 Lin data Lout Lcode code.
func (s *slot) interpret(args []byte) []byte {
	switch {
	case s.cardType != typeInterpreter:
		return []byte{statusWrongDriver}
	case len(args) < 7 || len(args) < 7+int(args[4]):
		return []byte{statusParameters}
	}
	lengths := args[5+int(args[4]):]
	m := machine{contacts: &s.contacts, cfg: s.cfg, code: lengths[2:]}
	if len(m.code) != int(lengths[1]) {
		return []byte{statusBadLN}
	}
	m.r[7], m.r[3] = args[3], lengths[0]
	for steps := 0; m.result == nil; steps++ {
		if steps == maxSteps || m.pc < 0 || m.pc >= len(m.code) {
			return s.fail(statusMute)
		}
		m.step()
		s.busyTime.talking += stepTime
	}
	s.busyTime.waiting = min(m.waited, time.Minute)
	if len(m.result) > 1+maxPart {
		return []byte{statusOverflow}
	}
	return m.result
}

func (m *machine) fetch() (b byte) {
	if m.pc < len(m.code) {
		b = m.code[m.pc]
	}
	m.pc++
	return b
}

func (m *machine) jumpIf(isTaken bool) {
	offset := int(int8(m.fetch()))
	if isTaken {
		m.pc += offset
	}
}

func (m *machine) end(status byte, sw ...byte) {
	m.result = slices.Concat([]byte{status}, m.ram[min(m.r[4], m.r[0]):m.r[0]], sw)
}

// step goes by the columns of the vendor's Table 4.
func (m *machine) step() {
	op := m.fetch()
	row, column := op>>4, op&0x0F
	switch {
	case column >= 8:
		m.onOperand(row, &m.r[column-8])
	case column >= 6:
		m.onOperand(row, &m.ram[m.r[column-6]])
	case op == 0x04, op == 0x14, op == 0x74, op == 0xB4:
		m.onOperand(row, &m.a)
	case column == 4 && row != 8 && row < 0xA:
		m.onOperand(row, new(m.fetch()))
	case column == 1 && row >= 2 && row <= 0xB:
		m.setContact(row)
	default:
		m.other(op)
	}
}

func (m *machine) onOperand(row byte, operand *byte) {
	carry := int(bit(m.carry))
	switch row {
	case 0x0:
		*operand++
	case 0x1:
		*operand--
	case 0x2:
		m.setSum(int(m.a) + int(*operand))
	case 0x3:
		m.setSum(int(m.a) + int(*operand) + carry)
	case 0x4:
		m.a |= *operand
	case 0x5:
		m.a &= *operand
	case 0x6:
		m.a ^= *operand
	case 0x7:
		*operand = m.fetch()
	case 0x9:
		m.setSum(int(m.a) - int(*operand) - carry)
	case 0xB:
		other := m.fetch()
		m.carry = *operand < other
		m.jumpIf(*operand != other)
	case 0xC:
		m.a, *operand = *operand, m.a
	case 0xD:
		*operand--
		m.jumpIf(*operand != 0)
	case 0xE:
		m.a = *operand
	case 0xF:
		*operand = m.a
	default:
		m.result = []byte{statusWrongDriver}
	}
}

func (m *machine) setSum(sum int) { m.a, m.carry = byte(sum), sum < 0 || sum > 0xFF }

// setContact takes the rows in pairs, low and high. No simulated card has C8.
func (m *machine) setContact(row byte) {
	switch high := row&1 == 1; row &^ 1 {
	case 0x2:
		m.setRST(high)
	case 0x4:
		m.pullsIO = !high
	case 0x6:
		m.setCLK(high)
	case 0x8:
		m.c4 = high
	}
}

func (m *machine) other(op byte) {
	switch op {
	case 0x00:
	case 0x01, 0x11: // VCC_OFF and VCC_ON both start the card afresh
		m.card.PowerOff()
		*m.contacts = contacts{card: m.card}
	case 0x03:
		m.a = bits.RotateLeft8(m.a, -1)
	case 0x23:
		m.a = bits.RotateLeft8(m.a, 1)
	case 0x13:
		m.a, m.carry = m.a>>1|bit(m.carry)<<7, m.a&0x01 != 0
	case 0x33:
		m.a, m.carry = m.a<<1|bit(m.carry), m.a&0x80 != 0
	case 0xC4:
		m.a = bits.RotateLeft8(m.a, 4)
	case 0xE4:
		m.a = 0
	case 0xF4:
		m.a = ^m.a
	case 0xB3:
		m.carry = !m.carry
	case 0xC3, 0xD3:
		m.carry = op == 0xD3
	case 0x40, 0x50:
		m.jumpIf(m.carry == (op == 0x40))
	case 0x60, 0x70:
		m.jumpIf((m.a == 0) == (op == 0x60))
	case 0x80:
		m.jumpIf(true)
	default:
		m.macro(op)
	}
}

func (m *machine) macro(op byte) {
	switch op {
	case 0x22:
		m.end(statusOK)
	case 0x42:
		m.end(statusOK, swOK...)
	case 0x52:
		m.end(statusNot9000, 0x92, m.fetch())
	case 0x62:
		m.end(statusNot9000, m.fetch(), m.fetch())
	case 0x72:
		m.pulseCLK(int(m.a))
	case 0x73:
		m.pulseCLK(8 * int(m.a))
	case 0xB2:
		m.pulseCLK(1)
	case 0x92, 0x93, 0x63, 0xA3: // a byte for the card
		m.pulseCLK(8)
	case 0xA2:
		m.setRST(true)
		m.setRST(false)
	case 0x82, 0x53:
		m.a = m.readByte(op == 0x82)
	case 0x83, 0x43:
		m.a = bits.Reverse8(m.readByte(op == 0x83))
	case 0x12:
		m.setRST(true)
		m.pulseCLK(1)
		m.setRST(false)
		m.result = []byte{statusOK, m.readByte(false), m.readByte(false), m.readByte(false), m.readByte(false)}
	case 0xE1:
		m.carry = m.io()
	case 0xF1:
		m.pullsIO = !m.carry
	case 0xC1: // VPP
		m.fetch()
	case 0xC2:
		m.waited += time.Duration(m.fetch()) * 10 * time.Microsecond
	case 0xD2:
		m.waited += time.Duration(m.fetch()) * time.Millisecond
	default:
		m.result = []byte{statusWrongDriver}
	}
}

// readByte returns eight bits, the first as bit 0. The cards change the line
// only when CLK falls, so RDL and RDH read the same.
func (m *machine) readByte(isRDL bool) (b byte) {
	for i := range 8 {
		m.setCLK(false)
		b |= bit(m.io()) << i
		m.setCLK(true)
	}
	m.setCLK(isRDL && m.cfg.ReadLeavesClockHigh)
	return b
}

func bit(isSet bool) byte {
	if isSet {
		return 1
	}
	return 0
}
