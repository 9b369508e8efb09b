package iso7816_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"scardgw/internal/iso7816"
)

func TestPPSRequest(t *testing.T) {
	for want, pps := range map[string]iso7816.PPS{
		"FF 11 18 F6": {Protocol: iso7816.T1, Speed: 0x18},
		"FF 10 95 7A": {Protocol: iso7816.T0, Speed: 0x95},
		"FF 01 FE":    {Protocol: iso7816.T1, Speed: iso7816.DefaultSpeed},
	} {
		assert.Equal(t, h(want), pps.Bytes())
	}
}

func TestPPSLength(t *testing.T) {
	for pps0, want := range map[byte]int{0x01: 3, 0x11: 4, 0x30: 5, 0x71: 6, 0xF1: 6} {
		assert.Equal(t, want, iso7816.PPSLength(pps0))
	}
}

func TestPPSResponse(t *testing.T) {
	request := iso7816.PPS{Protocol: iso7816.T1, Speed: 0x18}
	for response, want := range map[string]iso7816.Speed{"FF 11 18 F6": 0x18, "FF 01 FE": iso7816.DefaultSpeed} {
		speed, err := request.Agreed(h(response))
		assert.NoError(t, err, response)
		assert.Equal(t, want, speed, response)
	}
	for response, want := range map[string]string{
		"":               "missing",
		"FF 11 18":       "incomplete",
		"FF 11 18 F7":    "damaged",
		"FE 11 18 F7":    "damaged",
		"FF 11 13 FD":    "refused", // another speed
		"FF 10 18 F7":    "refused", // another protocol
		"FF 00 FF":       "refused",
		"FF 31 18 00 D6": "refused", // a PPS2 that was not asked for
	} {
		_, err := request.Agreed(h(response))
		assert.ErrorContains(t, err, want, response)
	}
}
