package gemcore

import (
	"context"
	"errors"
	"fmt"
	"time"

	"go.bug.st/serial"

	"scardgw/internal/fault"
	"scardgw/internal/serialport/wire"
)

const (
	defaultRate      = 9600
	cmdConfigureLine = 0x0A
	searchTimeout    = 2500 * time.Millisecond
)

// rateCodes are the configuration bytes for 8N1 at the rates that the driver
// sets. The firmware also has 76800, but a PC's UART rounds that to another
// rate without a word, which would put the reader out of reach until its power
// is cycled.
var rateCodes = map[int]byte{38400: 0x02, 19200: 0x03, defaultRate: 0x04}

// searchOrder has every rate of the firmware, the likely ones twice, and the
// default often enough to find a reader within a second of its power coming on.
var searchOrder = []int{defaultRate, 38400, 19200, defaultRate, 76800, 4800, 2400, defaultRate, 1200, 38400, 19200, defaultRate}

func (l *commandLayer) rate() int { return l.line.Mode().BaudRate }

func (l *commandLayer) setPort(rate int) error {
	return l.line.SetMode(serial.Mode{BaudRate: rate, DataBits: 8, Parity: serial.NoParity, StopBits: serial.OneStopBit})
}

// search finds a reader in any state.
func (l *commandLayer) search(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, searchTimeout)
	defer cancel()
	if err := l.setPort(defaultRate); err != nil {
		return err
	}
	// The reader must drop any part of a frame first, or a probe could complete it.
	if _, err := l.line.Drain(ctx, charTimeout); err != nil {
		return fault.Unreachable(err)
	}
	return l.probe(ctx, searchOrder...)
}

// probe tries rates in turn, until the reader answers. A reply that another program's
// Set Delay holds back comes as noise at the next rate. So only the first rate, and
// one that noise has followed, get the time for that delay.
func (l *commandLayer) probe(ctx context.Context, rates ...int) error {
	wait := maxDelay
	for i, rate := range rates {
		err := l.syncAt(ctx, rate, wait)
		if errors.Is(err, errDamaged) && i > 0 {
			err = l.syncAt(ctx, rates[i-1], maxDelay)
		}
		if !isRecoverable(err) {
			return fault.Unreachable(err)
		}
		wait = charTimeout
	}
	return fault.Unreachable(fmt.Errorf("%w at any line speed", errSilence))
}

func (l *commandLayer) syncAt(ctx context.Context, rate int, wait time.Duration) error {
	if err := l.setPort(rate); err != nil {
		return errSilence // not every port has every rate
	}
	return l.sync(ctx, wait)
}

// chooseRate moves to the fastest rate up to limit that port and reader follow.
func (l *commandLayer) chooseRate(ctx context.Context, limit int) error {
	for _, rate := range []int{38400, 19200, defaultRate} {
		old := l.rate()
		if rate > max(limit, defaultRate) {
			continue
		}
		if err := l.setPort(rate); err != nil {
			continue // not every port has every rate
		}
		if rate == old {
			return nil
		}
		if err := l.setPort(old); err != nil {
			return err
		}
		if err := l.orderRate(ctx, rate); err != nil {
			return fault.Unreachable(err)
		}
		if err := l.probe(ctx, rate, old, rate, old, rate, old); err != nil || l.rate() == rate {
			return err
		}
	}
	return nil
}

// orderRate sends Configure SIO Line. Its reply comes at the new rate, sooner
// than a USB adapter can follow, so it is dropped, and only a probe shows what
// the reader did.
func (l *commandLayer) orderRate(ctx context.Context, rate int) error {
	l.isSynced = false
	if err := l.transport.send([]byte{cmdConfigureLine, rateCodes[rate]}); err != nil {
		return err
	}
	_, err := l.line.Drain(ctx, wire.Slack)
	return err
}
