//go:build kernel && linux

package guest

import (
	"encoding/binary"
	"slices"
	"unicode/utf16"
)

// Every device here runs at full speed, has one interface, and uses these endpoints.
const (
	bulkOut     = 0x02
	bulkIn      = 0x81
	interruptIn = 0x83
	packetSize  = 64
)

// transferTypes are the endpoints' types, as descriptors and usb-redir number them.
var transferTypes = map[byte]byte{bulkOut: 2, bulkIn: 2, interruptIn: 3}

var le = binary.LittleEndian

// device is a simulated USB device. Its socket calls one method at a time, and
// none may block.
type device interface {
	identity() identity
	// control answers a class or vendor request. If ok is false, the request stalls.
	control(r request) (reply []byte, ok bool)
	// take is offered the rest of a bulk transfer, and says how much it has room for.
	// If ok is false, the transfer stalls.
	take(data []byte) (n int, ok bool)
	// give returns one transfer of an IN endpoint, or nil if it has none yet.
	give(endpoint byte, limit int) []byte
}

// request is the setup packet of a control transfer.
type request struct {
	kind, code   byte
	value, index uint16
}

// identity is what a device says in its descriptors.
type identity struct {
	vendor, product, version  uint16
	maker, model, serial      string
	class, subclass, protocol byte
	classDescriptor           []byte
	endpoints                 []byte
}

// control answers a standard request.
func (id identity) control(r request) (reply []byte, ok bool) {
	const getStatus, clearFeature, getDescriptor = 0, 1, 6
	switch r.code {
	case getStatus:
		return []byte{0, 0}, true
	case clearFeature:
		return nil, true
	case getDescriptor:
		reply = id.descriptors()[r.value]
	}
	return reply, reply != nil
}

// descriptors are keyed by type and index.
func (id identity) descriptors() map[uint16][]byte {
	return map[uint16][]byte{
		0x0100: descriptor(1, slices.Concat([]byte{0x10, 0x01, 0, 0, 0, packetSize}, id.numbers(), []byte{1, 2, 3, 1})...),
		0x0200: id.configuration(),
		0x0300: descriptor(3, 0x09, 0x04), // the strings are in US English
		0x0301: stringDescriptor(id.maker),
		0x0302: stringDescriptor(id.model),
		0x0303: stringDescriptor(id.serial),
	}
}

func (id identity) numbers() []byte { return words(id.vendor, id.product, id.version) }

func (id identity) configuration() []byte {
	const headerSize, busPowered, current, interval = 9, 0x80, 50, 16
	body := descriptor(4, 0, 0, byte(len(id.endpoints)), id.class, id.subclass, id.protocol, 0)
	body = append(body, id.classDescriptor...)
	for _, endpoint := range id.endpoints {
		body = append(body, descriptor(5, endpoint, transferTypes[endpoint], packetSize, 0, interval)...)
	}
	header := descriptor(2, append(words(uint16(headerSize+len(body))), 1, 1, 0, busPowered, current)...)
	return append(header, body...)
}

func descriptor(kind byte, fields ...byte) []byte {
	return append([]byte{byte(2 + len(fields)), kind}, fields...)
}

func stringDescriptor(text string) []byte {
	return descriptor(3, words(utf16.Encode([]rune(text))...)...)
}

func words(values ...uint16) (b []byte) {
	for _, v := range values {
		b = le.AppendUint16(b, v)
	}
	return b
}

// cut removes up to limit bytes from the front of a queue, and returns them. An
// empty queue gives nil.
func cut(queue *[]byte, limit int) []byte {
	n := min(len(*queue), limit)
	if n == 0 {
		return nil
	}
	front := (*queue)[:n:n]
	*queue = (*queue)[n:]
	return front
}
