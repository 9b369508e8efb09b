package engine_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/sim/chip"
	simdrive "scardgw/internal/sim/chipdrive"
	"scardgw/scard"
)

func TestEveryKindOfCardIsFoundUnderEveryReading(t *testing.T) {
	drives := simdrive.Readings()
	for late := 20 * time.Millisecond; late < 400*time.Millisecond; late += 30 * time.Millisecond {
		drives["ATR after "+late.String()] = simdrive.Config{ResetTime: late}
	}
	for name, drive := range drives {
		for _, atr := range []string{t0ATR, zebraATR, inverseATR} {
			for _, activeHigh := range []bool{false, true} {
				t.Run(fmt.Sprint(name, "/", atr, "/", activeHigh), func(t *testing.T) {
					s := setup{atr: atr, card: card.Config{ActiveHigh: activeHigh}, drive: drive}
					run(t, s, func(t *testing.T, _ *rig, c client) {
						for range 2 {
							require.Equal(t, atr, c.atr())
							require.Equal(t, serialNumber, c.data(getSerial))
						}
					})
				})
			}
		}
	}
}

func TestSpareBytesAreWaitedForAtEveryReset(t *testing.T) {
	run(t, setup{atr: t0ATR + "9000", card: card.Config{ATRGap: 8 * time.Millisecond}}, func(t *testing.T, _ *rig, c client) {
		for range 3 {
			require.Equal(t, t0ATR, c.atr())
			require.Equal(t, notVerified, c.data(isVerified))
		}
	})
}

func TestWarningForACardThatDoesNotAllow5V(t *testing.T) {
	for atr, warnings := range map[string]int{"3B80801F425D": 1, "3B80801F435C": 0, t0ATR: 0} {
		run(t, setup{atr: atr}, func(t *testing.T, r *rig, c client) {
			for range 2 {
				require.Equal(t, atr, c.atr())
			}
			require.Equal(t, warnings, strings.Count(r.log.String(), `voltage="5 V"`))
		})
	}
}

func TestClassFFIsNoPPS(t *testing.T) {
	const likePPS = "FF1113FD" // a valid request for 38400 bps
	for _, maxBaud := range []int{9600, 38400} {
		run(t, setup{atr: "3B12130102", maxBaud: maxBaud}, func(t *testing.T, r *rig, c client) {
			require.Equal(t, "6D00", c.data(likePPS))
			require.Equal(t, "6D00", c.data(likePPS))
			require.Equal(t, serialNumber, c.data(getSerial))
			require.Equal(t, []string{likePPS, likePPS, getSerial}, r.commandsRun())
		})
	}
	run(t, setup{atr: t0ATR, card: card.Config{PPS: card.PPSIgnore}}, func(t *testing.T, r *rig, c client) {
		require.Equal(t, "NAK 0x21", c.data(likePPS))
		require.Equal(t, "NAK 0x16", c.data(likePPS))
		require.Equal(t, serialNumber, c.data(getSerial))
		require.Equal(t, "6D00", c.data(likePPS))
		require.Equal(t, []string{getSerial, likePPS}, r.commandsRun())
	})
}

func TestDamagedPacketOfAPL2303IsNoReply(t *testing.T) {
	for at := range 11 {
		line := sim.Options{Burst: 3 * time.Millisecond, DamagesPacket: true}
		line.Mishaps = once("10C91C", sim.Mishap{Kind: sim.Corrupt, At: at})
		run(t, setup{atr: t0ATR, line: line}, func(t *testing.T, _ *rig, c client) {
			require.Equal(t, "NAK 0x22", c.data(getSerial))
			require.Equal(t, serialNumber, c.data(getSerial))
		})
	}
}

func TestGuardTimeGrowsIfTheAdapterShortensIt(t *testing.T) {
	run(t, setup{atr: guardATR, line: sim.Options{SendFrame: time.Millisecond}}, func(t *testing.T, _ *rig, c client) {
		require.Equal(t, "NAK 0x22", c.data(echo255))
		for range 3 {
			require.Equal(t, "61FF", c.data(echo255))
		}
	})
}

func TestUnknownHeaderIsNamed(t *testing.T) {
	run(t, setup{}, func(t *testing.T, r *rig, c client) {
		sle := chip.NewSLE4442()
		copy(sle.Memory, []byte{1, 2, 3, 4})
		r.line.Insert(0, sle)
		_, err := c.Do(t.Context(), scard.Command{Op: scard.OpATR})
		require.Equal(t, scard.CodeNoATR, scard.CodeOf(err))
		require.ErrorContains(t, err, "01020304")
		require.ErrorContains(t, err, "--card-type sle4442")
		require.NotContains(t, err.Error(), "mute")
	})
}

func TestRefusedRateCostsAMemoryCardOnce(t *testing.T) {
	run(t, setup{maxBaud: 115200, drive: simdrive.Config{Rate: simdrive.RateIgnores}}, func(t *testing.T, r *rig, c client) {
		r.line.Insert(0, chip.NewSLE4442())
		require.Equal(t, sleHeader, c.atr())
		header, took := timed(c.atr)
		require.Equal(t, sleHeader, header)
		require.Less(t, took, 70*time.Millisecond)
		require.Equal(t, 1, strings.Count(r.log.String(), "staying at 9600"))
	})
}
