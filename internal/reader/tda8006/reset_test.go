package tda8006

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"scardgw/internal/fault"
	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/testutil/hextest"
)

const (
	only5V = "3B 80 80 1F 01 1E"
	only3V = "3B 80 80 1F 02 1D"
)

func TestActivation(t *testing.T) {
	type contacts struct{ volts, kHz, rate int }
	for name, tc := range map[string]struct {
		opts Options
		slot int
		atr  string
		pps  card.PPSHabit
		want contacts
	}{
		"defaults":                      {atr: "3B 10 13", want: contacts{5, 3686, 9600}},
		"inverse convention":            {atr: "3F 00", want: contacts{5, 3686, 9600}},
		"3 V":                           {opts: Options{Voltage: Voltage3}, slot: 1, atr: only3V, want: contacts{3, 3686, 9600}},
		"auto finds 3 V":                {opts: Options{Voltage: VoltageAuto}, atr: only3V, want: contacts{3, 3686, 9600}},
		"auto finds 5 V":                {opts: Options{Voltage: VoltageAuto}, atr: only5V, want: contacts{5, 3686, 9600}},
		"slow clock":                    {opts: Options{Clock: Clock184}, atr: "3B 00", want: contacts{5, 1843, 9600}},
		"fast clock":                    {opts: Options{Clock: Clock737}, atr: "3B 10 A2", want: contacts{5, 7372, 9600}},
		"fast clock above 5 MHz":        {opts: Options{Clock: Clock737}, atr: "3B 10 95", want: contacts{5, 3686, 9600}},
		"fast clock above 6 MHz":        {opts: Options{Clock: Clock737}, atr: "3B 10 22", want: contacts{5, 3686, 9600}},
		"fast clock above the UART":     {opts: Options{Clock: Clock737, MaxBaud: 115200}, atr: "3B 10 35", want: contacts{5, 3686, 76800}},
		"slot 2 has one clock":          {opts: Options{Clock: Clock184}, slot: 1, atr: "3B 00", want: contacts{5, 3686, 9600}},
		"PTS":                           {opts: Options{MaxBaud: 115200}, atr: "3B 10 95", want: contacts{5, 3686, 111600}},
		"PTS under T=1":                 {opts: Options{MaxBaud: 38400}, atr: "3B 90 13 01 82", want: contacts{5, 3686, 38400}},
		"PTS in slot 2":                 {opts: Options{MaxBaud: 115200}, slot: 1, atr: "3B 10 12", want: contacts{5, 3686, 19200}},
		"TA1 above the limit":           {opts: Options{MaxBaud: 19200}, atr: "3B 10 13", want: contacts{5, 3686, 9600}},
		"TA1 above the UART":            {opts: Options{MaxBaud: 1000000}, atr: "3B 10 96", want: contacts{5, 3686, 9600}},
		"PTS ignored":                   {opts: Options{MaxBaud: 38400}, atr: "3B 10 13", pps: card.PPSIgnore, want: contacts{5, 3686, 9600}},
		"PTS refused":                   {opts: Options{MaxBaud: 38400}, atr: "3B 10 13", pps: card.PPSRefuse, want: contacts{5, 3686, 9600}},
		"PTS answered without PTS1":     {opts: Options{MaxBaud: 38400}, atr: "3B 10 13", pps: card.PPSDefaultRate, want: contacts{5, 3686, 9600}},
		"specific mode beats the limit": {atr: "3B F0 12 00 FF 91 81 B1 7C 45 1F 03 99", want: contacts{5, 3686, 19200}},
	} {
		t.Run(name, func(t *testing.T) {
			onBench(t, tc.opts, card.Config{ATR: hextest.Bytes(tc.atr), PPS: tc.pps}, func(t *testing.T, b *bench) {
				for range 2 {
					assert.Equal(t, hextest.Bytes(tc.atr), hextest.Bytes(reset(t, b.slots[tc.slot])))
					volts, kHz := b.device.Supply(tc.slot)
					assert.Equal(t, tc.want, contacts{volts, kHz, b.cards[tc.slot].Params().Rate()})
					assert.Equal(t, "63C3", send(t, b.slots[tc.slot], askPIN))
				}
			})
		})
	}
}

func TestCardsThatCannotBeUsed(t *testing.T) {
	for name, tc := range map[string]struct {
		opts Options
		slot int
		atr  string
		want error
		text string
	}{
		"dead":                {want: fault.ErrNoATR, text: "mute"},
		"dead at any voltage": {opts: Options{Voltage: VoltageAuto}, want: fault.ErrNoATR, text: "mute"},
		"bad TS":              {atr: "3C 00", want: fault.ErrNoATR, text: "3B"},
		"cut interface bytes": {atr: "3B F0 11", want: fault.ErrNoATR, text: "invalid parameter"},
		"wrong TCK":           {atr: "3B 86 80 01 06 75 77 81 02 8F 00", want: fault.ErrNoATR, text: "checksum"},
		"T=14":                {atr: "3B 80 0E 8E", want: fault.ErrUnsupported, text: "neither"},
		"CRC":                 {atr: "3B 80 81 41 01 41", want: fault.ErrUnsupported, text: "CRC"},
		"VPP of 21 V":         {atr: "3B 20 35", want: fault.ErrUnsupported, text: "above 5 V"},
		"3 V card at 5 V":     {atr: only3V, want: fault.ErrUnsupported, text: "supply voltage"},
		"5 V card at 3 V":     {opts: Options{Voltage: Voltage3}, atr: only5V, want: fault.ErrNoATR, text: "mute"},
		"too fast for slot 2": {slot: 1, atr: "3B 10 13", want: fault.ErrUnsupported, text: "slot 2"},
	} {
		t.Run(name, func(t *testing.T) {
			onBench(t, tc.opts, card.Config{ATR: hextest.Bytes(tc.atr)}, func(t *testing.T, b *bench) {
				err := resetError(t, b.slots[tc.slot])
				assert.ErrorIs(t, err, tc.want)
				assert.ErrorContains(t, err, tc.text)
				assert.ErrorIs(t, sendError(t, b.slots[tc.slot], askPIN), fault.ErrNotSent)
			})
		})
	}
}

func TestCardThatFailsAtItsOwnRateStaysAt9600(t *testing.T) {
	cfg := card.Config{ATR: hextest.Bytes("3B 10 13"), PPS: card.PPSEchoOnly}
	onBench(t, Options{MaxBaud: 38400}, cfg, func(t *testing.T, b *bench) {
		s := b.slots[0]
		reset(t, s)
		assert.ErrorContains(t, sendError(t, s, count), "mute")
		reset(t, s)
		assert.Equal(t, "000000019000", send(t, s, count))

		cfg.PPS = card.PPSAccept
		next := card.New(cfg)
		b.line.Insert(0, next)
		reset(t, s)
		assert.Equal(t, 38400, next.Params().Rate())
	})
}

func TestResetEndsByGiveUp(t *testing.T) {
	for limit := 800 * time.Millisecond; limit < 2500*time.Millisecond; limit += 15 * time.Millisecond {
		onBench(t, Options{Voltage: VoltageAuto}, card.Config{}, func(t *testing.T, b *bench) {
			giveUp := time.Now().Add(limit)
			_, err := b.slots[0].Reset(t.Context(), giveUp)
			assert.ErrorIs(t, err, fault.ErrNoATR)
			assert.False(t, time.Now().After(giveUp))
		})
	}
}

func TestLostResetLeavesTimeToSwitchOff(t *testing.T) {
	bothProtocols(t, func(t *testing.T, b *bench) {
		start := time.Now()
		b.hit(sim.ToReader, 0x10, sim.Mishap{Kind: sim.Lose})
		assert.ErrorIs(t, resetError(t, b.slots[0]), fault.ErrNoATR)
		assert.NoError(t, b.slots[0].PowerOff(t.Context()))
		assert.Less(t, time.Since(start), 4*time.Second)
	})
}
