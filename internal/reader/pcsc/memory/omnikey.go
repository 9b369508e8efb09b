package memory

import (
	"bytes"
	"context"
	"errors"

	"scardgw/internal/memcard"
)

// omnikey is the dialect of the Omnikey 3021 and 3121. It has commands for an
// SLE's data and for Verify, and reaches all else by raw bus commands.
type omnikey struct{}

const (
	insOmnikeyChangeCode = 0x21
	insOmnikeyVendor     = 0x70
	insOmnikeyWrite      = 0xD6
	vendorHID            = 0x076B

	tagSynchronous = 0xA6
	tagTwoWire     = 0xA0
	tagThreeWire   = 0xA1
	tagI2C         = 0xA2
	tagPlainReply  = 0x9D
	tagNestedReply = 0xBD

	// The chips' own commands. A 3-wire one's top bits are address bits 8 and 9.
	twoWireRead          = 0x30
	twoWireReadSecurity  = 0x31
	twoWireWriteSecurity = 0x39
	threeWireRead        = 0x0E
	threeWireWriteTop    = 0xF3
	i2cWrite, i2cRead    = 0xA0, 0xA1
)

func (omnikey) typeOf(memcard.Area) byte { return 0 }

// needsRawRead is true of the header, to prove which bus the chip is on, and of an
// SLE4428's counter and code, which the firmware may not count as data.
func needsRawRead(addr int) bool { return addr < memcard.HeaderSize || addr >= counterAt }

func (omnikey) maxRead(area memcard.Area, addr int) int {
	switch {
	case isI2C(area):
		return 32
	case needsRawRead(addr):
		return 1
	}
	return min(counterAt-addr, 255)
}

func (omnikey) read(ctx context.Context, r Reader, area memcard.Area, addr, n int) ([]byte, error) {
	switch {
	case area == memcard.Stream:
		return nil, memcard.ErrNoAnswer
	case area == memcard.TwoWireSecurity:
		return raw(ctx, r, 1, tagTwoWire, twoWireReadSecurity, 0, 0) // the code may not follow the counter
	case isI2C(area):
		return raw(ctx, r, n, tagI2C, i2cCommand(area, i2cRead, addr, n)...)
	case !needsRawRead(addr):
		return readBinary(ctx, r, insRead, addr, n)
	case area == memcard.TwoWire:
		return raw(ctx, r, 1, tagTwoWire, twoWireRead, byte(addr), 0)
	}
	return raw(ctx, r, 1, tagThreeWire, threeWireRead|byte(addr>>8)<<6, byte(addr), 0)
}

func (omnikey) write(ctx context.Context, r Reader, area memcard.Area, addr int, data []byte) error {
	switch {
	case area == memcard.Stream:
		return memcard.ErrNoAnswer
	case area == memcard.TwoWireSecurity:
		return writeBytewise(ctx, r, tagTwoWire, twoWireWriteSecurity, addr, data)
	case isI2C(area):
		return rawWrite(ctx, r, tagI2C, append(i2cCommand(area, i2cWrite, addr, len(data)), data...)...)
	}
	n := min(max(counterAt-addr, 0), len(data))
	if err := writeBinary(ctx, r, insOmnikeyWrite, addr, data[:n]); err != nil {
		return err
	}
	return writeBytewise(ctx, r, tagThreeWire, threeWireWriteTop, addr+n, data[n:])
}

func (omnikey) mayOpenChip(ins byte) bool {
	return ins == insVerify || ins == insOmnikeyChangeCode || ins == insOmnikeyVendor
}

func (omnikey) accepted(_ []byte, sw uint16) bool { return sw == swOK }

// i2cCommand starts with how many bytes address the chip, the device select included.
func i2cCommand(area memcard.Area, device byte, addr, n int) []byte {
	if area == memcard.LargeI2C {
		return []byte{3, byte(n), device, byte(addr >> 8), byte(addr)}
	}
	return []byte{2, byte(n), device | byte(addr>>8&7)<<1, byte(addr), 0}
}

func writeBytewise(ctx context.Context, r Reader, bus, control byte, addr int, data []byte) error {
	for i, b := range data {
		if err := rawWrite(ctx, r, bus, control, byte(addr+i), b); err != nil {
			return err
		}
	}
	return nil
}

func rawWrite(ctx context.Context, r Reader, bus byte, payload ...byte) error {
	_, err := raw(ctx, r, 0, bus, payload...)
	if errors.Is(err, memcard.ErrNoAnswer) {
		return nil
	}
	return err
}

// raw runs a bus command, and returns at least n bytes that the chip sent.
func raw(ctx context.Context, r Reader, n int, bus byte, payload ...byte) ([]byte, error) {
	command := append(withData(insOmnikeyVendor, vendorHID, wrap(tagSynchronous, wrap(bus, payload))...), 0)
	response, err := r.Exchange(ctx, command)
	if err != nil {
		return nil, err
	}
	reply, sw := split(response)
	// HID's sample code expects the plain form, and its guide shows the nested one.
	data, ok := unwrap(tagPlainReply, reply)
	if nested, isNested := unwrap(tagNestedReply, reply); isNested {
		data, ok = unwrap(bus, nested)
	}
	if sw != swOK || !ok || len(data) < n {
		return nil, refusal(command, len(reply), sw)
	}
	return data, nil
}

func wrap(tag byte, value []byte) []byte { return append([]byte{tag, byte(len(value))}, value...) }

func unwrap(tag byte, tlv []byte) (value []byte, ok bool) {
	return bytes.CutPrefix(tlv, []byte{tag, byte(len(tlv) - 2)})
}
