package iso7816_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"scardgw/internal/iso7816"
	"scardgw/internal/testutil/hextest"
)

func TestCarriesCode(t *testing.T) {
	var instructions []byte
	for ins := range 256 {
		if iso7816.CarriesCode([]byte{0x80, byte(ins), 0, 0}) {
			instructions = append(instructions, byte(ins))
		}
	}
	assert.Equal(t, hextest.Bytes("20 21 24 25 26 27 28 29 2C 2D C2 C3"), instructions)

	for apdu, want := range map[string]bool{
		"FF 20 0000 03 A1B2C3": true, "FF 21 0000 04 1234 5678": true, "FF D2 0001 03 A1B2C3": true,
		"FF 70 076B 07 A605A003 3301A1 00": true, "FF 00 1400 07 0020040802 1234": true, "FF 82 0000 06 A0A1A2A3A4A5": true,
		"FF D0 03FD 03 FF1234": true, "FF D6 03FF 01 34": true, "00 D6 03FE 000002 1234": true, "00 D6 03FE 05 1234": true,
		"FF B1 0000 04": true, "FF B0 0300 00": true, "FF B0 03FD 02": true,
		"FF D0 03FC 02 0102": false, "FF D0 0400 01 01": false, "FF B0 03FD 01": false, "FF A4 0000 01 06": false,
		"00 D2 0001 01 01": false, "00 B0 0300 00": false, "00 70 0000 01": false, "FF": false,
	} {
		assert.Equal(t, want, iso7816.CarriesCode(hextest.Bytes(apdu)), apdu)
	}
}
