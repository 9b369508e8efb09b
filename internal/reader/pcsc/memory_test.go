package pcsc

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/engine"
	"scardgw/internal/fault"
	"scardgw/internal/memcard"
	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/sim/chip"
	"scardgw/internal/testutil/hextest"
	"scardgw/internal/testutil/sim/pcscd"
	"scardgw/internal/testutil/usbreader"
	"scardgw/internal/trace"
)

// model is a reader for memory cards, under one reading of its maker's documents.
type model struct {
	name   string
	habits usbreader.Habits
}

var (
	acs       = model{name: usbreader.ACSName}
	omnikey   = model{name: usbreader.OmnikeyName}
	allACS    = []model{acs, {acs.name, usbreader.Habits{StorageATR: true, HidesCode: true, IgnoresAck: true, AppendsLockBits: true}}}
	allHID    = []model{omnikey, {omnikey.name, usbreader.Habits{StorageATR: true, HidesCode: true, NestedReplies: true}}}
	allModels = slices.Concat(allACS, allHID)
)

func (m model) firmware(c sim.Card) pcscd.Emulation {
	if m.name == omnikey.name {
		return usbreader.NewOmnikey(c, m.habits)
	}
	return usbreader.NewACS(c, m.habits)
}

// recorder notes the commands that reach a reader's firmware.
type recorder struct {
	pcscd.Emulation
	commands *[]string
}

func (r recorder) Exchange(command []byte) ([]byte, error) {
	*r.commands = append(*r.commands, fmt.Sprintf("%X", command))
	return r.Emulation.Exchange(command)
}

// bench is a desk with a memory card.
type bench[C sim.Card] struct {
	*desk
	model    model
	chip     C
	commands []string
}

// withChip runs f for each model, on each back end.
func withChip[C sim.Card](t *testing.T, models []model, newChip func() C, f func(*testing.T, *bench[C])) {
	for _, m := range models {
		for _, backEnd := range backEnds {
			t.Run(fmt.Sprintf("%.3s %v %s", m.name, m.habits, backEnd.name), func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) { f(t, newBench(t, m, backEnd, newChip())) })
			})
		}
	}
}

func newBench[C sim.Card](t *testing.T, m model, backEnd backEnd, c C) *bench[C] {
	b := &bench[C]{model: m, chip: c}
	b.desk = newDesk(t, backEnd, pcscd.Options{
		Readers:  []string{m.name + " 00 00"},
		Firmware: func(c sim.Card) pcscd.Emulation { return recorder{m.firmware(c), &b.commands} },
	}, c)
	return b
}

// expect sends commands, each followed by its response.
func (p user) expect(steps ...string) {
	p.t.Helper()
	for step := range slices.Chunk(steps, 2) {
		require.Equal(p.t, step[1], p.send(step[0]), step[0])
	}
}

func (p user) read(addr, n int) []byte {
	response := hextest.Bytes(p.send(fmt.Sprintf("00B0%04X00%04X", addr, n)))
	return response[:len(response)-2]
}

func (d *desk) withType(t memcard.Type) user {
	opts := d.options()
	opts.CardType = t
	return open(d.t, opts)
}

func TestSLE4442(t *testing.T) {
	withChip(t, allModels, chip.NewSLE4442, func(t *testing.T, b *bench[*chip.TwoWire]) {
		want := "3B04A2131091"
		if b.model.habits.StorageATR {
			want = "3B8F8001804F0CA0000003060F00000000000067"
		}
		assert.Equal(t, want, b.reset())
		assert.Equal(t, b.chip.Memory, b.read(0, 300))
		b.expect(askPIN, "63C3", "00D6004001AA", "6982", "0020000002 1234", "6700")
		assert.Zero(t, b.chip.Writes)

		b.expect("0020000003 000000", "63C2", askPIN, "63C2", "0020000003 123456", "9000", askPIN, "9000",
			"00D60020E0"+strings.Repeat("5A", 224), "9000", "00B000FF01", "5A9000", "00D6000001AA", "6581",
			"0020000003 999999", "63C2", "00D6004001AA", "6982", "FFA4000001 06", "9000")
		assert.Equal(t, 3, b.chip.Guard.Tries, "one try for each Verify")

		b.expect("0024000006 123456 ABCDEF", "9000", "00D6004001AA", "9000", "0024000006 ABCDEF 000000", "9000")
		assert.Equal(t, []byte{0, 0, 0}, b.chip.Guard.Code)
		b.reset()
		b.expect(askPIN, "63C3", "0020000003 111111", "63C2", "0020000003 111111", "63C1", "0020000003 111111", "63C0", "0020000003 000000", "6983")
	})
}

func TestSLE4428(t *testing.T) {
	withChip(t, allModels, chip.NewSLE4428, func(t *testing.T, b *bench[*chip.ThreeWire]) {
		b.reset()
		assert.Equal(t, append(b.chip.Memory[:1021:1021], 0xFF, 0, 0), b.read(0, 1024))
		for left := 7; left >= 3; left-- {
			b.expect("0020000002 9999", fmt.Sprintf("63C%d", left))
		}
		b.expect("00D6030001AA", "6982", "0024000004 1234 ABCD", "9000", "00D603FD01AA", "6985",
			"00D601FD000200"+strings.Repeat("5A", 512), "9000", "00B003FC04", "5AFFABCD9000")
		assert.Equal(t, 6, b.chip.Guard.Tries)
	})
}

func TestChipsWithoutACode(t *testing.T) {
	newSLE4432 := func() *chip.TwoWire { return chip.NewSLE4432(chip.NewSLE4442().Memory) }
	withChip(t, allModels, newSLE4432, func(_ *testing.T, b *bench[*chip.TwoWire]) {
		b.reset()
		b.expect("0020000003 123456", "6A81", "00D6004001AA", "9000")
	})
	withChip(t, allModels, chip.NewSLE4418, func(t *testing.T, b *bench[*chip.ThreeWire]) {
		b.reset()
		b.expect("0020000002 1234", "6A81", "00D603FB05 0102030405", "9000", "00D603FE02 0607", "9000")
		assert.Equal(t, []byte{1, 2, 3, 6, 7}, b.chip.Memory[0x3FB:])
	})
}

func TestI2CCardsOfEverySize(t *testing.T) {
	for size := 128; size <= 65536; size *= 2 {
		for _, m := range allModels {
			synctest.Test(t, func(t *testing.T) {
				b := newBench(t, m, onLinux, chip.NewI2C(chip.Pattern(size)))
				b.chip.AnySelect = m.habits.IgnoresAck
				b.reset()
				require.Equal(t, b.chip.Memory, b.read(0, 0), "%d bytes, %v", size, m)
				require.Zero(t, b.chip.Writes)

				want := slices.Concat(b.chip.Memory[:size-101], bytes.Repeat([]byte{0x5A}, 100), b.chip.Memory[size-1:])
				b.expect(fmt.Sprintf("00D6%04X64%s", size-101, strings.Repeat("5A", 100)), "9000")
				require.Equal(t, want, b.chip.Memory)
			})
		}
	}
}

// Cards that are nearly blank are the hardest to tell apart.
func TestI2CCardIsNeverDamaged(t *testing.T) {
	var stored int
	for seed := range uint64(400) {
		rng := rand.New(rand.NewPCG(seed, 0))
		memory := bytes.Repeat([]byte{[]byte{0xFF, 0x00, 0xF0}[rng.IntN(3)]}, 128<<rng.IntN(8))
		for range rng.IntN(3) {
			copy(memory[rng.IntN(min(len(memory), 64<<rng.IntN(6))):], []byte{1, 2, 3})
		}
		c := chip.NewI2C(slices.Clone(memory))
		c.AnySelect, c.WritesAtStart, c.Half = rng.IntN(2) == 0, rng.IntN(2) == 0, chip.HalfAddress(rng.IntN(3))
		synctest.Test(t, func(t *testing.T) {
			b := newBench(t, allModels[seed%4], onWindows, c)
			b.reset()
			b.read(0, 256)
			require.Equal(t, memory, c.Memory, "seed %d: a read changed the card", seed)
			if b.send("00D6004602 A1B2") == "9000" {
				copy(memory[0x46:], []byte{0xA1, 0xB2})
				stored++
			}
			require.Equal(t, memory, c.Memory, "seed %d", seed)
		})
	}
	assert.Greater(t, stored, 100)
}

func blank24C64() *chip.I2C { return chip.NewI2C(chip.Blank(8192)) }

func TestBlankI2CCardNeedsSetType(t *testing.T) {
	withChip(t, allModels, blank24C64, func(t *testing.T, b *bench[*chip.I2C]) {
		b.reset()
		b.expect("00D6001001AA", "6985", "FFA4000001 02", "9000", "00D6110004 DEADBEEF", "9000", "00B0200001", "6B00")
		assert.Equal(t, hextest.Bytes("DEADBEEF"), b.chip.Memory[0x1100:0x1104])
		assert.Equal(t, 4, len(b.chip.Memory)-bytes.Count(b.chip.Memory, []byte{0xFF}))
	})
}

func TestPhoneCard(t *testing.T) {
	withChip(t, allACS, chip.NewPhone, func(t *testing.T, b *bench[*chip.Phone]) {
		b.reset()
		assert.Equal(t, b.chip.Memory, b.read(0, 64))
		b.expect("00D6000801 00", "6581")
		for _, command := range b.commands {
			assert.Regexp(t, "^(FFA400000107|FFB0......)$", command)
		}
	})
}

func TestReadersOwnScriptReachesItUnchanged(t *testing.T) {
	withChip(t, []model{acs}, chip.NewSLE4442, func(t *testing.T, b *bench[*chip.TwoWire]) {
		b.reset()
		b.expect("FFA400000106", "9000", "FFB0000002", "A2139000", "FFB1000004", "070000009000")
		assert.Equal(t, []string{"FFA400000106", "FFB0000002", "FFB1000004"}, b.commands)
		b.expect("FF20000003000000", "9003", "FF20000003123456", "9007", "FFD0004001AA", "9000", "FFD2000103A1B2C3", "9000")
		assert.Equal(t, hextest.Bytes("A1B2C3"), b.chip.Guard.Code)
	})
	withChip(t, []model{omnikey}, chip.NewSLE4442, func(_ *testing.T, b *bench[*chip.TwoWire]) {
		b.reset()
		b.expect("FF70076B07A605A003300100"+"00", "9D01139000", "FFD2000103A1B2C3", "6D00")
	})
}

func TestOtherMakersReaderGetsClassFFWhole(t *testing.T) {
	withChip(t, []model{{name: "Other Reader"}}, chip.NewSLE4442, func(t *testing.T, b *bench[*chip.TwoWire]) {
		const withLe = "FF70076B07A605A00330010000"
		b.reset()
		b.send(withLe)
		b.expect("00B0000004", "6E00")
		assert.Equal(t, []string{withLe, "00B0000004"}, b.commands)
	})
}

func TestCodePresentedThroughClassFFCounts(t *testing.T) {
	withChip(t, allModels, chip.NewSLE4442, func(_ *testing.T, b *bench[*chip.TwoWire]) {
		b.reset()
		b.send("FF20000003 999999")
		b.expect(askPIN, "63C2")
		b.send("FF20000003 123456")
		b.expect(askPIN, "9000", "00D6004001AA", "9000")
		b.send("FF20000003 999999") // which an open chip passes
		b.expect("0020000003 999999", "63C2", "00D6004001BB", "6982")
	})
	withChip(t, allModels, chip.NewSLE4428, func(_ *testing.T, b *bench[*chip.ThreeWire]) {
		b.reset()
		b.send("FF20000002 1234")
		b.expect("00D603FE02 0000", "6985", "00D6004001AA", "9000")
	})
	withChip(t, allACS, chip.NewSLE4428, func(_ *testing.T, b *bench[*chip.ThreeWire]) {
		b.chip.Guard.Counter = 0x0F
		b.reset()
		b.expect("FF20000002 9999", "9007", askPIN, "63C3", "0020000002 1234", "9000", "FFA4000001 05", "9000", askPIN, "63C8")
	})
}

func TestTypesOfClientAndGatewayDoNotMix(t *testing.T) {
	withChip(t, []model{acs}, func() *chip.I2C { return chip.NewI2C(chip.Blank(256)) }, func(t *testing.T, b *bench[*chip.I2C]) {
		b.reset()
		b.expect("00B0001001", "FF9000", "FFD0001002 A1B2", "9000", "00B0001002", "A1B29000", "00D6001201 C3", "9000")
		assert.Equal(t, slices.Concat(chip.Blank(16), hextest.Bytes("A1B2C3"), chip.Blank(237)), b.chip.Memory)
	})
	withChip(t, []model{acs}, chip.NewSLE4442, func(_ *testing.T, b *bench[*chip.TwoWire]) {
		b.reset()
		b.expect("FFA4000001 05", "9000", "00B0000001", "A29000", "FFB0000001", "FF9000", "00B0000001", "A29000")
	})
}

func TestSwappedMemoryCardGetsNoCode(t *testing.T) {
	withChip(t, allModels, chip.NewSLE4442, func(t *testing.T, b *bench[*chip.TwoWire]) {
		// The card is swapped before each of the calls that a second Verify makes.
		for calls, reached := 0, true; reached; calls++ {
			b.SetMishaps(nil)
			b.Insert(0, chip.NewSLE4442())
			b.reset()
			b.expect("0020000003 123456", "9000")
			next, left := chip.NewSLE4442(), calls
			b.SetMishaps(func(call pcscd.Call) pcscd.Mishap {
				left--
				unseen := b.backEnd.name == onMacOS.name && (call == pcscd.Reconnect || call == pcscd.Readers)
				if left == -1 && !unseen { // there, no hand is that fast
					b.InsertNow(0, next)
				}
				return pcscd.NoMishap
			})
			_, _ = b.try("0020000003 123456")
			reached = left < 0
			require.Zero(t, next.Guard.Tries, "after %d calls", calls)
		}
	})
}

func TestOneTryAtMostUnderMishaps(t *testing.T) {
	withChip(t, allModels, chip.NewSLE4442, func(t *testing.T, b *bench[*chip.TwoWire]) {
		rng := rand.New(rand.NewPCG(1, 2))
		c := serve(t, b.options())
		b.SetMishaps(func(pcscd.Call) pcscd.Mishap { return pcscd.Mishap(max(0, rng.IntN(150)-146)) })
		replies := map[string]int{}
		for range 150 {
			var before, after int
			b.Inspect(func() { b.chip.Guard.Counter, before = 0x07, b.chip.Guard.Tries })
			reply := c.send("0020000003 999999")
			b.Inspect(func() { after = b.chip.Guard.Tries })
			spent := map[string][]int{"63C2": {1}, "NAK 22": {0, 1}, "NAK 20": {0}, "NAK 21": {0}, "NAK 23": {0}, "NAK 03": {0}}
			require.Contains(t, spent[reply], after-before, reply)
			replies[reply]++
			time.Sleep(time.Second)
		}
		assert.Greater(t, replies["63C2"], 50)
		assert.Positive(t, replies["NAK 22"])
	})
}

func overwritten() *chip.TwoWire {
	c := chip.NewSLE4442()
	copy(c.Memory, []byte{1, 2, 3, 4})
	return c
}

func TestCardType(t *testing.T) {
	withChip(t, []model{acs, omnikey}, overwritten, func(t *testing.T, b *bench[*chip.TwoWire]) {
		var log strings.Builder
		ctx := trace.With(t.Context(), slog.New(slog.NewTextHandler(&log, nil)), trace.Options{})
		for range 2 {
			require.NoError(t, errorOf(b.reader.Reset(ctx, time.Now().Add(time.Second))))
		}
		assert.Regexp(t, "^[^\n]*header 01020304.*--card-type[^\n]*\n$", log.String())
		b.expect("00B0000004", "6E00")
		assert.Equal(t, []string{"00B0000004"}, b.commands, "an unknown card is not probed")
		require.NoError(t, b.reader.Close())

		assert.ErrorIs(t, errorOf(b.withType(memcard.SLE4428).tryReset()), fault.ErrNoATR)
		p := b.withType(memcard.SLE4442)
		assert.Equal(t, "3B0401020304", p.reset())
		p.expect("00B0000004", "010203049000", "0020000003 123456", "9000")
		b.Insert(0, card.New(t1Card))
		assert.ErrorIs(t, errorOf(p.tryReset()), fault.ErrNoATR)
	})
	withChip(t, allModels, blank24C64, func(_ *testing.T, b *bench[*chip.I2C]) {
		p := b.withType("24c64")
		p.reset()
		p.expect("00D61FFF01AA", "9000", "00B0200001", "6B00")
	})
	withChip(t, []model{omnikey, {name: "Other Reader"}}, chip.NewPhone, func(t *testing.T, b *bench[*chip.Phone]) {
		assert.ErrorIs(t, errorOf(b.withType(memcard.PhoneCard).tryReset()), fault.ErrUnsupported)
		assert.Empty(t, b.commands)
	})
}

func TestProcessorCardWithAMemoryCardsATR(t *testing.T) {
	for _, name := range []string{acs.name, omnikey.name, "Other Reader"} {
		for _, atr := range []string{"3B0441117781", "3B0482231091"} {
			newCard := func() sim.Card { return card.New(card.Config{ATR: hextest.Bytes(atr)}) }
			atDeskWith(t, pcscd.Options{Readers: []string{name}, Firmware: acs.firmware}, newCard, func(t *testing.T, d *desk) {
				assert.Equal(t, atr, d.reset())
				d.expect(verifyPIN, "9000", "80EE0000 02 ABCD 00", "6102", askPIN, "9000")
			})
		}
	}
}

func TestCodesStayOutOfTheLog(t *testing.T) {
	withChip(t, []model{acs, omnikey}, chip.NewSLE4428, func(t *testing.T, b *bench[*chip.ThreeWire]) {
		b.chip.Guard.Code = hextest.Bytes("C0DE")
		log := b.logOf(t,
			"FF20000002C0DE", "00B0000004", "FFB1000003", "FFB003FC04", "00B003FC04", "FFD003FD03FFC0DE", "FF21000004C0DEC0DE",
			"FF70076B07A605A103CEFE0000", "0024000004C0DEC0DE", "00B0001004", "00B0002004",
		)
		assert.Contains(t, log, fmt.Sprintf("data=%X", b.chip.Memory[0x20:0x24]))
		assert.NotRegexp(t, "data=[0-9A-F]*(C0|DE)", log)
	})
}

// takesEveryType is an ACS reader with the card types that its simulator lacks.
type takesEveryType struct{ pcscd.Emulation }

func (takesEveryType) Exchange([]byte) ([]byte, error) { return hextest.Bytes("9000"), nil }

func TestDataOfACSsOtherCardsStaysOutOfTheLog(t *testing.T) {
	for number, isShown := range map[string]bool{"01": true, "03": false, "04": false, "08": false, "09": false} {
		synctest.Test(t, func(t *testing.T) {
			d := newDesk(t, backEnds[0], pcscd.Options{
				Readers:  []string{acs.name + " 00 00"},
				Firmware: func(c sim.Card) pcscd.Emulation { return takesEveryType{acs.firmware(c)} },
			}, blank24C64())
			log := d.logOf(t, "FFA4000001"+number, "FFD0000802C0DE")
			assert.Equal(t, isShown, strings.Contains(log, "C0DE"), number)
		})
	}
}

// logOf returns the fullest log that these commands can leave.
func (d *desk) logOf(t *testing.T, apdus ...string) string {
	var log strings.Builder
	opts := d.options()
	e := engine.New(engine.Config{
		Open:        func(ctx context.Context) (engine.Reader, error) { return Open(ctx, opts) },
		Logger:      slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelDebug})),
		LogCardData: true,
	})
	client := e.Connect(engine.Peer{})
	c := customer{t, client.Do}
	for _, apdu := range apdus {
		require.NotContains(t, c.send(apdu), "NAK")
	}
	client.Close()
	require.NoError(t, e.Close())
	return log.String()
}
