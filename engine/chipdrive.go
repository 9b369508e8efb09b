package engine

import (
	"context"
	"errors"
	"fmt"

	"go.bug.st/serial"

	"scardgw/internal/cpucard"
	"scardgw/internal/iso7816"
	"scardgw/internal/memcard/towitokobus"
	"scardgw/internal/serialport"
	"scardgw/towitoko"
)

// ChipdriveOptions are the choices for a Towitoko reader. The zero value is a
// CHIPDRIVE micro at 9600 bps, which detects its cards.
type ChipdriveOptions struct {
	// Allow lists the models to accept beside the micro.
	Allow []towitoko.Model
	// MaxBaud is as in [AdaptOptions]. Memory cards get the reader's highest rate
	// up to it.
	MaxBaud int
	// CardType names a memory card, such as "sle4442" or "24c16". Every card is then
	// taken to be one, without detection.
	CardType string
}

// Chipdrive returns a [Config.Open] for the Towitoko reader on a serial device,
// such as "/dev/ttyUSB0" or "COM3". It serves processor cards and memory cards in
// the reader's first slot.
func Chipdrive(device string, opts ChipdriveOptions) func(context.Context) (Reader, error) {
	return func(ctx context.Context) (Reader, error) {
		port, err := serialport.Open(device, serial.Mode{BaudRate: iso7816.BaseRate, DataBits: 8})
		if err != nil {
			return nil, err
		}
		reader, err := towitoko.Open(ctx, port, opts.Allow...)
		if err != nil {
			return nil, errors.Join(fmt.Errorf("%s: %w", device, err), port.Close())
		}
		slot, err := AdaptChipdrive(reader, 0, opts)
		if err != nil {
			return nil, errors.Join(err, reader.Close())
		}
		return chipdriveReader{slot, reader}, nil
	}
}

// AdaptChipdrive is [Adapt], with memory cards, for a slot of a reader that is
// open already. Slots count from 0. A twin takes one call at a time over both.
func AdaptChipdrive(reader *towitoko.Reader, index int, opts ChipdriveOptions) (Slot, error) {
	cardType, err := towitokobus.ParseType(opts.CardType)
	if err != nil {
		return nil, err
	}
	slot, err := reader.Slot(index)
	if err != nil {
		return nil, err
	}
	card := &cpucard.Slot{Contacts: slot, MaxBaud: opts.MaxBaud, OnlyMemory: cardType != ""}
	card.Memory = towitokobus.New(slot, towitokobus.Options{Type: cardType, MaxBaud: opts.MaxBaud, CyclePower: card.CyclePower})
	return adapter{card}, nil
}

type chipdriveReader struct {
	Slot
	device *towitoko.Reader
}

func (r chipdriveReader) Close() error   { return r.device.Close() }
func (r chipdriveReader) String() string { return r.device.String() }
