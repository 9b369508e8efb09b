//go:build kernel && linux

package guest

import (
	"bytes"
	"slices"

	"go.bug.st/serial"
)

// The questions that the simulated printer knows, and its answers.
const (
	askStatus   = "\x1bh"
	askLanguage = `! U1 getvar "device.languages"` + "\r\n"
	ready       = "\x00"
	language    = `"line_print"`
)

// printer is a label printer, apart from its link. It answers questions, and
// keeps every other byte.
type printer struct {
	say     func(reply ...byte)
	printed []byte
}

func (p *printer) Write(data []byte) (int, error) {
	for _, b := range data {
		p.printed = append(p.printed, b)
		p.answer(askStatus, ready)
		p.answer(askLanguage, language)
	}
	return len(data), nil
}

func (p *printer) answer(question, reply string) {
	var isAsked bool
	if p.printed, isAsked = bytes.CutSuffix(p.printed, []byte(question)); isAsked {
		p.say([]byte(reply)...)
	}
}

// serialPrinter hangs on an adapter, and follows its rate.
type serialPrinter struct{ printer }

func (*serialPrinter) SetMode(*serial.Mode) error { return nil }
func (*serialPrinter) SetRTS(bool) error          { return nil }

// usbPrinter is a device of USB's printer class. The zero value is quick, has
// paper, and can reply.
type usbPrinter struct {
	printer
	serial   string
	isOneWay bool
	// sendsEmpty answers a read at once with an empty packet if there is no reply.
	sendsEmpty bool

	isOutOfPaper bool
	isHalted     bool // its OUT endpoint stalls
	isSlow       bool // it takes only what room allows
	room         int

	replies      []byte
	isHoldingUp  bool // it has left part of the last transfer waiting
	emptyPackets int
}

const printerModel = "ZQ520"

func (p *usbPrinter) identity() identity {
	const printerClass, oneWay, twoWay = 7, 1, 2
	id := identity{
		vendor: 0x0A5F, product: 0x0001, version: 0x0100, maker: "Zebra", model: printerModel, serial: p.serial,
		class: printerClass, subclass: 1, protocol: twoWay, endpoints: []byte{bulkOut, bulkIn},
	}
	if p.isOneWay {
		id.protocol = oneWay
		id.endpoints = []byte{bulkOut}
	}
	return id
}

func (p *usbPrinter) control(r request) (reply []byte, ok bool) {
	const getDeviceID, getStatus = 0, 1
	const paperOut, selected, noError = 0x20, 0x10, 0x08
	switch {
	case r.code == getDeviceID:
		const id = "MFG:Zebra;MDL:" + printerModel + ";CMD:CPCL;CLS:PRINTER;"
		return slices.Concat([]byte{0, byte(2 + len(id))}, []byte(id)), true
	case r.code == getStatus && p.isOutOfPaper:
		return []byte{paperOut | selected}, true
	case r.code == getStatus:
		return []byte{selected | noError}, true
	}
	return nil, false
}

func (p *usbPrinter) take(data []byte) (n int, ok bool) {
	switch {
	case p.isHalted:
		return 0, false
	case p.isOutOfPaper:
	case p.isSlow:
		n = min(len(data), p.room)
		p.room -= n
	default:
		n = len(data)
	}
	p.isHoldingUp = n < len(data)
	_, _ = p.Write(data[:n])
	return n, true
}

func (p *usbPrinter) give(_ byte, limit int) []byte {
	if p.sendsEmpty && len(p.replies) == 0 {
		p.emptyPackets++
		return []byte{}
	}
	return cut(&p.replies, limit)
}
