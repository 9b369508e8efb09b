package gemcore_test

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"scardgw/internal/sim/chip"
	"scardgw/internal/testutil/hextest"
)

const startInterpreter = "17 01 > 00\n 12 > 00 3B 00 00 00 00 00\n"

func program(code string) string {
	return fmt.Sprintf("16 00 00 00 00 00 00 %02X %s", len(hextest.Bytes(code)), code)
}

func TestInterpreterRuns8051Code(t *testing.T) {
	const returnA = " F6 08 22"
	withHost(t, chip.NewPhone(), func(h host) {
		h.commands(startInterpreter)
		for code, reply := range map[string]string{
			"74 F0 24 20 34 00" + returnA:          "00 11", // ADD carries into ADDC
			"74 05 D3 94 02" + returnA:             "00 02", // SUBB
			"74 0F 44 30 54 3C 64 01 C4" + returnA: "00 D3", // ORL, ANL, XRL, SWAP
			"74 81 03 C3 33 13 23 F4" + returnA:    "00 7E", // the rotations, and CPL
			"7A 03 E4 04 DA FD" + returnA:          "00 03", // DJNZ
			"7A 09 74 01 CA 2A 14" + returnA:       "00 09", // XCH, ADD, DEC
			"74 01 B4 02 01 E4 40 01 E4" + returnA: "00 01", // CJNE and JC both jump
			"E4 70 01 04 60 01 04" + returnA:       "00 02", // JNZ and JZ do not
			"31 B2 21 83" + returnA:                "00 F4", // the card's 2F, first bit highest
			"62 6A 82":                             "E7 6A 82",
			"A5":                                   "02",
		} {
			h.commands(program(code) + " > " + reply)
		}
		h.commands(program("80 FE") + " > A2")
	})
}

func TestPulseOnRSTAloneHasAPhoneCardWrite(t *testing.T) {
	phone := chip.NewPhone()
	withHost(t, phone, func(h host) {
		h.commands(startInterpreter + program("31 B2 21 74 0F 73 A2 B2 42") + " > 00 90 00")
		require.Equal(t, 1, phone.Writes)
		require.EqualValues(t, 0xFE, phone.Memory[15])
	})
}

func TestGPM416OpensToItsCardCode(t *testing.T) {
	withHost(t, chip.NewGemplus(chip.GPM416), func(h host) {
		h.commands(`
			17 04                   > 00
			12                      > 00 3B 00 00 00 00 00
			14 00 20 04 08 02 00 00 > E7 63 00
			13 00 B0 00 08 03       > 00 FF FF FE 90 00
			14 00 20 04 08 02 12 34 > 00 90 00
			14 00 D0 00 10 01 0F    > 00 90 00
			14 00 D0 00 10 01 F3    > 00 90 00
			13 00 B0 00 10 01       > 00 03 90 00
			14 00 DE 01 10 00       > 00 90 00
			13 00 B0 00 10 01       > 00 FF 90 00`)
	})
}
