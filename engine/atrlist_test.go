//go:build interop

package engine_test

import (
	"fmt"
	"math"
	"math/bits"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
)

// atrList is installed by Debian's pcsc-tools.
const atrList = "/usr/share/pcsc/smartcard_list.txt"

// rightNAK works out, from the simulated card's own reading of an ATR, whether
// it must be refused and why.
func rightNAK(atr []byte, p card.Params) (nak, reason string) {
	usable := func(protocol int) bool { return protocol <= 1 }
	servable := func(rate int) bool {
		return slices.ContainsFunc([]int{9600, 14400, 19200, 28800, 38400, 57600, 115200}, func(r int) bool {
			return math.Abs(float64(r-rate)) <= 0.035*float64(rate)
		})
	}
	end := 1
	for end < len(atr) && atr[end]&0x80 != 0 {
		end += bits.OnesCount8(atr[end] >> 4)
	}
	switch {
	case atr[0] != 0x3B && atr[0] != 0x3F:
		return "NAK 0x03", "TS is neither 3B nor 3F"
	case end >= len(atr) || end+bits.OnesCount8(atr[end]>>4) >= len(atr):
		return "NAK 0x03", "the interface bytes are cut"
	case p.Specific && !usable(p.Protocol), !p.Specific && !slices.ContainsFunc(p.Offered, usable):
		return "NAK 0x02", "neither T=0 nor T=1"
	case !servable(p.Rate()):
		return "NAK 0x02", "fixed at a rate that the reader lacks"
	}
	return "", "completed an APDU"
}

func TestEveryPublishedATR(t *testing.T) {
	list, err := os.ReadFile(atrList)
	require.NoError(t, err, "install pcsc-tools")
	atrs := regexp.MustCompile(`(?m)^[0-9A-F]{2}( [0-9A-F]{2})+$`).FindAllString(string(list), -1)
	require.Greater(t, len(atrs), 3000)
	for _, maxBaud := range []int{9600, 115200} {
		tally := map[string]int{}
		for _, atr := range atrs {
			atr = strings.ReplaceAll(atr, " ", "")
			run(t, setup{atr: atr, maxBaud: maxBaud, line: sim.Options{Burst: sim.USBBurst}}, func(t *testing.T, r *rig, c client) {
				twin := card.New(r.card.Config())
				nak, reason := rightNAK(twin.Reset(), twin.Params())
				tally[fmt.Sprint(reason, " ", nak)]++
				if nak != "" {
					require.Equal(t, nak, c.atr(), "%s: %s", atr, reason)
					return
				}
				got := c.atr()
				require.True(t, strings.HasPrefix(atr, got), "%s gave %s", atr, got)
				require.Equal(t, serialNumber, c.data(getSerial), atr)
				require.NotContains(t, r.log.String(), "staying at 9600", atr)
			})
		}
		t.Logf("%d ATRs at up to %d bps: %v", len(atrs), maxBaud, tally)
	}
}
