//go:build kernel && linux

package guest

import (
	"bufio"
	"bytes"
	"io"
	"slices"
	"sync"
)

// The types of usb-redir's messages.
const (
	msgHello            = 0
	msgConnect          = 1
	msgDisconnect       = 2
	msgInterfaces       = 4
	msgEndpoints        = 5
	msgSetConfiguration = 6
	msgGetConfiguration = 7
	msgConfiguration    = 8
	msgSetSetting       = 9
	msgGetSetting       = 10
	msgSetting          = 11
	msgStartInterrupts  = 15
	msgStopInterrupts   = 16
	msgInterruptsStatus = 17
	msgCancel           = 21
	msgDisconnected     = 24
	msgControl          = 100
	msgBulk             = 101
	msgInterrupt        = 103
)

// How a transfer ends.
const (
	statusDone      = 0
	statusCancelled = 1
	statusStalled   = 4
)

// capabilities are the device's version, msgDisconnected, packet sizes, ids of 64
// bits and bulk lengths of 32.
const capabilities = 1<<1 | 1<<3 | 1<<4 | 1<<5 | 1<<6

// socket is one USB port of the guest, as the device's side of usb-redir.
type socket struct {
	wire io.ReadWriter
	gone chan struct{} // qemu has let go of the unplugged device

	mu              sync.Mutex
	device          device // nil while the port is empty
	ins, outs       []transfer
	wantsInterrupts bool
}

// transfer is a bulk transfer that waits for the device.
type transfer struct {
	id     uint64
	length int
	rest   []byte // what the device has yet to take
}

// newSocket exchanges hellos with qemu, and then serves the wire until it ends.
func newSocket(wire io.ReadWriter) (*socket, error) {
	hello := make([]byte, 12+64+4) // the id has 32 bits here, and the version is free text
	le.PutUint32(hello[0:], msgHello)
	le.PutUint32(hello[4:], 64+4)
	le.PutUint32(hello[12+64:], capabilities)
	if _, err := wire.Write(hello); err != nil {
		return nil, err
	}
	if _, err := io.ReadFull(wire, hello); err != nil {
		return nil, err
	}
	s := &socket{wire: wire, gone: make(chan struct{}, 1)}
	go s.serve()
	return s, nil
}

func (s *socket) serve() {
	in, header := bufio.NewReader(s.wire), make([]byte, 16)
	for {
		if _, err := io.ReadFull(in, header); err != nil {
			return
		}
		body := make([]byte, le.Uint32(header[4:]))
		if _, err := io.ReadFull(in, body); err != nil {
			return
		}
		s.do(func() { s.handle(le.Uint32(header), le.Uint64(header[8:]), body) })
	}
}

// do runs f, which may read or change the device, and then moves whatever data can move.
func (s *socket) do(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
	if s.device != nil {
		s.moveOut()
		s.moveIn()
	}
}

func (s *socket) connect(d device) {
	const slots, unused, fullSpeed = 32, 255, 1
	id := d.identity()
	interfaces := make([]byte, 4+4*slots) // the count; numbers, classes, subclasses, protocols
	interfaces[0] = 1
	for i, value := range []byte{0, id.class, id.subclass, id.protocol} {
		interfaces[4+i*slots] = value
	}
	types := bytes.Repeat([]byte{unused}, slots)
	for _, endpoint := range append([]byte{0x00, 0x80}, id.endpoints...) {
		types[endpoint&0x80>>3|endpoint&0x0F] = transferTypes[endpoint]
	}
	intervals, owners, sizes := bytes.Repeat([]byte{1}, slots), make([]byte, slots), bytes.Repeat(words(packetSize), slots)
	s.do(func() {
		s.device = d
		s.send(msgInterfaces, 0, interfaces)
		s.send(msgEndpoints, 0, types, intervals, owners, sizes)
		s.send(msgConnect, 0, []byte{fullSpeed, 0, 0, 0}, id.numbers())
	})
}

// disconnect pulls the plug. The next device may connect once gone has said so.
func (s *socket) disconnect() {
	s.do(func() {
		s.device = nil
		s.ins, s.outs = nil, nil
		s.wantsInterrupts = false
		s.send(msgDisconnect, 0)
	})
}

func (s *socket) handle(kind uint32, id uint64, body []byte) {
	if kind == msgDisconnected {
		s.gone <- struct{}{}
	}
	if s.device == nil {
		return
	}
	switch kind {
	case msgSetConfiguration, msgGetConfiguration:
		s.send(msgConfiguration, id, []byte{statusDone, 1})
	case msgSetSetting, msgGetSetting:
		s.send(msgSetting, id, []byte{statusDone, 0, 0})
	case msgStartInterrupts, msgStopInterrupts:
		s.wantsInterrupts = kind == msgStartInterrupts
		s.send(msgInterruptsStatus, id, []byte{statusDone, body[0]})
	case msgControl:
		s.control(id, body)
	case msgBulk:
		t := transfer{id: id, length: int(le.Uint16(body[2:])) | int(le.Uint16(body[8:]))<<16, rest: body[10:]}
		if body[0] == bulkIn {
			s.ins = append(s.ins, t)
		} else {
			s.outs = append(s.outs, t)
		}
	case msgCancel:
		s.ins = s.cancel(s.ins, bulkIn, id)
		s.outs = s.cancel(s.outs, bulkOut, id)
	}
}

// control answers with the request's own header, in which it sets the status and the length.
func (s *socket) control(id uint64, body []byte) {
	const notStandard, toHost = 0x60, 0x80
	header := body[:10]
	r := request{code: header[1], kind: header[2], value: le.Uint16(header[4:]), index: le.Uint16(header[6:])}
	answer := s.device.identity().control
	if r.kind&notStandard != 0 {
		answer = s.device.control
	}
	reply, ok := answer(r)
	header[3] = statusDone
	if !ok {
		header[3] = statusStalled
	}
	if r.kind&toHost != 0 {
		reply = cut(&reply, int(le.Uint16(header[8:])))
		le.PutUint16(header[8:], uint16(len(reply)))
	}
	s.send(msgControl, id, header, reply)
}

func (s *socket) cancel(waiting []transfer, endpoint byte, id uint64) []transfer {
	i := slices.IndexFunc(waiting, func(t transfer) bool { return t.id == id })
	if i < 0 {
		return waiting
	}
	s.finish(id, endpoint, statusCancelled, 0, nil)
	return slices.Delete(waiting, i, i+1)
}

func (s *socket) moveOut() {
	for ; len(s.outs) > 0; s.outs = s.outs[1:] {
		t := &s.outs[0]
		n, ok := s.device.take(t.rest)
		t.rest = t.rest[n:]
		switch {
		case !ok:
			s.finish(t.id, bulkOut, statusStalled, t.length-len(t.rest), nil)
		case len(t.rest) == 0:
			s.finish(t.id, bulkOut, statusDone, t.length, nil)
		default:
			return
		}
	}
}

func (s *socket) moveIn() {
	for ; len(s.ins) > 0; s.ins = s.ins[1:] {
		data := s.device.give(bulkIn, s.ins[0].length)
		if data == nil {
			break
		}
		s.finish(s.ins[0].id, bulkIn, statusDone, len(data), data)
	}
	if !s.wantsInterrupts {
		return
	}
	if data := s.device.give(interruptIn, packetSize); data != nil {
		s.send(msgInterrupt, 0, []byte{interruptIn, statusDone}, words(uint16(len(data))), data)
	}
}

func (s *socket) finish(id uint64, endpoint, status byte, length int, data []byte) {
	s.send(msgBulk, id, []byte{endpoint, status}, words(uint16(length), 0, 0, uint16(length>>16)), data)
}

func (s *socket) send(kind uint32, id uint64, parts ...[]byte) {
	body := slices.Concat(parts...)
	header := le.AppendUint64(le.AppendUint32(le.AppendUint32(nil, kind), uint32(len(body))), id)
	_, _ = s.wire.Write(append(header, body...)) // the wire ends only with the guest
}
