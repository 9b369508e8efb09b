package t1

import (
	"errors"
	"fmt"
	"slices"

	"scardgw/internal/iso7816"
)

const (
	prologue = 3   // NAD, PCB, LEN
	maxINF   = 254 // LEN FF is reserved
)

// pcb is a block's protocol control byte.
type pcb byte

const (
	iMore pcb = 0x20

	rBlock       pcb = 0x80
	rBadChecksum pcb = 0x01
	rOtherError  pcb = 0x02

	sResynch  pcb = 0xC0
	sIFS      pcb = 0xC1
	sAbort    pcb = 0xC2
	sWTX      pcb = 0xC3
	sResponse pcb = 0x20
)

// seq is a sequence number, 0 or 1.
type seq byte

func iPCB(n seq) pcb { return pcb(n << 6) }
func rPCB(n seq) pcb { return rBlock | pcb(n<<4) }

func (p pcb) isI() bool     { return p&0x80 == 0 }
func (p pcb) isR() bool     { return p&0xC0 == 0x80 }
func (p pcb) hasMore() bool { return p.isI() && p&iMore != 0 }

// seq returns N(S) of an I-block, or N(R) of an R-block.
func (p pcb) seq() seq {
	if p.isI() {
		return seq(p >> 6 & 1)
	}
	return seq(p >> 4 & 1)
}

type block struct {
	pcb pcb
	inf []byte
}

// The ways in which a block can be bad. Recovery answers each with an R-block.
var (
	errBadBlock    = errors.New("bad block")
	errChecksum    = fmt.Errorf("%w: wrong checksum or parity", errBadBlock)
	errSilence     = fmt.Errorf("%w: the card did not answer", errBadBlock)
	errWrongLength = fmt.Errorf("%w: cut short or of the wrong length", errBadBlock)
	errInvalid     = fmt.Errorf("%w: invalid prologue", errBadBlock)
	errOutOfTurn   = fmt.Errorf("%w: not the one that was due", errBadBlock)
)

// edc is the kind of error detection code.
type edc struct{ crc bool }

func (e edc) size() int {
	if e.crc {
		return 2
	}
	return 1
}

// sum returns the epilogue for body. The CRC is the one that libccid and OpenCT
// compute: reflected polynomial 8408 from FFFF, no final XOR, high byte first.
func (e edc) sum(body []byte) []byte {
	if !e.crc {
		return []byte{iso7816.XOR(body)}
	}
	crc := uint16(0xFFFF)
	for _, b := range body {
		crc ^= uint16(b)
		for range 8 {
			crc = crc>>1 ^ crc&1*0x8408
		}
	}
	return []byte{byte(crc >> 8), byte(crc)}
}

func (e edc) encode(b block) []byte {
	raw := append(make([]byte, 0, prologue+len(b.inf)+e.size()), 0, byte(b.pcb), byte(len(b.inf)))
	raw = append(raw, b.inf...)
	return append(raw, e.sum(raw)...)
}

// decode checks one whole block. Its inf points into raw.
func (e edc) decode(raw []byte) (block, error) {
	if len(raw) < prologue || len(raw) != prologue+int(raw[2])+e.size() {
		return block{}, errWrongLength
	}
	body := raw[:len(raw)-e.size()]
	if !slices.Equal(e.sum(body), raw[len(body):]) {
		return block{}, errChecksum
	}
	b := block{pcb(raw[1]), body[prologue:]}
	if raw[0] != 0 || !b.isWellFormed() {
		return block{}, errInvalid
	}
	return b, nil
}

// isWellFormed checks the PCB and the length that goes with it (11.3.2, 11.3.3).
func (b block) isWellFormed() bool {
	switch n := len(b.inf); {
	case b.pcb.isI():
		return b.pcb&0x1F == 0 && n <= maxINF
	case b.pcb.isR():
		return b.pcb&0x2F <= rOtherError && n == 0
	}
	switch b.pcb &^ sResponse {
	case sResynch, sAbort:
		return len(b.inf) == 0
	case sIFS:
		return len(b.inf) == 1 && b.inf[0] != 0 && b.inf[0] <= maxINF
	case sWTX:
		return len(b.inf) == 1
	}
	return false
}
