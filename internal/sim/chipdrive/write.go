package chipdrive

import (
	"slices"
	"time"

	"scardgw/internal/sim"
	"scardgw/internal/sim/chip"
)

const (
	programTime = 5 * time.Millisecond  // for a byte, or for an I2C page
	internRest  = 90 * time.Millisecond // an intern ignores the line this long after a write
	largePage   = 16                    // the reader's preset for large I2C chips
)

// writer programs data from an address on, and returns how long the chip takes.
type writer func(s *slot, low byte, data []byte) time.Duration

// startWrite runs body, if it is a command that says where data goes.
func (r *Reader) startWrite(m *memory, body []byte) bool {
	switch {
	case fits(body, 0x72, 0x6E, unset, unset, 0x03, 0x0F):
		*m = memory{low: body[2], write: byteByByte[*chip.TwoWire](body[3])}
	case fits(body, 0x73, 0x67, 0x6E, unset, unset, 0x02, 0x0F):
		*m = memory{low: body[3], write: byteByByte[*chip.ThreeWire](body[4])}
	case m.i2cReady && fits(body, 0x7E, 0x66, 0x6E, unset, unset, unset, 0x0F):
		page := 256
		if body[5] == 0 {
			page = 1
		}
		m.low, m.write = body[3], r.overI2C(page, body[4])
	case m.i2cReady && fits(body, 0x7F, 0x66, 0x6E, unset, unset, unset, 0x0F):
		page := 256
		if r.cfg.SplitsAtPage {
			page = largePage
		}
		m.low, m.write = body[3], r.overI2C(page, body[5], body[4])
	default:
		return false
	}
	return true
}

// writeData programs the data of a command that ended with last.
func (r *Reader) writeData(s *slot, data []byte, last sim.Byte, out *sim.Output) {
	took := s.memory.write(s, s.memory.low, data)
	s.memory.low += byte(len(data))
	if !last.Paced && !r.cfg.AcksBeforeWritten {
		took = 0
	}
	out.Delay(took)
	if r.cfg.Model == Intern {
		r.busyUntil = last.At.Add(took + internRest)
	}
}

// commanded is a chip whose commands have three bytes.
type commanded interface {
	Command(control, address, data byte) []byte
}

func byteByByte[Chip commanded](control byte) writer {
	return func(s *slot, low byte, data []byte) time.Duration {
		if c, ok := s.poweredCard().(Chip); ok {
			for i, b := range data {
				c.Command(control, low+byte(i), b)
			}
		}
		return time.Duration(len(data)) * programTime
	}
}

// overI2C writes behind prefix, which is what precedes the low address byte. It
// starts a new write at each multiple of page.
func (r *Reader) overI2C(page int, prefix ...byte) writer {
	return func(s *slot, low byte, data []byte) time.Duration {
		card := s.poweredCard()
		if r.cfg.LosesFirstWrite && !s.wasWritten {
			card = nil
		}
		s.wasWritten = true
		start := r.chipClock
		for len(data) > 0 {
			n := min(len(data), page-int(low)%page)
			if eeprom, ok := card.(*chip.I2C); ok {
				sendI2C(eeprom, slices.Concat(prefix, []byte{low}, data[:n])...)
				eeprom.Stop()
			}
			low, data = low+byte(n), data[n:]
			if len(data) > 0 || !r.cfg.AcksBeforeWritten {
				r.chipClock = r.chipClock.Add(programTime)
			}
		}
		return r.chipClock.Sub(start)
	}
}
