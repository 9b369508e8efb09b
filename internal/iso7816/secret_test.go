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
	assert.Equal(t, hextest.Bytes("14 20 21 24 25 26 27 28 29 2C 2D 86 87 88 89 C2 C3 D8 DA DB E2 E6 FE FF"), instructions)

	for apdu, want := range map[string]bool{
		"FF 20 0000 03 A1B2C3": true, "FF 21 0000 04 1234 5678": true, "FF D2 0001 03 A1B2C3": true,
		"FF 70 076B 07 A605A003 3301A1 00": true, "FF 00 1400 07 0020040802 1234": true, "FF 82 0000 06 A0A1A2A3A4A5": true,
		"FF D0 03FD 03 FF1234": true, "FF D6 03FF 01 34": true, "00 D6 03FE 000002 1234": true, "00 D6 03FE 05 1234": true,
		"FF B1 0000 04": true, "FF B0 0300 00": true, "FF B0 03FD 02": true,
		"FF D0 03FC 02 0102": false, "FF D0 0400 01 01": false, "FF B0 03FD 01": false, "FF A4 0000 01 06": false,
		"00 D2 0001 01 01": false, "00 B0 0300 00": false, "00 70 0000 01": false, "FF": false,

		// OpenPGP
		"00 DA 00D3 08 3132333435363738": true, "0C DA 00D3 01 31": true, "00 DA 00D5 01 31": true, "00 DA 00D1 01 31": true,
		"00 DA 00F4 01 31": true, "10 DB 3FFF 02 4D82": true, "00 DA 0103 01 31": true, "00 CA 0104 00": true,
		"00 2A 8086 02 0001 00": true, "00 2A 8680 01 31 00": true,
		"00 DA 005B 01 41": false, "00 DA 00C7 01 41": false, "00 CA 006E 00": false, "00 2A 9E9A 01 41 00": false, "00 2A 9080 01 41": false,
		// PIV
		"00 FF FFFF 04 039B1801": true, "00 FE 119A 03 060101": true, "00 87 079D 02 7C00": true, "00 CB 3FFF 05 5C035FC109 00": true,
		"00 CB 3FFF 05 5C035FC105 00": false, "00 47 009A 05 AC03800111": false,
		// GlobalPlatform
		"84 D8 0081 01 01": true, "80 E2 8000 01 01": true, "80 E6 0C00 01 01": true,
		"00 E2 0000 01 01": false, "80 50 0000 01 01": false, "80 F2 8000 02 4F00": false,
		// SIM
		"A0 88 0000 01 01": true, "00 88 0081 01 01": true, "A0 2C 0000 01 01": true, "A0 A4 0000 02 3F00": false,
		"A0 14 0000 07 8D050431323334": true, "00 14 0000 01 01": false,
		// OATH
		"00 01 0000 05 7303210631": true, "00 03 0000 03 730121": true, "00 A1 0000": false,
	} {
		assert.Equal(t, want, iso7816.CarriesCode(hextest.Bytes(apdu)), apdu)
	}
}
