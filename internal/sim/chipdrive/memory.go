package chipdrive

import (
	"bytes"

	"scardgw/internal/sim"
	"scardgw/internal/sim/chip"
)

// memory is a slot's state for memory cards. A power-off zeroes it. Like the
// device, it does not notice a change of card: an address that was set for one
// card holds for the next.
type memory struct {
	sender   sim.Card // the chip that is clocking out stream
	stream   []byte
	noAck    bool
	i2cRead  bool // an I2C read is open
	i2cReady bool // and was ended, as it must be before an I2C write

	write writer // nil until an address is set
	low   byte   // it rolls over without a carry
}

func (m *memory) statusBits() byte {
	if m.noAck {
		return 0x10
	}
	return 0
}

// fullWrite is how many bytes make a write that has no end mark.
func (r *Reader) fullWrite() int {
	if r.hasNoParity() {
		return 16
	}
	return 15
}

// memoryLength is length for the memory-card commands.
func (r *Reader) memoryLength(head []byte) int {
	op, count := head[0], int(head[0]&0x0F)+1
	switch {
	case op>>4 == 1 && count <= 15:
		return 1
	case op>>4 == 4 && count < r.fullWrite():
		return count + 2
	case op>>4 == 4 && count == r.fullWrite():
		return count + 1
	case op == 0x70 && head[1] == 0x80:
		return 4
	case op == 0x70 && head[1] == 0x64:
		return 8
	case op == 0x7C && len(head) > 2 && head[2] == 0x42:
		return 10
	case op == 0x70, op == 0x7C:
		return 9
	case op == 0x7E && head[1] == 0x10:
		return 2
	case op == 0x72:
		return 6
	case op == 0x73, op == 0x7E, op == 0x7F:
		return 7
	}
	return -1
}

// poweredCard returns the card that has power, or nil.
func (s *slot) poweredCard() sim.Card {
	if !s.powered {
		return nil
	}
	return s.card
}

// runMemory is run for the memory-card commands.
func (r *Reader) runMemory(s *slot, body []byte, last sim.Byte, out *sim.Output) bool {
	m, count := &s.memory, int(body[0]&0x0F)+1
	switch {
	case body[0]>>4 == 1:
		r.reply(out, m.clock(s.poweredCard(), count)...)
		return true
	case bytes.Equal(body, []byte{0x7E, 0x10}) && m.i2cRead:
		r.reply(out, m.clock(s.poweredCard(), 1)...)
		if eeprom, ok := s.poweredCard().(*chip.I2C); ok {
			eeprom.Stop()
		}
		*m = memory{i2cReady: true}
		return true
	case body[0]>>4 == 4:
		if m.write == nil || count < r.fullWrite() && body[count+1] != 0x0F {
			return false
		}
		r.writeData(s, body[1:count+1], last, out)
	case !m.startRead(s.poweredCard(), body) && !r.startWrite(m, body):
		return false
	}
	r.reply(out)
	return true
}

// clock reads n bytes. A line that no chip drives is high.
func (m *memory) clock(card sim.Card, n int) []byte {
	data := chip.Blank(n)
	if eeprom, ok := card.(*chip.I2C); ok && m.i2cRead {
		for i := range data {
			data[i] = eeprom.Receive()
		}
	} else if card == m.sender {
		m.stream = m.stream[copy(data, m.stream):]
	}
	return data
}

// unset is a byte of a command's form that may have any value.
const unset = -1

func fits(body []byte, form ...int) bool {
	if len(body) != len(form) {
		return false
	}
	for i, want := range form {
		if want != unset && want != int(body[i]) {
			return false
		}
	}
	return true
}

// startRead runs body, if it is a command after which the chip sends.
func (m *memory) startRead(card sim.Card, body []byte) bool {
	next := memory{sender: card}
	switch {
	case fits(body, 0x70, 0x80, 0x62, 0x0F):
		if c, ok := card.(chip.Synchronous); ok {
			next.stream = c.SyncReset()
		}
	case fits(body, 0x70, 0x64, 0x42, unset, unset, unset, 0x65, 0x0F):
		if c, ok := card.(*chip.TwoWire); ok {
			next.stream = c.Command(body[3], body[4], body[5])
		}
	case fits(body, 0x70, 0xA0, 0x42, unset, unset, unset, 0x80, 0x50, 0x0F):
		if c, ok := card.(*chip.ThreeWire); ok {
			next.stream = c.Command(body[3], body[4], body[5])
		}
	case fits(body, 0x7C, 0x64, 0x41, unset, unset, 0x64, 0x40, unset, 0x0F),
		fits(body, 0x7C, 0x64, 0x42, unset, unset, unset, 0x64, 0x40, unset, 0x0F):
		addressed := sendI2C(card, body[3:len(body)-4]...)
		next.i2cRead, next.noAck = true, !sendI2C(card, body[len(body)-2]) || !addressed
	default:
		return false
	}
	*m = next
	return true
}

// sendI2C is a START and then data. It reports whether all was acknowledged.
func sendI2C(card sim.Card, data ...byte) bool {
	eeprom, acked := card.(*chip.I2C)
	if acked {
		eeprom.Start()
		for _, b := range data {
			acked = eeprom.Send(b) && acked
		}
	}
	return acked
}
