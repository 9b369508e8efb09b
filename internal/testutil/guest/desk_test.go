//go:build kernel && linux

package guest

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// desk is a printer that is plugged in, on any link.
type desk struct {
	*plugged
	printer *printer
	node    string
	flags   []string // what else the gateway must know of the link

	// These are called through do and ask.
	hold        func(isHeld bool) // makes the printer refuse data, in its link's way
	isHoldingUp func() bool       // data has reached the printer's end, and waits there
}

// cable is a way to plug in a printer.
type cable struct {
	name string
	plug func(*testing.T) desk
}

func (m *machine) links() []cable {
	return []cable{
		{"XOFF", func(t *testing.T) desk { return m.plugSerialPrinter(t, flowXONXOFF) }},
		{"CTS", func(t *testing.T) desk { return m.plugSerialPrinter(t, flowRTSCTS) }},
		{"USB", func(t *testing.T) desk { return m.plugUSBPrinter(t, &usbPrinter{serial: "TILL1"}) }},
	}
}

func (m *machine) plugSerialPrinter(t *testing.T, handshake flow) desk {
	p := &serialPrinter{}
	adapter := &ftdi{serial: "PRINTER", peer: p}
	p.say = adapter.receive
	d := desk{plugged: m.plug(t, adapter), printer: &p.printer, node: firstAdapter}
	d.isHoldingUp = func() bool { return len(adapter.toLine) > 0 }
	if handshake == flowRTSCTS {
		d.flags = []string{"--printer-baud=115200", "--printer-flow=rtscts"}
		d.hold = func(isHeld bool) { adapter.setCTS(!isHeld) }
		return d
	}
	d.flags = []string{"--printer-baud=115200", "--printer-flow=xonxoff"}
	d.hold = func(isHeld bool) { p.say(map[bool]byte{true: xoff, false: xon}[isHeld]) }
	return d
}

func (m *machine) plugUSBPrinter(t *testing.T, p *usbPrinter) desk {
	p.say = func(reply ...byte) { p.replies = append(p.replies, reply...) }
	return desk{
		plugged: m.plug(t, p), printer: &p.printer, node: firstUSBPrinter,
		hold:        func(isHeld bool) { p.isOutOfPaper = isHeld },
		isHoldingUp: func() bool { return p.isHoldingUp },
	}
}

// serve starts a gateway that prints here.
func (d desk) serve(args ...string) gateway {
	return serve(d.t, slices.Concat([]string{"--printer", d.node}, d.flags, args)...)
}

func (d desk) printed() string {
	return ask(d.socket, func() string { return string(d.printer.printed) })
}

// awaitPrinted waits until the printer has these jobs and nothing else, and the gateway knows it.
func (d desk) awaitPrinted(g gateway, jobs ...string) {
	d.t.Helper()
	want := strings.Join(jobs, "")
	await(d.t, "the printer has the jobs", func() bool { return len(d.printed()) >= len(want) })
	g.awaitMetric(queuedBytes, 0)
	require.Equal(d.t, want, d.printed())
}

// holdUp sends jobs to a printer that refuses them, and returns once the first waits at its end.
func (d desk) holdUp(g gateway, jobs ...string) {
	d.t.Helper()
	d.do(func() { d.hold(true) })
	g.print(jobs...)
	await(d.t, "data waits for the printer", func() bool { return ask(d.socket, d.isHoldingUp) })
}

// label is a CPCL label with a bitmap of size bytes, which run through every value.
func label(name string, size int) string {
	bitmap := make([]byte, size)
	for i := range bitmap {
		bitmap[i] = byte(i)
	}
	return fmt.Sprintf("! 0 200 200 99 1\r\nT 4 0 0 0 %s\r\nCG 1 %d 0 0 %s\r\nPRINT\r\n", name, size, bitmap)
}
