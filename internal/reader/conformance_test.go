package reader_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/sim/chip"
	"scardgw/internal/testutil/hextest"
)

// These tests hold every driver to the same lines and the same reply frames.

const (
	t0ATR       = "3B021450"
	getSerial   = "8010000008"
	serialReply = "0608C91C92AA6619A0009000"
	verifyPIN   = "002000000431323334"
	isVerified  = "00200000"
	ok          = "06009000"
	notVerified = "060063C3"
)

var zebraATR = "3BE300FF918171264400545454"

var atrs = []string{zebraATR, t0ATR, "3BD218008131FE450102C2", "3B12130102", "3F6525002409699000"}

var t1ATRs = []string{atrs[0], atrs[2]}

func processor(atr string) *card.Processor { return card.New(card.Config{ATR: hextest.Bytes(atr)}) }

func counting(n int) string {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(i)
	}
	return fmt.Sprintf("%X", b)
}

func TestSameReplies(t *testing.T) {
	forEach(t, takesProcessor, func(t *testing.T, r *rig) {
		c := r.serve(1)
		for _, atr := range atrs {
			r.swap(0, processor(atr))
			require.Equal(t, fmt.Sprintf("06%02X%s", len(atr)/2, atr), c.line("CT_ATR"))
			steps := [][2]string{
				{getSerial, serialReply},
				{"8010000004", "06006C08"},
				{"00440000", "06006D00"},
				{"00D6000001AA", "06006982"},
				{"00B00000FF", "06FF" + counting(255) + "9000"},
				{"00B0000000", "06FF" + counting(255) + "6101"},
				{"00C0000001", "0601FF9000"},
				{verifyPIN, ok},
				{"00D60100FF" + strings.Repeat("7E", 255), ok},
				{"00B001FD03", "06037E7EFF9000"},
			}
			if r.lacksLongData {
				steps = append(steps[:4], [][2]string{
					{"00B00000FA", "06FA" + counting(250) + "9000"}, {"00B00000FF", "1516"}, {"00B0000000", "1516"},
					{verifyPIN, ok}, {"00D60100FF" + strings.Repeat("7E", 255), "1516"},
				}...)
			}
			for _, step := range steps {
				require.Equal(t, step[1], c.data(step[0]), "%s to %s", step[0], atr)
			}
			require.Empty(t, c.line("CT_CLOSE"))
			require.Equal(t, notVerified, c.data(isVerified))
			require.Equal(t, ok, c.data(verifyPIN))
			c.line("CT_ATR")
			require.Equal(t, notVerified, c.data(isVerified))
		}
	})
}

func TestSameProtocolHabits(t *testing.T) {
	forEach(t, takesProcessor, func(t *testing.T, r *rig) {
		r.Insert(0, processor(zebraATR))
		c := r.serve(1)
		require.Equal(t, "0602A1A29000", c.data("80EE000002A1A200"))
		if r.checksLcInT1 {
			require.Equal(t, "1516", c.data("00D6000005AA"), "its firmware checks Lc under T=1 too")
		} else {
			require.Equal(t, "06006700", c.data("00D6000005AA"), "under T=1 the card judges Lc")
		}

		r.swap(0, processor(t0ATR))
		c.line("CT_ATR")
		require.Equal(t, "06006102", c.data("80EE000002A1A200"))
		require.Equal(t, "1516", c.data("00D6000005AA"))
		require.Equal(t, "0602A1A29000", c.data("00C0000002"))
		echo := "06FF" + counting(255) + "612D"
		if r.lacksLongData {
			echo = "1516"
		}
		require.Equal(t, echo, c.data("80EE000000012C"+counting(300)+"0000"), "by ENVELOPE")
	})
}

func TestSameErrorCodes(t *testing.T) {
	forEach(t, takesProcessor, func(t *testing.T, r *rig) {
		c := r.serve(1)
		for _, tc := range []struct {
			card sim.Card
			want string
		}{{nil, "1510"}, {processor(""), "1503"}, {processor("3B800E8E"), "1502"}} {
			r.swap(0, tc.card)
			require.Equal(t, tc.want, c.inTime(t, "CT_ATR"))
			require.Equal(t, tc.want, c.inTime(t, "CT_DATA 10 "+getSerial))
		}
	})
}

func TestSwappedCardIsLeftAlone(t *testing.T) {
	forEach(t, takesProcessor, func(t *testing.T, r *rig) {
		r.Insert(0, processor(zebraATR))
		c := r.serve(1)
		for _, pause := range []time.Duration{0, time.Second} {
			require.Equal(t, serialReply, c.data(getSerial))
			time.Sleep(201 * time.Millisecond)
			r.Insert(0, processor(zebraATR)) // between two polls
			time.Sleep(pause)
			require.Equal(t, "1521", c.data("8030000004"))
			require.Equal(t, "0604000000019000", c.data("8030000004"))
		}
	})
}

func TestUnplugging(t *testing.T) {
	forEach(t, takesProcessor, func(t *testing.T, r *rig) {
		r.Insert(0, processor(zebraATR))
		c := r.serve(1)
		for range 2 {
			require.Equal(t, ok, c.data(verifyPIN))
			r.Unplug()
			require.Equal(t, "1523", c.inTime(t, "CT_DATA 8 "+isVerified))
			time.Sleep(5 * time.Second)
			r.Plug()
			time.Sleep(2 * time.Second)
			require.True(t, c.engine.State().CardPresent)
			require.Equal(t, "1521", c.data(isVerified))
			require.Equal(t, notVerified, c.data(isVerified))
		}
	})
}

func TestSlowCardGetsItsTime(t *testing.T) {
	forEach(t, takesProcessor, func(t *testing.T, r *rig) {
		c := r.serve(1)
		think := 40 * time.Second
		if r.isOnRealTime {
			think = 4 * time.Second
		}
		for _, atr := range atrs[:2] {
			r.swap(0, card.New(card.Config{ATR: hextest.Bytes(atr), Think: think}))
			c.line("CT_ATR")
			require.Equal(t, "0604000000019000", c.data("8030000004"))
		}
	})
}

func TestSameMemoryCardReplies(t *testing.T) {
	forEach(t, takesMemory, func(t *testing.T, r *rig) {
		c := r.serve(1)
		for _, tc := range []struct {
			card                     sim.Card
			header, code, afterWrong string
		}{
			{chip.NewSLE4442(), "A2131091", "03123456", "63C2"},
			{chip.NewSLE4428(), "92231091", "021234", "63C7"},
		} {
			r.swap(0, tc.card)
			atr := r.memoryATRPrefix + tc.header
			require.Equal(t, fmt.Sprintf("06%02X%s", len(atr)/2, atr), c.inTime(t, "CT_ATR"))
			require.Equal(t, "06006982", c.data("00D6004004DEADBEEF"))
			if r.reachesOnePage && tc.header == "92231091" {
				require.Equal(t, "06006985", c.data("00200000"+tc.code))
				continue
			}
			require.Equal(t, "0600"+tc.afterWrong, c.data("00200000"+strings.Replace(tc.code, "12", "00", 1)))
			require.Equal(t, ok, c.data("00200000"+tc.code))
			require.Equal(t, ok, c.data("00D6004004DEADBEEF"))
			require.Equal(t, "0604DEADBEEF9000", c.data("00B0004004"))
			require.Equal(t, "06006B00", c.data("00B0040001"))
			c.line("CT_CLOSE")
			require.Equal(t, "06006982", c.data("00D6004001AA"))
		}
	})
}

func TestSwappedMemoryCardIsLeftAlone(t *testing.T) {
	forEach(t, takesMemory, func(t *testing.T, r *rig) {
		r.Insert(0, chip.NewSLE4442())
		c := r.serve(1)
		require.Equal(t, ok, c.data("0020000003123456"))
		r.swap(0, chip.NewSLE4442())
		require.Equal(t, "1521", c.data("00D6004001AA"))
		require.Equal(t, "06006982", c.data("00D6004001AA"))
	})
}

func TestEmptySlotAndMissingReader(t *testing.T) {
	forEach(t, all, func(t *testing.T, r *rig) {
		c := r.serve(1)
		require.Equal(t, "1510", c.inTime(t, "CT_ATR"))
		r.Unplug()
		require.Equal(t, "1523", c.inTime(t, "CT_ATR"))
		r.Plug()
		time.Sleep(5 * time.Second)
		require.Equal(t, "1510", c.inTime(t, "CT_ATR"))
	})
}

func TestNoCommandTwiceUnderMishaps(t *testing.T) {
	forEach(t, takesProcessor, func(t *testing.T, r *rig) {
		c := r.serve(1)
		outcomes := map[string]int{}
		rounds := 200
		if r.isOnRealTime {
			rounds = 40
		}
		for seed, atr := range atrs {
			// Such a reader is known to pass a damaged T=0 reply on. It still runs nothing twice.
			isUnchecked := r.hasNoT0Check && !slices.Contains(t1ATRs, atr)
			rng := rand.New(rand.NewPCG(uint64(seed), 3))
			var ran []string // the true reply frames
			subject := card.New(card.Config{
				ATR: hextest.Bytes(atr),
				Ran: func(_, response []byte) { ran = append(ran, fmt.Sprintf("0604%X", response)) },
				Mishap: func([]byte) card.Mishap {
					if rng.IntN(25) > 0 {
						return card.NoMishap
					}
					return []card.Mishap{card.MuteBefore, card.MuteAfter, card.PulledBefore, card.PulledAfter}[rng.IntN(4)]
				},
			})
			r.swap(0, subject)
			r.disturb(uint64(seed))
			for range rounds {
				reply := c.data("8030000004")
				var runs []string
				r.Inspect(func() { runs, ran = ran, nil })
				switch {
				case strings.HasPrefix(reply, "06"):
					require.LessOrEqual(t, len(runs), 1)
					if !isUnchecked {
						require.Equal(t, []string{reply}, runs)
					}
					outcomes["ACK"]++
					continue
				case reply == "1522":
					require.LessOrEqual(t, len(runs), 1)
				default:
					require.Empty(t, runs, reply)
				}
				outcomes[reply]++
				if reply == "1510" {
					r.Insert(0, subject)
				}
				time.Sleep(time.Second)
				if reply == "1523" {
					time.Sleep(5 * time.Second) // a reader can take that long to be found again
				}
			}
		}
		// How soon a reader is found again on such a line differs from run to run.
		sent := rounds * len(atrs)
		withReader := sent - outcomes["1523"]
		require.Greater(t, withReader, sent*7/10, outcomes)
		require.Greater(t, outcomes["ACK"], withReader*6/10, outcomes)
		require.Positive(t, outcomes["1522"])
	})
}
