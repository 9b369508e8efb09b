package iso7816_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"scardgw/internal/iso7816"
)

var readerRates = []int{9600, 19200, 38400, 57600, 115200}

func TestRate(t *testing.T) {
	for speed, want := range map[iso7816.Speed]int{
		0x01: 9600, 0x11: 9600, 0x12: 19200, 0x13: 38400, 0x18: 115200, 0x19: 192000, 0x17: 614400,
		0x21: 6400, 0x38: 57600, 0x94: 55800, 0x95: 111600, 0x96: 223200, 0xD6: 55800,
		0x10: 0, 0x1A: 0, 0x71: 0, 0x81: 0, 0xE1: 0, 0xFF: 0,
	} {
		assert.Equal(t, want, speed.Rate(), "TA1 %02X", byte(speed))
	}
}

func TestMatchAllowsThreeAndAHalfPercent(t *testing.T) {
	for rate, want := range map[int]bool{9263: false, 9264: true, 9936: true, 9937: false} {
		_, ok := iso7816.DefaultSpeed.Match([]int{rate})
		assert.Equal(t, want, ok, rate)
	}
	rate, _ := iso7816.Speed(0x95).Match(readerRates)
	assert.Equal(t, 115200, rate)
	_, ok := iso7816.Speed(0x71).Match(readerRates)
	assert.False(t, ok, "a reserved code matches nothing")
}

func TestFastest(t *testing.T) {
	for _, c := range []struct {
		card, want      iso7816.Speed
		limit, wantRate int
	}{
		{0x11, 0x11, 115200, 9600},
		{0x13, 0x13, 115200, 38400},
		{0x18, 0x18, 115200, 115200},
		{0x18, 0x13, 57600, 38400},
		{0x18, 0x11, 9600, 9600},
		{0x14, 0x13, 115200, 38400}, // D=12 has a higher code than D=8, and is too fast
		{0x15, 0x18, 115200, 115200},
		{0x95, 0x95, 115200, 115200},
		{0x96, 0x95, 115200, 115200},
		{0x95, 0x94, 57600, 57600},
		{0x95, 0x11, 38400, 9600},
		{0x10, 0x11, 115200, 9600},
		{0x78, 0x11, 115200, 9600},
	} {
		speed, rate := c.card.Fastest(readerRates, c.limit)
		assert.Equal(t, c.want, speed, "TA1 %02X up to %d", byte(c.card), c.limit)
		assert.Equal(t, c.wantRate, rate, "TA1 %02X up to %d", byte(c.card), c.limit)
	}
}

func TestWaitingTimes(t *testing.T) {
	const µs = time.Microsecond
	for name, c := range map[string]struct{ got, want time.Duration }{
		"default WT":          {parsed(t, "3B 00").WorkWait(), time.Second},
		"WT with WI 32":       {parsed(t, "3B 80 40 20").WorkWait(), 3200 * time.Millisecond},
		"WT with Fi 512":      {parsed(t, "3B 10 95").WorkWait(), 1_376_344 * µs},
		"WT with reserved Fi": {parsed(t, "3B 10 71").WorkWait(), time.Second},
		"longest WT":          {parsed(t, "3B 90 D1 40 FF").WorkWait(), 140_387_096 * µs},
		"default BWT":         {parsed(t, "3B 80 01 81").BlockWait(9600), 1_601_145 * µs},
		"BWT at 115200":       {parsed(t, "3B 80 01 81").BlockWait(115200), 1_600_095 * µs},
		"longest BWT":         {parsed(t, "3B 80 81 21 9F").BlockWait(9600), 51_201_145 * µs},
		"default CWT":         {parsed(t, "3B 80 01 81").CharWait(9600), 854_479 * µs},
		"shortest CWT":        {parsed(t, "3B 80 81 21 40").CharWait(9600), 1250 * µs},
		"longest CWT":         {parsed(t, "3B 80 81 21 9F").CharWait(9600), 3_414_479 * µs},
		"no extra guard":      {parsed(t, "3B 00").Guard(9600), 0},
		"12 etu extra":        {parsed(t, "3B 40 0C").Guard(19200), 625 * µs},
		"least guard":         {parsed(t, "3B 40 FF").Guard(9600), 0},
	} {
		assert.Equal(t, c.want, c.got.Truncate(µs), name)
	}
}
