package memory

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"regexp"
	"slices"

	"scardgw/internal/memcard"
)

const (
	classReader = 0xFF

	insVerify  = 0x20
	insSetType = 0xA4
	insRead    = 0xB0

	swOK = 0x9000

	// An SLE4428's error counter, with its code behind it.
	counterAt = 0x3FD
)

// dialect is one maker's commands. A read that the reader refuses gives
// [memcard.ErrNoAnswer]. A refused write is no error, as it is read back.
type dialect interface {
	// typeOf returns the data byte of the Set type that an area needs, or 0 for none.
	typeOf(area memcard.Area) byte
	// maxRead is the most bytes that one command reads at addr.
	maxRead(area memcard.Area, addr int) int
	read(ctx context.Context, r Reader, area memcard.Area, addr, n int) ([]byte, error)
	write(ctx context.Context, r Reader, area memcard.Area, addr int, data []byte) error
	// mayOpenChip reports whether a command with this instruction can present a code.
	mayOpenChip(ins byte) bool
	// accepted reports whether the status word of a Verify says that its code was right.
	accepted(command []byte, sw uint16) bool
}

var (
	errNoDialect = errors.New("the gateway drives memory cards only in ACS and HID Omnikey readers; for a rebranded one, give --memory-dialect")

	acsName     = regexp.MustCompile(`(?i)\bACS\b|\bACR ?3\d`)
	omnikeyName = regexp.MustCompile(`(?i)OMNIKEY|\bST-?1144\b`) // Cherry's ST-1144 is one
)

// dialectOf goes by the name of the reader, or of its maker, as no command tells the
// two apart safely: 9000 after Verify means "right" to one and "blocked" to the other.
func dialectOf(readerName string) dialect {
	switch {
	case acsName.MatchString(readerName):
		return acs{}
	case omnikeyName.MatchString(readerName):
		return omnikey{}
	}
	return nil
}

// withData builds a command to the reader.
func withData(ins byte, params int, data ...byte) []byte {
	return append([]byte{classReader, ins, byte(params >> 8), byte(params), byte(len(data))}, data...)
}

func split(response []byte) (data []byte, sw uint16) {
	n := len(response) - 2
	return response[:n], binary.BigEndian.Uint16(response[n:])
}

// ask sends a command that must return data of one of these sizes.
func ask(ctx context.Context, r Reader, command []byte, sizes ...int) ([]byte, error) {
	response, err := r.Exchange(ctx, command)
	if err != nil {
		return nil, err
	}
	data, sw := split(response)
	if sw != swOK || !slices.Contains(sizes, len(data)) {
		return nil, refusal(command, len(data), sw)
	}
	return data, nil
}

func refusal(command []byte, n int, sw uint16) error {
	return fmt.Errorf("%w: to %X the reader returns %d bytes and %04X", memcard.ErrNoAnswer, command[:4], n, sw)
}

// lockBytes follow the data of an SLE4432/42 on some ACS readers, such as the ACR1281U.
const lockBytes = 4

// readBinary returns at least n bytes.
func readBinary(ctx context.Context, r Reader, ins byte, addr, n int) ([]byte, error) {
	return ask(ctx, r, []byte{classReader, ins, byte(addr >> 8), byte(addr), byte(n)}, n, n+lockBytes)
}

// maxWrite is the most bytes that one command writes.
const maxWrite = 128

func writeBinary(ctx context.Context, r Reader, ins byte, addr int, data []byte) error {
	for piece := range slices.Chunk(data, maxWrite) {
		if _, err := r.Exchange(ctx, withData(ins, addr, piece...)); err != nil {
			return err
		}
		addr += len(piece)
	}
	return nil
}

func isI2C(area memcard.Area) bool { return area == memcard.SmallI2C || area == memcard.LargeI2C }
