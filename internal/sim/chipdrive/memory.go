package chipdrive

import (
	"bytes"
	"time"

	"scardgw/internal/sim"
	"scardgw/internal/sim/chip"
)

const (
	programTime = 5 * time.Millisecond  // for each byte, on a paced line
	internRest  = 90 * time.Millisecond // an intern ignores the line this long after a write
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

	write func(card sim.Card, low byte, data []byte) // nil until an address is set
	low   byte                                       // it rolls over without a carry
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
		m.write(s.poweredCard(), m.low, body[1:count+1])
		m.low += byte(count)
		var busy time.Duration
		if last.Paced {
			busy = time.Duration(count) * programTime
		}
		out.Delay(busy)
		if r.cfg.Model == Intern {
			r.busyUntil = last.At.Add(busy + internRest)
		}
	case !m.startRead(s.poweredCard(), body) && !m.startWrite(body):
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

// startWrite runs body, if it is a command that says where data goes.
func (m *memory) startWrite(body []byte) bool {
	switch {
	case fits(body, 0x72, 0x6E, unset, unset, 0x03, 0x0F):
		*m = memory{low: body[2], write: byteByByte[*chip.TwoWire](body[3])}
	case fits(body, 0x73, 0x67, 0x6E, unset, unset, 0x02, 0x0F):
		*m = memory{low: body[3], write: byteByByte[*chip.ThreeWire](body[4])}
	case m.i2cReady && fits(body, 0x7E, 0x66, 0x6E, unset, unset, unset, 0x0F):
		m.low, m.write = body[3], overI2C(body[5] != 0, body[4])
	case m.i2cReady && fits(body, 0x7F, 0x66, 0x6E, unset, unset, unset, 0x0F):
		m.low, m.write = body[3], overI2C(true, body[5], body[4])
	default:
		return false
	}
	return true
}

// commanded is a chip whose commands have three bytes.
type commanded interface {
	Command(control, address, data byte) []byte
}

func byteByByte[Chip commanded](control byte) func(sim.Card, byte, []byte) {
	return func(card sim.Card, low byte, data []byte) {
		if c, ok := card.(Chip); ok {
			for i, b := range data {
				c.Command(control, low+byte(i), b)
			}
		}
	}
}

// overI2C writes behind prefix, which is what precedes the low address byte. In
// page mode a command is one write, which rolls over at the end of the chip's page.
func overI2C(pageMode bool, prefix ...byte) func(sim.Card, byte, []byte) {
	return func(card sim.Card, low byte, data []byte) {
		eeprom, ok := card.(*chip.I2C)
		size := 1
		if pageMode {
			size = len(data)
		}
		for i := 0; ok && i < len(data); i += size {
			sendI2C(eeprom, bytes.Join([][]byte{prefix, {low + byte(i)}, data[i : i+size]}, nil)...)
			eeprom.Stop()
		}
	}
}
