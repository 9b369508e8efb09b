// Package reader turns a reader's settings into a way to open it. The drivers
// are in the packages below it.
package reader

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"go.bug.st/serial"

	"scardgw/config"
	"scardgw/engine"
	"scardgw/internal/reader/pcsc"
	"scardgw/internal/serialport"
	"scardgw/internal/serialport/wire"
)

// Open connects to one slot of a reader, as [engine.Config] wants it.
type Open func(context.Context) (engine.Reader, error)

// Pool holds the devices of one process, so that two slots share one port. The
// zero value is ready for use.
type Pool struct {
	// OpenPort, if set, stands in for opening a serial device.
	OpenPort func(path string) (wire.Port, error)

	devices map[string]*shared
	desk    pcsc.Desk
}

// setting is an option that only some drivers have.
type setting string

const (
	secondSlot    setting = "slot"
	allowModel    setting = "allow-model"
	transport     setting = "transport"
	voltage       setting = "voltage"
	clock         setting = "clock"
	cardType      setting = "card-type"
	rawCommands   setting = "raw-commands"
	memoryDialect setting = "memory-dialect"
	cardSwitch    setting = "card-switch"
)

// Prepare checks a reader's settings, and opens nothing. Calls must not overlap.
func (p *Pool) Prepare(cfg config.Reader) (Open, error) {
	d, ok := drivers[cfg.Driver]
	if !ok {
		return nil, fmt.Errorf("unknown driver %q; the form is DRIVER:DEVICE, and the drivers are %s",
			cfg.Driver, strings.Join(slices.Sorted(maps.Keys(drivers)), ", "))
	}
	given := map[setting]bool{
		secondSlot: cfg.Slot == 2, allowModel: len(cfg.AllowModels) > 0,
		transport: cfg.Transport != "", voltage: cfg.Voltage != "", clock: cfg.Clock != "",
		cardType: cfg.CardType != "", rawCommands: cfg.RawCommands,
		memoryDialect: cfg.MemoryDialect != "", cardSwitch: cfg.CardSwitch != "",
	}
	for _, s := range slices.Sorted(maps.Keys(given)) {
		if given[s] && !slices.Contains(d.takes, s) {
			return nil, fmt.Errorf("%s: the %s driver has no such choice", s, cfg.Driver)
		}
	}
	return d.prepare(p, cfg)
}

// onPort prepares a slot of a reader on a serial port.
func onPort[D device, O any](p *Pool, cfg config.Reader, open func(context.Context, wire.Port, O) (D, error), opts O) (Open, error) {
	return onPortWithSlot(p, cfg, open, opts, D.Slot)
}

// onPortWithSlot is onPort for settings that differ between a device's slots: opts
// are those of the slot that was prepared first, and slotOf is each slot's own.
func onPortWithSlot[D device, O any](p *Pool, cfg config.Reader, open func(context.Context, wire.Port, O) (D, error), opts O,
	slotOf func(opened D, index int) (engine.Slot, error),
) (Open, error) {
	path := cfg.Argument
	if path == "" {
		return nil, fmt.Errorf("%[1]s needs a serial device, as in %[1]s:/dev/ttyUSB0", cfg.Driver)
	}
	if p.devices == nil {
		p.devices = map[string]*shared{}
	}
	if p.devices[path] == nil {
		p.devices[path] = newShared(path, func(ctx context.Context) (device, error) {
			port, err := p.openPort(path)
			if err != nil {
				return nil, err
			}
			d, err := open(ctx, port, opts)
			if err != nil {
				_ = port.Close()
				return nil, fmt.Errorf("%s: %w", path, err)
			}
			return d, nil
		})
	}
	s := p.devices[path]
	ownSlot := func(opened device) (engine.Slot, error) {
		d, ok := opened.(D)
		if !ok {
			return nil, fmt.Errorf("%w: %s is open for another driver", engine.ErrWrongReader, path)
		}
		return slotOf(d, max(cfg.Slot, 1)-1)
	}
	return func(ctx context.Context) (engine.Reader, error) { return s.slot(ctx, ownSlot) }, nil
}

func (p *Pool) openPort(path string) (wire.Port, error) {
	if p.OpenPort != nil {
		return p.OpenPort(path)
	}
	return serialport.Open(path, serial.Mode{BaudRate: 9600, DataBits: 8})
}
