package gemcore

import (
	"math/bits"
	"slices"
	"time"

	"scardgw/internal/sim/chip"
)

// The commands that only the GPM and GAM types have.
const (
	insReadCounter  = 0xB2
	insWriteCounter = 0xD2
	insErase        = 0xDE
)

var gemplusTypes = map[chip.GemplusModel]byte{
	chip.GPM103: typeGPM103, chip.GPM256: typeGPM256, chip.GPM416: typeGPM416, chip.GPM896: typeGPM416, chip.GAM144: typeGAM144,
}

// gemplusCommand runs a command under a GPM or GAM type. A phone card passes for
// any that has its reset on RST, and any other card leaves the line high.
func (s *slot) gemplusCommand(tpdu []byte, wanted int) []byte {
	ins, a1, at, data := tpdu[1], int(tpdu[2]), int(tpdu[3]), tpdu[5:]
	c, ok := s.card.(*chip.Gemplus)
	switch phone, isPhone := s.card.(*chip.Phone); {
	case isPhone && s.cardType != typeGPM256:
		c = &chip.Gemplus{EEPROM: phone.EEPROM, Model: chip.GPM103}
		defer func() { phone.EEPROM = c.EEPROM }()
	case ok && c.HasCode() && s.cardType == typePersonalise:
		c.Personalise()
	case !ok || gemplusTypes[c.Model] != s.cardType:
		return append(chip.Blank(wanted), swOK...)
	}
	s.busyTime.talking += time.Duration(wanted)*clockOutTime + time.Duration(len(data))*programTime
	namesCounter := c.HasCounter() && a1 == 5 && at == 8 && tpdu[4] == 2
	switch {
	case ins == insRead && a1 == 0 && wanted > 0:
		return append(append(s.inBitOrder(c.Shown()), chip.Blank(2*256)...)[at:][:wanted], swOK...)
	case ins == insWrite && a1 == 0 && wanted == 0:
		for i, b := range s.inBitOrder(data) {
			c.Write(at+i, b)
		}
		return swOK
	case ins == insCheckCode && c.HasCode():
		return okOr(swWrongCode, c.Present(at, s.inBitOrder(data)))
	case ins == insErase && c.HasCode():
		for word := range a1 {
			c.EraseWord(at + 2*word)
		}
		return swOK
	case ins == insReadCounter && namesCounter && wanted > 0:
		return append([]byte{byte(c.Units() >> 8), byte(c.Units())}, swOK...)
	case ins == insWriteCounter && namesCounter && wanted == 0:
		return okOr(swNotWritten, c.LowerUnits(int(data[0])<<8|int(data[1])))
	}
	return swBadCommand
}

// inBitOrder converts between the card's bytes and the firmware's.
func (s *slot) inBitOrder(data []byte) []byte {
	converted := slices.Clone(data)
	if s.cfg.FirstBitHigh {
		for i, b := range data {
			converted[i] = bits.Reverse8(b)
		}
	}
	return converted
}

func okOr(failure []byte, succeeded bool) []byte {
	if succeeded {
		return swOK
	}
	return failure
}

// i2cCommand runs a command under the GFM type, as one transfer: a write that
// crosses the chip's page rolls over.
func (s *slot) i2cCommand(tpdu []byte, wanted int) []byte {
	ins, a1, data := tpdu[1], tpdu[2], tpdu[5:]
	isRead, isWrite := ins == insRead && wanted > 0, ins == insWrite && wanted == 0
	c, ok := s.card.(*chip.I2C)
	switch {
	case !isRead && !isWrite:
		return swBadCommand
	case a1 > 7:
		return swBadAddress
	case !ok:
		return append(chip.Blank(wanted), swOK...)
	}
	s.busyTime.talking += time.Duration(wanted+len(data)) * clockOutTime
	c.Start()
	defer c.Stop()
	for _, b := range slices.Concat([]byte{0xA0 | a1<<1, tpdu[3]}, data) {
		c.Send(b)
	}
	if isWrite {
		return swOK
	}
	c.Start()
	c.Send(0xA1 | a1<<1)
	var response []byte
	for range wanted {
		response = append(response, c.Receive())
	}
	return append(response, swOK...)
}
