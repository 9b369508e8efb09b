// Package printer passes print jobs on to a real printer.
package printer

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"go.bug.st/serial"

	"scardgw/internal/serialport"
)

const (
	dialTimeout = 3 * time.Second
	// stallTimeout is how long a printer may take nothing, as without paper.
	stallTimeout = time.Minute
	// turnTimeout is how long a sender waits for the jobs of others.
	turnTimeout = 10 * time.Minute
	// tick is how often a sender's hold on the printer is reviewed.
	tick = 50 * time.Millisecond
)

var (
	errStalled = fmt.Errorf("it took no data for %s", stallTimeout)
	errHungUp  = errors.New("it closed the connection")
)

// link is one sender's way to the printer.
type link interface {
	// read waits for replies. It returns io.EOF once the printer has hung up.
	read(b []byte) (int, error)
	// write returns how much the printer took. If the printer is slow, that is
	// less than b, and no error.
	write(b []byte) (int, error)
	// endJob tells the printer that nothing follows.
	endJob() error
	// unsent returns how many written bytes have not reached the printer.
	unsent() (int, error)
	// close ends any read or write. After a failure it drops what is unsent.
	close(failed bool)
}

// Printer is a printer that senders take turns on. Servers may share it.
type Printer struct {
	name    string
	open    func(context.Context) (link, error)
	shut    func()
	turn    chan struct{} // full while a sender holds the printer
	waiting atomic.Int32
}

// TCP returns the printer at a host and port. Each turn is one connection.
func TCP(addr string) *Printer {
	return newPrinter(addr, func(ctx context.Context) (link, error) { return dialTCP(ctx, addr) }, func() {})
}

// Serial returns the printer on a serial device, which is opened for the first
// job and then stays open.
func Serial(device string, mode serial.Mode, flow serialport.Flow) *Printer {
	d := &serialDevice{path: device, mode: mode, flow: flow}
	return newPrinter(device, d.open, d.close)
}

func newPrinter(name string, open func(context.Context) (link, error), shut func()) *Printer {
	return &Printer{name: name, open: open, shut: shut, turn: make(chan struct{}, 1)}
}

// String returns the address or the device.
func (p *Printer) String() string { return p.name }

// Close releases the device. Every sender must have finished.
func (p *Printer) Close() { p.shut() }

// awaitTurn waits for the printer, first come first served. After a success the
// caller calls passOn.
func (p *Printer) awaitTurn(ctx context.Context, patience time.Duration) error {
	p.waiting.Add(1)
	defer p.waiting.Add(-1)
	select {
	case p.turn <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-time.After(patience):
		return fmt.Errorf("other clients kept it busy for %s", patience)
	}
}

func (p *Printer) passOn() { <-p.turn }

func (p *Printer) wanted() bool { return p.waiting.Load() > 0 }
