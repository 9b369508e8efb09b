//go:build kernel && linux

package guest

import (
	"io"
	"math"
	"slices"

	"go.bug.st/serial"
)

const (
	xon, xoff = 0x11, 0x13

	// ftdiFIFO is how much the chip takes from the host while its line is held.
	ftdiFIFO = 128
)

// flow is the chip's handshake, as the high byte of request 2's index names it.
type flow byte

const (
	flowRTSCTS  flow = 1
	flowXONXOFF flow = 4
)

// peer is what hangs on an adapter's line. A *sim.Port is one.
type peer interface {
	io.Writer
	SetMode(*serial.Mode) error
	SetRTS(high bool) error
}

// ftdi is an FT232R. Like the chip, it does the flow control itself. Its line takes
// no time, and it sends its status only with data or after a change, where the chip
// repeats it every few milliseconds.
type ftdi struct {
	serial string
	peer   peer

	mode       serial.Mode
	flow       flow
	isCTSLow   bool
	hasXOFF    bool
	toLine     []byte
	toHost     []byte
	lastStatus [2]byte
}

func (f *ftdi) identity() identity {
	return identity{
		vendor: 0x0403, product: 0x6001, version: 0x0600, maker: "FTDI", model: "FT232R USB UART", serial: f.serial,
		class: 0xFF, subclass: 0xFF, protocol: 0xFF, endpoints: []byte{bulkIn, bulkOut},
	}
}

func (f *ftdi) control(r request) (reply []byte, ok bool) {
	const reset, setLines, setFlow, setDivisor, setFraming, getStatus, setLatency, getLatency, readEEPROM = 0, 1, 2, 3, 4, 5, 9, 10, 0x90
	switch r.code {
	case reset, setLatency:
	case setLines:
		const rts, changesRTS = 0x0002, 0x0200
		if r.value&changesRTS != 0 {
			_ = f.peer.SetRTS(r.value&rts != 0)
		}
	case setFlow:
		f.flow = flow(r.index >> 8)
		f.transmit()
	case setDivisor:
		f.mode.BaudRate = baudRate(r)
		_ = f.peer.SetMode(&f.mode)
	case setFraming:
		// The library numbers parities and stop bits as the chip does.
		f.mode.DataBits = int(r.value & 0xFF)
		f.mode.Parity = serial.Parity(r.value >> 8 & 7)
		f.mode.StopBits = serial.StopBits(r.value >> 11 & 3)
		_ = f.peer.SetMode(&f.mode)
	case getStatus:
		status := f.status()
		reply = status[:]
	case getLatency:
		reply = []byte{16}
	case readEEPROM:
		reply = []byte{0, 0}
	default:
		return nil, false
	}
	return reply, true
}

// baudRate divides 3 MHz as the request says. A UART takes the result for a
// standard rate that is within 2%.
func baudRate(r request) int {
	eighths := [8]float64{0, 4, 2, 1, 3, 5, 6, 7}[r.value>>14|r.index&1<<2]
	exact := 3e6 / (float64(r.value&0x3FFF) + eighths/8)
	for _, rate := range []float64{9600, 19200, 38400, 57600, 115200} {
		if math.Abs(exact/rate-1) < 0.02 {
			return int(rate)
		}
	}
	return int(exact)
}

func (f *ftdi) status() [2]byte {
	const always, cts, dsr, transmitterEmpty = 0x01, 0x10, 0x20, 0x60
	status := [2]byte{always | dsr}
	if !f.isCTSLow {
		status[0] |= cts
	}
	if len(f.toLine) == 0 {
		status[1] = transmitterEmpty
	}
	return status
}

func (f *ftdi) isHeld() bool {
	return (f.flow == flowRTSCTS && f.isCTSLow) || (f.flow == flowXONXOFF && f.hasXOFF)
}

func (f *ftdi) take(data []byte) (n int, ok bool) {
	if f.isHeld() {
		data = data[:min(len(data), ftdiFIFO-len(f.toLine))]
	}
	f.toLine = append(f.toLine, data...)
	f.transmit()
	return len(data), true
}

func (f *ftdi) transmit() {
	if !f.isHeld() && len(f.toLine) > 0 {
		_, _ = f.peer.Write(cut(&f.toLine, len(f.toLine)))
	}
}

// give sends one short packet, which ends the transfer.
func (f *ftdi) give(byte, int) []byte {
	status := f.status()
	if len(f.toHost) == 0 && status == f.lastStatus {
		return nil
	}
	f.lastStatus = status
	return slices.Concat(status[:], cut(&f.toHost, packetSize-len(status)-1))
}

// receive takes bytes from the line. XON and XOFF go on to the host as well.
func (f *ftdi) receive(data ...byte) {
	f.toHost = append(f.toHost, data...)
	for _, b := range data {
		if b == xon || b == xoff {
			f.hasXOFF = b == xoff
		}
	}
	f.transmit()
}

func (f *ftdi) setCTS(high bool) {
	f.isCTSLow = !high
	f.transmit()
}
