// Package gemcore drives readers with Gemplus's GemCore firmware, such as the
// GemPC 410. The firmware runs T=0 and T=1 itself, and has two card interfaces.
//
// Section names in comments are those of "GemCore ChipSet Controller Software",
// version 2.0. Where that text is silent, these points are inferred:
//
//   - A busy reader ignores the request for a repeat that it gets every 2 s, and
//     cannot be interrupted. Under TLP224, a NACK draws its last reply again.
//   - The firmware tells the two transports apart by itself.
//   - After status 1D (a bad or missing TCK) it returns the ATR and leaves the card
//     on. If not, such a card counts as having no ATR.
//   - Manual PTS leaves out the absent PTS bytes.
//   - Type 06 drives any I2C chip with one address byte, and addresses count bytes.
//   - An interpreted program finds Lout in R3 and the reply's start in R0, as in the
//     vendor's example, and the second interface takes it by command 1E.
//
// Two more are tested on the reader before they are relied on: that A1 extends the
// address of a memory card, and that firmware before R1.10 has the long forms.
//
// The line has no parity and an 8-bit checksum, so a flipped length bit can leave
// a shorter block that is still valid. The driver picks the sequence bit that rules
// this out, which is possible for all but a few commands.
//
// The driver does not use double speed or the ROS commands.
package gemcore

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"scardgw/engine"
	"scardgw/internal/fault"
	"scardgw/internal/memcard"
	"scardgw/internal/serialport/wire"
)

// Transport is the framing on the serial line.
type Transport uint8

// GBP can recover from any single fault of the line. TLP224 cannot.
const (
	GBP Transport = iota
	TLP224
)

func (t Transport) String() string {
	if t == TLP224 {
		return "TLP224"
	}
	return "GBP"
}

// Voltage is the supply for processor cards. Memory cards get 5 V, so they are
// not tried under Voltage3.
type Voltage uint8

// With VoltageAuto the firmware chooses.
const (
	Voltage5 Voltage = iota
	Voltage3
	VoltageAuto
)

// Options are a reader's settings. The zero value is GBP, 9600 bps and 5 V.
type Options struct {
	Transport Transport
	// MaxBaud bounds the rate to the reader, and the rate that PTS asks of a
	// card. Up to 9600, neither is raised.
	MaxBaud int
	Voltage Voltage
}

// SlotOptions are the settings that each slot has for itself.
type SlotOptions struct {
	// CardType, from [ParseType], skips detection.
	CardType memcard.Type
	// RawCommands has FF 00 op 00 Lc bytes carry the firmware's command op.
	RawCommands bool
}

// firmware is what is known of the reader's software.
type firmware struct {
	version string
	// needsProbe says that the version leaves hasLongForms open.
	hasLongForms, needsProbe bool
	// provenPageBits are the bits of A1 that each card type has been seen to obey.
	provenPageBits map[cardType]int
}

// controlTimeout bounds work that needs no card, recovery included.
const controlTimeout = 1900 * time.Millisecond

// Reader is an open device. Calls on it and on its slots must not overlap.
type Reader struct {
	commands commandLayer
	opts     Options
	firmware firmware
	slots    [2]slot
}

// Open finds the reader at whatever rate it was left, and sets the rate that
// opts allow. If it fails, the caller closes the port.
func Open(ctx context.Context, port wire.Port, opts Options) (*Reader, error) {
	if opts.Transport > TLP224 || opts.Voltage > VoltageAuto {
		return nil, errors.New("unknown GemCore transport or voltage")
	}
	line := wire.New(port)
	r := &Reader{commands: commandLayer{line: line, transport: &gbp{line: line}}, opts: opts}
	r.firmware.provenPageBits = map[cardType]int{}
	if opts.Transport == TLP224 {
		r.commands.transport = &tlp{line: line}
	}
	for i := range r.slots {
		r.slots[i] = slot{commands: &r.commands, firmware: &r.firmware, opts: opts, number: byte(i)}
	}
	if err := r.commands.search(ctx); err != nil {
		return nil, fmt.Errorf("looking for a GemCore reader by %s: %w", opts.Transport, err)
	}
	if _, err := r.commands.call(ctx, noDelayRequest()); err != nil {
		return nil, fmt.Errorf("clearing the reply delay: %w", fault.Unreachable(err))
	}
	if err := r.commands.chooseRate(ctx, opts.MaxBaud); err != nil {
		return nil, fmt.Errorf("setting the line speed: %w", err)
	}
	if err := r.readFirmware(ctx); err != nil {
		return nil, fmt.Errorf("reading the firmware version: %w", err)
	}
	return r, nil
}

// noDelayRequest undoes a Set Delay of another program. Firmware that refuses it
// has no delay.
func noDelayRequest() request {
	req := control(1, 0x23, 0x01, 0x00, 0x4C, 0x01, 0)
	req.silenceLimit = silenceLimit{maxDelay + charTimeout, 4}
	return req
}

func versionRequest() request { return control(1+16, 0x22, 0x05, 0x3F, 0xE0, 0x10) }

func (r *Reader) readFirmware(ctx context.Context) error {
	version, err := r.commands.call(ctx, versionRequest())
	if err != nil {
		return fault.Unreachable(err)
	}
	if version.status != statusOK {
		return &statusError{version.status, fault.ErrWrongReader}
	}
	r.firmware.version = strings.TrimSpace(strings.Map(func(c rune) rune {
		if c < ' ' || c > '~' {
			return ' '
		}
		return c
	}, string(version.data)))
	r.firmware.hasLongForms = longFormVersions.MatchString(r.firmware.version)
	r.firmware.needsProbe = !r.firmware.hasLongForms
	return nil
}

// Slot returns card interface 0 or 1.
func (r *Reader) Slot(index int) (engine.Slot, error) { return r.SlotWith(index, SlotOptions{}) }

// SlotWith is Slot with settings.
func (r *Reader) SlotWith(index int, opts SlotOptions) (engine.Slot, error) {
	if index < 0 || index >= len(r.slots) {
		return nil, fmt.Errorf("a GemCore reader has %d slots, and no slot %d", len(r.slots), index+1)
	}
	r.slots[index].SlotOptions = opts
	return &r.slots[index], nil
}

// String names the model, its firmware and the line's setting.
func (r *Reader) String() string {
	return fmt.Sprintf("Gemplus GemCore, firmware %s, %s at %d bps", r.firmware.version, r.opts.Transport, r.commands.rate())
}

// Close returns a working reader to 9600 bps, where other programs look for it,
// and closes the port.
func (r *Reader) Close() error {
	if r.commands.isSynced && r.commands.rate() != defaultRate {
		_ = r.commands.orderRate(context.Background(), defaultRate) // Open finds it at any rate
	}
	return r.commands.line.Close()
}
