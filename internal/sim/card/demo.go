package card

import (
	"bytes"
	"encoding/binary"
	"slices"
)

// The demo application's instructions.
const (
	insSerial = 0x10 // 80 10: the serial number in Zebra's manual
	insVerify = 0x20 // 00 20: the PIN is "1234"
	insCount  = 0x30 // 80 30: adds one to a counter and returns its four bytes
	insSelect = 0xA4 // 00 A4: file 3F00 or 0001
	insRead   = 0xB0 // 00 B0: the file, which starts as 00 01 02 ...
	insUpdate = 0xD6 // 00 D6: needs the PIN
	insEcho   = 0xEE // 80 EE: returns its data
)

const (
	demoFileSize = 1024
	demoPIN      = "1234"
	demoTries    = 3
)

type demo struct {
	file     []byte
	counter  uint32
	tries    byte
	verified bool
}

func newDemo() *demo {
	d := &demo{file: make([]byte, demoFileSize), tries: demoTries}
	for i := range d.file {
		d.file[i] = byte(i)
	}
	return d
}

// split returns an APDU's data and the number of bytes that it asks for.
func split(apdu []byte) (data []byte, le int, ok bool) {
	n := len(apdu)
	switch {
	case n <= 4:
		return nil, 0, n == 4
	case n == 5:
		return nil, int(apdu[4]-1) + 1, true
	case apdu[4] != 0:
		end := 5 + int(apdu[4])
		if n == end+1 {
			le = int(apdu[end]-1) + 1
		}
		return apdu[5:min(n, end)], le, n == end || n == end+1
	case n < 7:
		return nil, 0, false
	case n == 7:
		return nil, int(binary.BigEndian.Uint16(apdu[5:])-1) + 1, true
	}
	end := 7 + int(binary.BigEndian.Uint16(apdu[5:]))
	if n == end+2 {
		le = int(binary.BigEndian.Uint16(apdu[end:])-1) + 1
	}
	return apdu[7:min(n, end)], le, n == end || n == end+2
}

func respond(data []byte, sw uint16) []byte {
	return binary.BigEndian.AppendUint16(slices.Clip(data), sw)
}

// exactly answers a command whose response has a fixed length.
func exactly(data []byte, le int) []byte {
	if le < len(data) {
		return respond(nil, 0x6C00|uint16(len(data)))
	}
	return respond(data, 0x9000)
}

func (d *demo) run(apdu []byte) []byte {
	data, le, ok := split(apdu)
	if !ok {
		return respond(nil, 0x6700)
	}
	offset := int(binary.BigEndian.Uint16(apdu[2:]))
	switch apdu[1] {
	case insSerial:
		return exactly([]byte{0xC9, 0x1C, 0x92, 0xAA, 0x66, 0x19, 0xA0, 0x00}, le)
	case insCount:
		if le != 4 {
			return respond(nil, 0x6C04)
		}
		d.counter++
		return respond(binary.BigEndian.AppendUint32(nil, d.counter), 0x9000)
	case insEcho:
		return respond(data, 0x9000)
	case insSelect:
		if bytes.Equal(data, []byte{0x3F, 0x00}) || bytes.Equal(data, []byte{0x00, 0x01}) {
			return respond(nil, 0x9000)
		}
		return respond(nil, 0x6A82)
	case insVerify:
		return respond(nil, d.verify(data))
	case insRead:
		if offset >= len(d.file) {
			return respond(nil, 0x6B00)
		}
		return respond(d.file[offset:min(offset+le, len(d.file))], 0x9000)
	case insUpdate:
		return respond(nil, d.update(offset, data))
	}
	return respond(nil, 0x6D00)
}

func (d *demo) verify(pin []byte) uint16 {
	switch {
	case d.tries == 0:
		return 0x6983
	case string(pin) == demoPIN:
		d.tries, d.verified = demoTries, true
	case len(pin) > 0:
		d.tries, d.verified = d.tries-1, false
	}
	if d.verified {
		return 0x9000
	}
	return 0x63C0 | uint16(d.tries)
}

func (d *demo) update(offset int, data []byte) uint16 {
	switch {
	case !d.verified:
		return 0x6982
	case offset+len(data) > len(d.file):
		return 0x6B00
	}
	copy(d.file[offset:], data)
	return 0x9000
}
