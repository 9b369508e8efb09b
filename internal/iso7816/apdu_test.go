package iso7816_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"scardgw/internal/fault"
	"scardgw/internal/iso7816"
)

func TestParseAPDU(t *testing.T) {
	most, mostExtended := strings.Repeat("AB", 255), strings.Repeat("AB", 65535)
	for name, c := range map[string]struct {
		body, data string
		ne         int
		extended   bool
	}{
		"1":           {},
		"2S":          {body: "08", ne: 8},
		"2S, Le 00":   {body: "00", ne: 256},
		"3S":          {body: "01 00", data: "00"},
		"3S, longest": {body: "FF" + most, data: most},
		"4S":          {body: "02 3F 00 10", data: "3F 00", ne: 16},
		"4S, Le 00":   {body: "01 3F 00", data: "3F", ne: 256},
		"2E":          {body: "00 01 02", ne: 258, extended: true},
		"2E, Le 0000": {body: "00 00 00", ne: 65536, extended: true},
		"3E":          {body: "00 00 01 AA", data: "AA", extended: true},
		"4E":          {body: "00 00 02 AA BB 01 00", data: "AA BB", ne: 256, extended: true},
		"4E, longest": {body: "00 FF FF" + mostExtended + "00 00", data: mostExtended, ne: 65536, extended: true},
	} {
		want := iso7816.APDU{CLA: 0x80, INS: 0xEE, P1: 1, P2: 2, Ne: c.ne, Extended: c.extended}
		if c.data != "" {
			want.Data = h(c.data)
		}
		got, err := iso7816.ParseAPDU(h("80 EE 01 02" + c.body))
		assert.NoError(t, err, name)
		assert.Equal(t, want, got, name)
	}
}

func TestParseAPDURefuses(t *testing.T) {
	for name, raw := range map[string]string{
		"empty":                    "",
		"no header":                "00 20 00",
		"data too short":           "00 20 00 00 04 31 32 33",
		"data too long":            "00 20 00 00 02 31 32 33 34",
		"Lc 00":                    "00 20 00 00 00 31",
		"extended Lc 0000":         "00 20 00 00 00 00 00 31 32",
		"extended data too short":  "00 20 00 00 00 00 03 31 32",
		"extended Lc and short Le": "00 20 00 00 00 00 02 31 32 00",
	} {
		_, err := iso7816.ParseAPDU(h(raw))
		if assert.ErrorIs(t, err, fault.ErrBadAPDU, name) {
			assert.NotContains(t, err.Error(), "31", "the error quotes no data")
		}
	}
}

func TestTransportClass(t *testing.T) {
	for cla, want := range map[byte]byte{
		0x00: 0x00, 0x03: 0x03, // the channel stays
		0x0C: 0x00, 0x11: 0x01, // secure messaging and chaining go
		0x80: 0x00, 0x86: 0x02, // so does the proprietary bit
		0x4F: 0x4F, 0x65: 0x45, // channels 4 to 19
		0xA0: 0xA0, 0xC0: 0xC0, 0xF0: 0xF0, 0xFF: 0x00,
	} {
		assert.Equal(t, want, iso7816.TransportClass(cla), "CLA %02X", cla)
	}
}
