package engine_test

import (
	"cmp"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/engine"
	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/sim/chip"
	simdrive "scardgw/internal/sim/chipdrive"
	"scardgw/internal/testutil/hextest"
)

const inverseATR = "3F6525002409699000"

func TestCardsThatWork(t *testing.T) {
	type want struct {
		atr  string // if it is not the one sent
		baud int
	}
	for name, tc := range map[string]struct {
		setup
		want
	}{
		"Zebra's, without TCK":          {setup: setup{atr: zebraATR}},
		"Zebra's, with TCK":             {setup: setup{atr: t1ATR}},
		"T=0 only":                      {setup: setup{atr: t0ATR}},
		"spare byte":                    {setup{atr: t0ATR + "11"}, want{atr: t0ATR}},
		"slow spare byte":               {setup{atr: t0ATR + "11", card: card.Config{ATRGap: 300 * time.Millisecond}}, want{atr: t0ATR}},
		"short historical bytes":        {setup: setup{atr: "3B046089"}},
		"wrong TCK":                     {setup: setup{atr: "3B86800106757781028F00"}},
		"TA3 of T=15":                   {setup: setup{atr: "3B80811F0719"}},
		"specific mode ignores the cap": {setup{atr: "3BF01200FF9181B17C451F0399"}, want{baud: 19200}},
		"specific, implicit":            {setup: setup{atr: "3B90131010"}},
		"characters a second apart":     {setup: setup{atr: t1ATR, card: card.Config{ATRGap: 995 * time.Millisecond}}},
		"active-high reset":             {setup: setup{atr: t0ATR, card: card.Config{ActiveHigh: true}}},
		"inverse":                       {setup: setup{atr: inverseATR}},
		"inverse, active high":          {setup: setup{atr: inverseATR, card: card.Config{ActiveHigh: true}}},
		"inverse, zeros at even parity": {setup: setup{atr: inverseATR, line: sim.Options{HideParity: true}}},
		"inverse, silent at even":       {setup: setup{atr: inverseATR, drive: simdrive.Config{Inverse: simdrive.InverseSilent}}},
		"inverse, 03 at even":           {setup: setup{atr: inverseATR, drive: simdrive.Config{Inverse: simdrive.InverseRaw}}},
		"inverse T=1 at speed":          {setup{atr: "3F" + fastATR[2:], maxBaud: 115200}, want{baud: 115200}},
		"extra guard time, T=0":         {setup: setup{atr: "3B4020"}},
		"extra guard time, T=1":         {setup: setup{atr: "3BC0FE013F"}},
		"CRC":                           {setup: setup{atr: "3B8081410141"}},
		"IFSD refused":                  {setup: setup{atr: t1ATR, card: card.Config{RefuseIFSD: true}}},
		"byte-wise T=0":                 {setup: setup{atr: t0ATR, card: card.Config{ByteWise: true}}},
		"T=0 with INS XOR 01":           {setup: setup{atr: t0ATR, card: card.Config{OldAcks: true}}},
		"T=0 with INS XOR FE":           {setup: setup{atr: t0ATR, card: card.Config{OldAcks: true, ByteWise: true}}},
		"warm reset after a refused rate": {
			setup{atr: "3BF01300001000", card: card.Config{WarmATR: hextest.Bytes("3B1013")}, drive: simdrive.Config{Rate: simdrive.RateIgnores}, maxBaud: 115200},
			want{atr: "3B1013"},
		},
		"T=14 first, T=1 by PPS":        {setup: setup{atr: "3B808E010F"}},
		"negotiable after a warm reset": {setup{atr: "3B90971000", card: card.Config{WarmATR: hextest.Bytes(t0ATR)}}, want{atr: t0ATR}},

		"no PPS by default":       {setup: setup{atr: fastATR}},
		"PPS, T=1":                {setup{atr: fastATR, maxBaud: 115200}, want{baud: 115200}},
		"PPS, T=0":                {setup{atr: "3B12130102", maxBaud: 115200}, want{baud: 38400}},
		"PPS keeps to the cap":    {setup{atr: fastATR, maxBaud: 57600}, want{baud: 38400}},
		"TA1 95 runs at 115200":   {setup{atr: "3B1095", maxBaud: 115200}, want{baud: 115200}},
		"TA1 97 is stepped down":  {setup{atr: "3B1097", maxBaud: 115200}, want{baud: 115200}},
		"guard time keeps to CWT": {setup{atr: "3BD218028131FE450102C0", maxBaud: 115200}, want{baud: 9600}},
		"PPS unanswered":          {setup: setup{atr: fastATR, maxBaud: 115200, card: card.Config{PPS: card.PPSIgnore}}},
		"PPS refused":             {setup: setup{atr: fastATR, maxBaud: 115200, card: card.Config{PPS: card.PPSRefuse}}},
		"PPS without PPS1":        {setup: setup{atr: fastATR, maxBaud: 115200, card: card.Config{PPS: card.PPSDefaultRate}}},
		"PPS agreed, not kept":    {setup: setup{atr: fastATR, maxBaud: 115200, card: card.Config{PPS: card.PPSEchoOnly}}},
		"reader ignores a rate":   {setup: setup{atr: fastATR, maxBaud: 115200, drive: simdrive.Config{Rate: simdrive.RateIgnores}}},
		"reader only says so":     {setup: setup{atr: fastATR, maxBaud: 115200, drive: simdrive.Config{Rate: simdrive.RateAcksOnly}}},
	} {
		for _, tc.line.Burst = range []time.Duration{0, sim.USBBurst} {
			t.Run(fmt.Sprint(name, "/", tc.line.Burst), func(t *testing.T) {
				run(t, tc.setup, func(t *testing.T, r *rig, c client) {
					for range 2 { // the second reset builds on what the first one learnt
						require.Equal(t, cmp.Or(tc.want.atr, tc.setup.atr), c.atr())
						require.Equal(t, serialNumber, c.data(getSerial))
						require.Equal(t, pattern(70)+"9000", c.whole("80EE000046"+pattern(70)+"00"))
						require.Equal(t, cmp.Or(tc.baud, 9600), r.baud())
					}
					require.Len(t, r.commandsRun(), 4)
				})
			})
		}
	}
}

func TestRefusals(t *testing.T) {
	for name, tc := range map[string]struct {
		setup
		want string
	}{
		"no card":                        {setup{}, "0x10"},
		"dead card":                      {setup{atr: " "}, "0x03"},
		"bad TS":                         {setup{atr: "3C021450"}, "0x03"},
		"too few interface bytes":        {setup{atr: "3BE300"}, "0x03"},
		"babbling card":                  {setup{atr: t0ATR + strings.Repeat("55", 700)}, "0x03"},
		"slowly babbling card":           {setup{atr: t0ATR + strings.Repeat("60", 600), card: card.Config{ATRGap: 25 * time.Millisecond}}, "0x03"},
		"T=14":                           {setup{atr: "3B800E8E"}, "0x02"},
		"fixed at 446400 bps":            {setup{atr: "3B90971080"}, "0x02"},
		"reader lacks the rate":          {setup{atr: "3B90131080", drive: simdrive.Config{Rate: simdrive.RateIgnores}}, "0x02"},
		"the warm reset changes nothing": {setup{atr: "3BF01300001000", drive: simdrive.Config{Rate: simdrive.RateIgnores}}, "0x02"},
		"dead card, slow reader":         {setup{atr: " ", drive: simdrive.Config{ResetTime: 390 * time.Millisecond}}, "0x03"},
		"T=1 only by a dead PPS":         {setup{atr: "3B808E010F", card: card.Config{PPS: card.PPSIgnore}}, "0x02"},
		"another model":                  {setup{atr: t0ATR, drive: simdrive.Config{Model: simdrive.Extern}}, "0x11"},
		"a model at 8N1":                 {setup{atr: t0ATR, drive: simdrive.Config{Model: simdrive.KartenZwerg}}, "0x11"},
		"silent reader":                  {setup{atr: t0ATR, line: sim.Options{Mishaps: sim.RandomMishaps(1, 1, sim.Lose)}}, "0x23"},
	} {
		t.Run(name, func(t *testing.T) {
			tc.line.Burst = sim.USBBurst
			run(t, tc.setup, func(t *testing.T, r *rig, c client) {
				for _, command := range []func() string{c.atr, func() string { return c.data(getSerial) }} {
					reply, took := timed(command)
					require.Equal(t, "NAK "+tc.want, reply)
					require.Less(t, took, 4*time.Second)
				}
				require.Empty(t, r.commandsRun())
				require.Empty(t, r.engine.State().Holder)
				time.Sleep(300 * time.Millisecond) // until the next poll
				require.False(t, look(r, r.drive.LED))
			})
		})
	}
}

func TestWrongTCKIsReadTwiceAndWarnedOf(t *testing.T) {
	run(t, setup{atr: "3B86800106757781028F00"}, func(t *testing.T, r *rig, c client) {
		c.atr()
		require.Equal(t, 2, look(r, r.card.Resets))
		require.Contains(t, r.log.String(), "wrong check byte")
	})
}

// once applies a mishap to the first message to the host that starts with prefix.
func once(prefix string, mishap sim.Mishap) sim.Mishaps {
	return func(dir sim.Direction, message []byte) (now sim.Mishap) {
		if dir == sim.ToHost && strings.HasPrefix(fmt.Sprintf("%X", message), prefix) {
			now, mishap = mishap, sim.Mishap{}
		}
		return now
	}
}

func TestDamagedATRIsNotTheCards(t *testing.T) {
	for _, mishap := range []sim.Mishap{{Kind: sim.Corrupt, At: 11}, {Kind: sim.Truncate, At: 11}, {Kind: sim.Truncate, At: 4}, {Kind: sim.Lose}} {
		run(t, setup{atr: t1ATR, line: sim.Options{HideParity: true, Mishaps: once("3B", mishap)}}, func(t *testing.T, _ *rig, c client) {
			require.Equal(t, t1ATR, c.atr())
		})
	}
}

func TestNoiseDoesNotHideAMemoryCard(t *testing.T) {
	run(t, setup{}, func(t *testing.T, r *rig, c client) {
		r.line.Insert(0, chip.NewSLE4442())
		var poweredOn, done bool
		r.line.SetMishaps(func(dir sim.Direction, message []byte) sim.Mishap {
			if dir == sim.ToHost && poweredOn && !done {
				done = true
				// Its second copy arrives where an ATR is due.
				return sim.Mishap{Kind: sim.Repeat}
			}
			poweredOn = message[0] == 0x60
			return sim.Mishap{}
		})
		require.Equal(t, "A2131091", c.atr())
	})
}

func TestATRIsReadAgainAfterAFailedPPS(t *testing.T) {
	run(t, setup{maxBaud: 115200}, func(t *testing.T, r *rig, c client) {
		atr := hextest.Bytes("3B12130102")
		r.line.Insert(0, card.New(card.Config{ATR: atr, PPS: card.PPSIgnore}))
		r.line.SetMishaps(func(_ sim.Direction, message []byte) sim.Mishap {
			if strings.HasSuffix(string(message), "\xFF\x10\x13\xFC") {
				atr[4] = 0x03
			}
			return sim.Mishap{}
		})
		require.Equal(t, "3B12130103", c.atr())
	})
}

func TestT0CardThatCannotKeepItsRateFallsBack(t *testing.T) {
	run(t, setup{atr: "3B12130102", maxBaud: 38400, card: card.Config{PPS: card.PPSEchoOnly}}, func(t *testing.T, r *rig, c client) {
		require.Equal(t, "NAK 0x22", c.data(getSerial))
		require.Equal(t, serialNumber, c.data(getSerial))
		require.Equal(t, 9600, r.baud())
	})
}

func TestExtendedAPDUs(t *testing.T) {
	for name, atr := range map[string]string{"T=0": t0ATR, "T=1": t1ATR, "IFSC FF": "3B808111FFEF", "IFSC FF, CRC": "3B808151FF01AE"} {
		t.Run(name, func(t *testing.T) {
			run(t, setup{atr: atr, instant: true}, func(t *testing.T, r *rig, c client) {
				for _, n := range []int{256, 1000, 65535} {
					apdu := fmt.Sprintf("80EE000000%04X%s0000", n, pattern(n))
					require.Equal(t, pattern(n)+"9000", c.whole(apdu))
				}
				require.Len(t, r.commandsRun(), 3)
			})
		})
	}
}

func TestLongReplyIsServedInParts(t *testing.T) {
	run(t, setup{atr: t1ATR}, func(t *testing.T, r *rig, c client) {
		file := pattern(600)
		require.Equal(t, file[:510]+"9000", c.data("00B00000FF"))
		require.Equal(t, file[:510]+"6101", c.data("00B0000000"))
		require.Equal(t, "FF9000", c.data("00C0000001"))

		require.Equal(t, file[:510]+"6100", c.data("00B00000000258"))
		require.Equal(t, file[510:1020]+"615A", c.data("00C0000000"))
		require.Equal(t, file[1020:1040]+"6150", c.data("00C000000A"))
		require.Equal(t, file[1040:]+"9000", c.data("00C00000FF"))
		require.Len(t, r.commandsRun(), 3)

		for _, drop := range []func(){func() { c.data(getSerial) }, func() { c.atr() }, c.release} {
			c.data("00B0000000")
			drop()
			require.Equal(t, "6D00", c.data("00C0000001"), "the card gets it")
		}
	})
}

func TestBadLcOnT0KeepsTheSession(t *testing.T) {
	run(t, setup{atr: t0ATR}, func(t *testing.T, r *rig, c client) {
		require.Equal(t, "9000", c.data(verifyPIN))
		require.Equal(t, "NAK 0x16", c.data("00D6000005AA"))
		require.Equal(t, "NAK 0x16", c.data("00D6"))
		require.Equal(t, "9000", c.data(isVerified))
		require.Len(t, r.commandsRun(), 2)
	})
}

func TestCardGetsTimeUpToTheCommandTimeout(t *testing.T) {
	for _, atr := range []string{t0ATR, t1ATR} {
		run(t, setup{atr: atr, card: card.Config{Think: 50 * time.Second}}, func(t *testing.T, _ *rig, c client) {
			require.Equal(t, serialNumber, c.data(getSerial))
		})
		s := setup{atr: atr, card: card.Config{Think: 50 * time.Second}, engine: engine.Config{CommandTimeout: 10 * time.Second}}
		run(t, s, func(t *testing.T, r *rig, c client) {
			c.atr()
			reply, took := timed(func() string { return c.data(getSerial) })
			require.Equal(t, "NAK 0x22", reply)
			require.InDelta(t, 10, took.Seconds(), 0.2)
			require.False(t, look(r, r.card.Powered))
			require.Equal(t, atr, c.atr())
		})
	}
}

func TestUnknownOutcome(t *testing.T) {
	for _, atr := range []string{t0ATR, t1ATR} {
		for _, mishap := range []card.Mishap{card.MuteAfter, card.PulledAfter} {
			s := setup{atr: atr, card: card.Config{Mishap: func(apdu []byte) card.Mishap {
				return map[byte]card.Mishap{0x30: mishap}[apdu[1]]
			}}}
			run(t, s, func(t *testing.T, r *rig, c client) {
				require.Equal(t, "9000", c.data(verifyPIN))
				require.Equal(t, "NAK 0x22", c.data("8030000004"))
				if mishap == card.PulledAfter {
					require.Equal(t, "NAK 0x10", c.data(isVerified))
					r.line.Insert(0, r.card)
				}
				require.Equal(t, notVerified, c.data(isVerified), "the card is freshly reset")
				require.Equal(t, []string{verifyPIN, "8030000004", isVerified}, r.commandsRun())
			})
		}
	}
}

func TestRecoveryNeverTalksToTheNextCard(t *testing.T) {
	run(t, setup{atr: t1ATR, card: card.Config{Think: time.Second}}, func(t *testing.T, r *rig, c client) {
		c.data(getSerial)
		reply := later(func() string { return c.data("8030000004") })
		time.Sleep(100 * time.Millisecond)
		r.insert(t1ATR, card.Config{})
		var sent int
		r.line.SetMishaps(func(dir sim.Direction, message []byte) sim.Mishap {
			if dir == sim.ToReader && message[0] == 0x6F {
				sent++
			}
			return sim.Mishap{}
		})
		require.Equal(t, "NAK 0x22", <-reply)
		require.Zero(t, look(r, func() int { return sent }))
	})
}
